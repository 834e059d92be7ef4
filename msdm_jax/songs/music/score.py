"""A song's beats and chords over time."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from msdm_jax.songs.music.chords import parse_chord
from msdm_jax.songs.music.cues import TICK, Cues

BAR = 4  # beats


@dataclasses.dataclass(frozen=True)
class Score:
    """Times are in seconds. Outside its beats and its chords, nothing is known."""

    beats: Sequence[tuple[float, int]] = ()  # each with its number in the bar, from 1
    chords: Sequence[tuple[float, float, str]] = ()  # start, end and name

    def cues(self, start: float, length: int, rate: float, semitones: int = 0) -> Cues:
        """Returns the cues of `length` samples from `start` on, with the chords transposed."""
        time = start + (np.arange(-(-length // TICK)) + 0.5) * TICK / rate
        cues: Any = np.zeros((2, len(time)), np.float32), np.zeros((len(time), 12), np.float32)
        (tempo, beat), chord = cues
        if len(self.beats) > 1:
            times, numbers = np.transpose(self.beats)
            inside = (times[0] <= time) & (time < times[-1])
            index = np.searchsorted(times, time[inside], side="right") - 1
            tempo[inside] = 1 / np.diff(times)[index]
            beat[inside] = numbers[index] - 1 + (time[inside] - times[index]) * tempo[inside]
        for begin, end, name in self.chords:
            if begin <= time[-1] and end > time[0]:
                (tones, bass), ticks = parse_chord(name), slice(*time.searchsorted([begin, end]))
                chord[ticks] = np.isin(np.arange(12), tones)
                chord[ticks, bass] = 2
        return Cues(tempo, beat, np.roll(chord, semitones, axis=1))
