"""MIDI songs rendered to stems by FluidSynth, with a fresh random band for every take."""

import dataclasses
import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pretty_midi
from jaxtyping import Float

from msdm_jax.datasets import layouts
from msdm_jax.datasets.splits import distinct, folder_splits
from msdm_jax.datasets.tracks import Notes, ReadNotes, Track, held_out
from msdm_jax.errors import MsdmError
from msdm_jax.songs.midi import effects, reading, synthesizer
from msdm_jax.songs.midi.passages import Passage, transpose
from msdm_jax.storage import files

# General MIDI programs to draw from; one listed twice is drawn twice as often.
_PROGRAMS = {
    "bass": (32, 33, 33, 33, 34, 34, 35, 35, 36, 37, 38, 39),
    "drums": (0, 0, 8, 16, 24, 25, 32),
    "guitar": (24, 25, 25, 26, 26, 26, 27, 27, 27, 28, 29, 29, 30),
    "piano": (0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 2, 4, 4, 4, 5, 7),
}
# A part moves by octaves until its median pitch is near a point drawn from this range.
_REGISTERS = {"bass": (34, 46), "guitar": (52, 70), "piano": (51, 71)}
# The kick, the snare with the toms, and everything else each get a sound and a level of their own.
_KICKS, _SKINS = (35, 36), (38, 40, 41, 43, 45, 47, 48, 50)
_KIT_GAINS = ((0.5, 1.3), (0.4, 1.1), (0.1, 0.6))
# The share of pitched parts with no effects. Without any, a model tells a piano from a clean guitar
# by its room and its EQ, and not by the instrument.
_PLAIN = 0.25
_PART_LEVEL = 0.04  # RMS, about that of one Slakh stem


@dataclasses.dataclass(frozen=True)
class Studio:
    """The `render` section of a config."""

    soundfonts: Sequence[str]
    drum_soundfonts: Sequence[str]
    takes: int
    seconds: float

    def check(self) -> None:
        synthesizer.library()
        if not self.soundfonts:
            raise MsdmError("render.soundfonts: name at least one General MIDI soundfont")
        for font in (*self.soundfonts, *self.drum_soundfonts):
            if not Path(font).is_file():
                raise MsdmError(f"render.soundfonts: {font} is missing; run `make packages`")


@dataclasses.dataclass
class Take:
    """One random passage of a song. It is a `Track`, and its name seeds every choice."""

    name: str
    split: str
    path: Path
    studio: Studio

    @property
    def stems(self) -> list[str]:
        return list(_PROGRAMS)

    @property
    def paths(self) -> list[Path]:
        return [self.path]

    def read(self, stems: Sequence[str], rate: int) -> Float[np.ndarray, "stem time"]:
        rng = self._rng()
        passage = Passage.draw(rng, self.path, self.studio.seconds)
        audio = np.zeros((len(stems), round(passage.seconds * rate)), np.float32)
        for row, stem in zip(audio, stems, strict=True):
            if parts := passage.parts(stem):
                for part, gain in _cast(rng, parts, stem, passage.key):
                    row += gain * self._play(rng, part, stem, rate, len(row))
        return audio * _PART_LEVEL

    def notes(self, read: ReadNotes) -> Notes:
        """Returns the beats and chords of its MIDI, so it has no file to `read`."""
        return vars(Passage.draw(self._rng(), self.path, self.studio.seconds).score())

    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(zlib.crc32(self.name.encode(errors="replace")))

    def _play(
        self,
        rng: np.random.Generator,
        part: pretty_midi.Instrument,
        stem: str,
        rate: int,
        length: int,
    ) -> effects.Signal:
        fonts = [*self.studio.soundfonts, *(self.studio.drum_soundfonts if part.is_drum else ())]
        font = str(rng.choice(fonts))
        part.program = rng.choice(_PROGRAMS[stem])
        dry = synthesizer.play(part, font, rate, length, shift=int(rng.integers(-3, 4)))
        if np.abs(dry).max() < 1e-4:
            return 0 * dry
        if stem != "drums" and rng.random() < _PLAIN:
            return dry / effects.loudness(dry, rate)
        if stem == "piano" and part.program < 4:
            dry = effects.thump(rng, dry, [note.start for note in part.notes], rate)
        return effects.produce(rng, dry, stem, rate)


def find_songs(root: Path, studio: Studio) -> layouts.Collection[Track]:
    """Returns takes of every MIDI file under `root`. All takes of a song share its split."""
    root = root.absolute()
    songs = {
        path.relative_to(root).as_posix(): path
        for _, paths in files.walk(root, aliases=True)
        for path in paths
        if path.suffix.lower() in reading.SUFFIXES and path.is_file()
    }
    if songs:
        studio.check()
    named, skipped = folder_splits(list(songs.values()), root), list[str]()
    kept = distinct({path: path.read_bytes() for path in songs.values()}, named, skipped)
    songs = {name: path for name, path in songs.items() if path in kept}
    validation, takes = held_out(list(songs)), []
    for name, path in songs.items():
        split = named.get(path, "validation" if name in validation else "train")
        takes += [Take(f"{name} take {n + 1}", split, path, studio) for n in range(studio.takes)]
    return layouts.Collection("MIDI", takes, skipped)


def _cast(
    rng: np.random.Generator, parts: list[pretty_midi.Instrument], stem: str, key: int
) -> list[tuple[pretty_midi.Instrument, float]]:
    """Chooses who plays a stem, in which octave and how loudly."""
    if stem == "drums":
        kit = [pretty_midi.Instrument(0, is_drum=True) for _ in _KIT_GAINS]
        for note in (note for part in parts for note in part.notes):
            kit[0 if note.pitch in _KICKS else 1 if note.pitch in _SKINS else 2].notes.append(note)
        pieces = zip(kit, _KIT_GAINS, strict=True)
        return [(piece, rng.uniform(*gains)) for piece, gains in pieces if piece.notes]
    count = 1 if stem == "bass" or rng.random() < 0.7 else 2
    chosen = [parts[i] for i in rng.permutation(len(parts))[:count]]
    for part in chosen:
        transpose(part, key, rng.uniform(*_REGISTERS[stem]))
        touch = rng.uniform(0.7, 1.25)
        longest = rng.uniform(0.08, 0.25) if stem != "piano" and rng.random() < 0.2 else np.inf
        for note in part.notes:
            note.end = min(note.end, note.start + longest)
            note.velocity = int(np.clip(note.velocity * touch, 20, 127))
    return [(part, 10 ** (rng.normal(0, 2.5) / 20)) for part in chosen]
