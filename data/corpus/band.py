"""Players: each takes a passage's MIDI parts for one stem, and returns it as on a record."""

import copy
import dataclasses
import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import samples
import strings
import studio
import synths
from pretty_midi import Instrument, Note
from samples import RATE

from msdm_jax.songs.midi import effects, synthesizer
from msdm_jax.songs.midi.effects import Signal, log_uniform
from msdm_jax.songs.midi.passages import Passage, transpose
from msdm_jax.songs.midi.render import Studio

# General MIDI programs of `other`: no choirs, no sound effects, and nothing like a piano or guitar.
_FAMILIES = {
    "organs": ((16, 17, 18, 19, 20, 21, 22), 0.2),
    "strings": ((40, 41, 42, 44, 45, 48, 48, 49, 49, 50, 51), 0.3),
    "winds": ((56, 57, 59, 60, 61, 61, 62, 64, 65, 66, 67, 68, 71, 73, 75), 0.25),
    "synths": ((80, 81, 82, 87, 88, 89, 90, 92, 93, 95, 100), 0.17),
    "mallets": ((8, 9, 10, 11, 12, 14, 114), 0.08),
}
_RINGS = {"kick": (45, 110), "tom": (70, 180), "snare": (150, 330)}  # in Hz


@dataclasses.dataclass(frozen=True)
class Band:
    rng: np.random.Generator
    passage: Passage
    length: int
    recordings: Path
    fonts: Studio
    rock: bool  # louder amplifiers, thicker guitars and busier cymbals

    def bass(self) -> Signal:
        rng, x = self.rng, self._silence()
        for part in self._cast("bass", 1, (31, 42)):
            if rng.random() < (0.4 if self.rock else 0.1):
                _pump(part, self.passage.score().beats, rng.choice([2, 2, 2, 4]))
            if rng.random() < 0.3:
                strings.slide(rng, part)
            if (choice := rng.random()) < 0.35:
                x = samples.play(rng, part, self.recordings / "bass/growlybass", self.length)
            elif choice < 0.6:
                x = strings.play(rng, part, self.length)
            elif choice < 0.85 or self.rock:
                x = self._font(part, rng.choice([32, 33, 33, 34, 34, 35, 36, 38, 39]))
            else:
                x = synths.play(rng, part, self.length, bass=True)
            x = studio.level(x)
            if x.any() and rng.random() < 0.35:
                x = x + rng.uniform(0.2, 2) * studio.level(
                    studio.saturate(x, log_uniform(rng, 1, 12))
                )
            x = studio.tone(rng, x, (18, 60), (250, 6000), (-4, 1.5), ripple=3.5, pivot=6)
            x = studio.compress(rng, x, 0.9) if rng.random() < 0.75 else x
        return studio.level(x)

    def drums(self) -> Signal:
        rng, x = self.rng, self._silence()
        notes = [note for part in self.passage.parts("drums") for note in part.notes]
        if self.rock and len(beats := self.passage.score().beats) > 1 and rng.random() < 0.6:
            notes = _rock_beat(rng, beats)
        pieces = samples.play_drums(rng, notes, self.length)
        if pieces and rng.random() < 0.2:
            kit = Instrument(0, is_drum=True)
            kit.notes = notes
            pieces = {"kit": self._font(kit, rng.choice([0, 8, 16, 24, 25, 32, 40]))}
        for piece, sound in pieces.items():
            if piece in _RINGS and rng.random() < 0.35:
                sound = studio.resonate(rng, sound, _RINGS[piece])
            low = (15, 45) if piece in ("kick", "kit") else (50, 160)
            shaped = studio.tone(rng, sound, low, (3000, 30000), (-2.5, 1.2), 4, pivot=5.5)
            x += shaped * (sound.std() / (shaped.std() + 1e-9))
        if not x.any():
            return x
        x = studio.reverberate(rng, x, (-22, -5)) if rng.random() < 0.8 else x
        x = studio.compress(rng, x, 0.6) if rng.random() < 0.6 else x
        return studio.level(studio.saturate(x, rng.uniform(0.4, 2)) if rng.random() < 0.4 else x)

    def guitar(self) -> Signal:
        x = self._silence()
        for part in self._cast("guitar", self.rng.choice([1, 1, 2, 2, 3]), (48, 68)):
            x += self._gain() * studio.level(self._guitarist(part))
        return studio.level(x)

    def piano(self) -> Signal:
        rng, x = self.rng, self._silence()
        for part in self._cast("piano", rng.choice([1, 1, 2]), (52, 70)):
            if rng.random() < 0.55:
                dry = samples.play(rng, part, self.recordings / "piano/splendid-grand", self.length)
            else:
                dry = self._font(part, rng.choice([0, 0, 0, 1, 1, 2, 3, 4, 4, 4, 5, 7]))
            dry = studio.tone(rng, dry, (25, 160), (1500, 15000), (-2, 2))
            x += self._gain() * studio.level(self._space(dry, 0.85))
        return studio.level(x)

    def other(self) -> Signal:
        rng, x = self.rng, self._silence()
        for part in self._cast(None, rng.choice([1, 1, 2]), (50, 76)):
            programs, odds = zip(*_FAMILIES.values(), strict=True)
            if rng.random() < 0.3:
                dry = synths.play(rng, part, self.length, bass=False)
            else:
                dry = self._font(part, rng.choice(programs[rng.choice(len(odds), p=odds)]))
            dry = studio.tone(rng, dry, (60, 300), (2000, 15000), (-1.5, 1.5))
            x += self._gain() * studio.level(self._space(dry, 0.85))
        return studio.level(x)

    def _guitarist(self, part: Instrument) -> Signal:
        rng = self.rng
        acoustic = rng.random() < (0.08 if self.rock else 0.4)
        drive = log_uniform(rng, *((1.5, 120) if self.rock else (0.3, 5)))
        if self.rock and not acoustic and rng.random() < 0.35:
            _thicken(part)
        electric = rng.choice(["emilyguitar", "shinyguitar-electric"])
        folder = self.recordings / "guitar" / ("shinyguitar-acoustic" if acoustic else electric)
        sampled = rng.random() < (0.75 if self.rock else 0.5)
        muted = rng.choice([0, 0, 0, 0.3, 0.8])
        direct = not self.rock and rng.random() < 0.45  # plugged into the desk, with no amplifier
        x = self._silence()
        for _ in range(1 + (rng.random() < (0.45 if self.rock else 0.15))):  # double tracking
            if sampled:
                dry = samples.play(rng, part, folder, self.length, muted * (not acoustic))
            else:
                dry = self._font(part, rng.choice([24, 25, 25] if acoustic else [26, 27, 27, 28]))
            if (dry := studio.level(dry)).any():
                if acoustic:
                    x += studio.level(studio.tone(rng, dry, (60, 180), (2500, 20000), (-1, 3.5), 4))
                elif direct:
                    x += studio.level(studio.tone(rng, dry, (50, 150), (2500, 15000), (-1.5, 1.5)))
                else:
                    x += studio.level(studio.amplify(rng, dry, drive))
        return self._space(x, 0.6)

    def _space(self, x: Signal, reverb: float) -> Signal:
        rng = self.rng
        x = studio.compress(rng, x) if rng.random() < 0.4 else x
        x = effects.chorus(rng, x, RATE) if rng.random() < 0.12 else x
        x = studio.echo(rng, x) if rng.random() < 0.1 else x
        return studio.reverberate(rng, x, (-22, -4)) if rng.random() < reverb else x

    def _cast(self, stem: str | None, count: int, register: tuple[int, int]) -> list[Instrument]:
        """Some of a stem's parts. Now and then, a chord instrument takes another's."""
        rng, parts = self.rng, self.passage.parts(stem)
        if stem != "bass" and (not parts or rng.random() < 0.15):
            parts = [part for s in ("guitar", "piano", None) for part in self.passage.parts(s)]
        parts = [part for part in parts if part.program < 112]
        chosen = [parts[index] for index in rng.permutation(len(parts))[:count]]
        for part in chosen:
            transpose(part, self.passage.key, rng.uniform(*register))
            touch, legato = rng.uniform(0.7, 1.25), rng.random() < 0.4
            starts = np.unique([note.start for note in part.notes])
            for note in part.notes:
                note.velocity = int(np.clip(note.velocity * touch + rng.normal(0, 6), 20, 127))
                following = min([note.start + 1.5, *starts[starts > note.start + 0.07][:1]])
                note.end = max(note.end, following) if legato else note.end
                note.end = min(note.end, following - 0.01) if stem == "bass" else note.end
        return chosen

    def _font(self, part: Instrument, program: int) -> Signal:
        fonts = [*self.fonts.soundfonts, *self.fonts.soundfonts[:2]]  # The first two sound best.
        fonts += self.fonts.drum_soundfonts if part.is_drum else ()
        part = copy.copy(part)
        part.program, shift = program, int(self.rng.integers(-3, 4))
        return synthesizer.play(part, str(self.rng.choice(fonts)), RATE, self.length, shift)

    def _gain(self) -> np.float32:
        return np.float32(10 ** (self.rng.normal(0, 3) / 20))

    def _silence(self) -> Signal:
        return np.zeros(self.length, np.float32)


