"""MIDI songs rendered to stems by FluidSynth, with a fresh random band for every take."""

import dataclasses
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pretty_midi

from msdm_jax.datasets.splits import distinct, folder_splits
from msdm_jax.datasets.tracks import Collection, Notes, ReadNotes, Rows, Track, held_out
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
_KICKS = (35, 36)
_SNARES_AND_TOMS = (38, 40, 41, 43, 45, 47, 48, 50)
_KIT_GAINS = ((0.5, 1.3), (0.4, 1.1), (0.1, 0.6))
# The share of pitched parts with no effects. Without any, a model tells a piano from a clean guitar
# by its room and its EQ, and not by the instrument.
_PLAIN = 0.25
_PART_RMS = 0.04  # about that of one Slakh stem


class _Player(NamedTuple):
    """One instrument of a stem, and how loudly it plays."""

    part: pretty_midi.Instrument
    gain: float


@dataclasses.dataclass(frozen=True)
class Studio:
    """The `render` section of a config."""

    soundfonts: Sequence[str]
    drum_soundfonts: Sequence[str]
    takes: int
    seconds: float

    def check(self) -> None:
        """Raises an `MsdmError` if FluidSynth or a soundfont is missing."""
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

    def is_stereo(self) -> bool:
        return False

    def condition(self) -> list[float]:
        return []

    def read(self, stems: Sequence[str], rate: int, channels: int = 1) -> Rows:
        """Renders the passage's stems, which are alike in every channel."""
        rng = self._rng()
        passage = Passage.draw(rng, self.path, self.studio.seconds)
        audio = np.zeros((len(stems), round(passage.seconds * rate)), np.float32)
        for row, stem in zip(audio, stems, strict=True):
            for player in _choose_players(rng, passage, stem):
                row += player.gain * self._play(rng, player.part, stem, rate, len(row))
        return (audio * _PART_RMS).repeat(channels, axis=0)

    def notes(self, read: ReadNotes) -> Notes:
        """Returns the beats and chords of its MIDI, so it has no file to `read`."""
        passage = Passage.draw(self._rng(), self.path, self.studio.seconds)
        return vars(passage.score())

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
        """Returns one part on a random instrument, with random effects, at unit loudness."""
        fonts = list(self.studio.soundfonts)
        if part.is_drum:
            fonts += self.studio.drum_soundfonts
        font = str(rng.choice(fonts))
        part.program = rng.choice(_PROGRAMS[stem])
        shift = int(rng.integers(-3, 4))
        dry = synthesizer.play(part, font, rate, length, shift)
        if np.abs(dry).max() < 1e-4:
            return 0 * dry
        if stem != "drums" and rng.random() < _PLAIN:
            return dry / effects.loudness(dry, rate)
        if stem == "piano" and part.program < 4:  # These programs have hammers and strings.
            dry = effects.thump(rng, dry, [note.start for note in part.notes], rate)
        return effects.produce(rng, dry, stem, rate)


def find_songs(root: Path, studio: Studio) -> Collection[Track]:
    """Returns takes of every MIDI file under `root`. All takes of a song share its split."""
    root = root.absolute()
    songs = {}
    for _, paths in files.walk(root, aliases=True):
        for path in paths:
            if path.suffix.lower() in reading.SUFFIXES and path.is_file():
                songs[path.relative_to(root).as_posix()] = path
    if songs:
        studio.check()

    split_by_folder = folder_splits(list(songs.values()), root)
    contents = {path: path.read_bytes() for path in songs.values()}
    skipped: list[str] = []
    kept = distinct(contents, split_by_folder, skipped)
    songs = {name: path for name, path in songs.items() if path in kept}

    validation = held_out(list(songs))
    takes: list[Track] = []
    for name, path in songs.items():
        default_split = "validation" if name in validation else "train"
        split = split_by_folder.get(path, default_split)
        for number in range(1, studio.takes + 1):
            takes.append(Take(f"{name} take {number}", split, path, studio))
    return Collection("MIDI", takes, skipped)


def _choose_players(rng: np.random.Generator, passage: Passage, stem: str) -> list[_Player]:
    """Chooses who plays a stem, in which octave and how loudly."""
    parts = passage.parts(stem)
    if not parts:
        return []
    if stem == "drums":
        return _split_kit(rng, parts)

    count = 1 if stem == "bass" or rng.random() < 0.7 else 2
    chosen = [parts[i] for i in rng.permutation(len(parts))[:count]]
    for part in chosen:
        transpose(part, passage.key, rng.uniform(*_REGISTERS[stem]))
        touch = rng.uniform(0.7, 1.25)
        is_staccato = stem != "piano" and rng.random() < 0.2
        longest = rng.uniform(0.08, 0.25) if is_staccato else np.inf
        for note in part.notes:
            note.end = min(note.end, note.start + longest)
            note.velocity = int(np.clip(note.velocity * touch, 20, 127))
    return [_Player(part, gain=10 ** (rng.normal(0, 2.5) / 20)) for part in chosen]


def _split_kit(rng: np.random.Generator, parts: list[pretty_midi.Instrument]) -> list[_Player]:
    """Returns a player for the kick, one for the snare and toms, and one for the other drums."""
    kit = [pretty_midi.Instrument(0, is_drum=True) for _ in _KIT_GAINS]
    kick, snare_and_toms, others = kit
    for part in parts:
        for note in part.notes:
            if note.pitch in _KICKS:
                kick.notes.append(note)
            elif note.pitch in _SNARES_AND_TOMS:
                snare_and_toms.notes.append(note)
            else:
                others.notes.append(note)
    pieces = zip(kit, _KIT_GAINS, strict=True)
    return [_Player(piece, rng.uniform(*gains)) for piece, gains in pieces if piece.notes]