def _thicken(part: Instrument) -> None:
    """Turn a part into a riff of power chords on its lowest notes."""
    roots: dict[int, Note] = {}
    for note in sorted(part.notes, key=lambda note: -note.pitch):
        roots[round(note.start / 0.09)] = note
    part.notes = [
        Note(root.velocity, 38 + (root.pitch - 38) % 12 + step, root.start, root.end)
        for root in roots.values()
        for step in (0, 7, 12)
    ]


def _pump(part: Instrument, beats: Sequence[tuple[float, int]], division: int) -> None:
    """Strike each note again at every division of the beat, as a rock bassist does."""
    spans = itertools.pairwise(time for time, _ in beats)
    grid = np.ravel([np.linspace(start, end, division, endpoint=False) for start, end in spans])
    part.notes = [
        Note(note.velocity, note.pitch, start, max(start, end - 0.005))
        for note in part.notes
        for start, end in itertools.pairwise(
            [note.start, *grid[(grid > note.start + 0.06) & (grid < note.end - 0.06)], note.end]
        )
    ]


def _rock_beat(rng: np.random.Generator, beats: Sequence[tuple[float, int]]) -> list[Note]:
    """A backbeat under a wash of cymbals, with a fill now and then."""
    kicks = rng.random(16) < np.tile([0.35, 0.06, 0.3, 0.08], 4) * rng.uniform(0.5, 1.8)
    kicks[[0, 8]] = True, rng.random() < 0.7
    kicks[:: rng.choice([1, 2, 4])] |= rng.random() < 0.2  # up to a double pedal's sixteenths
    snares = (2, 6, 10, 14) if rng.random() < 0.12 else (4, 12)
    cymbal, every = rng.choice([42, 42, 46, 46, 51, 49, 41]), rng.choice([2, 2, 4])
    notes, filling = [], False
    for (start, number), (end, _) in itertools.pairwise(beats):
        crash, filling = filling and number == 1, number > 2 and rng.random() < 0.1 + 0.6 * filling
        for quarter in range(4):
            step, time = 4 * (number - 1) + quarter, start + quarter * (end - start) / 4
            keys = (
                [36] * int(kicks[step])
                + [38] * (step in snares)
                + [cymbal] * int(step % every == 0)
            )
            keys = [rng.choice([38, 38, 41, 45, 48])] if filling else keys
            keys += [57] * (crash and quarter == 0)
            notes += [Note(int(rng.integers(90, 127)), int(k), time, time + 0.1) for k in keys]
    return [note for note in notes if note.start >= 0]
