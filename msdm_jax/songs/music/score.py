"""A song's beats and chords over time."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from msdm_jax.songs.music.chords import parse_chord
from msdm_jax.songs.music.cues import TICK, Cues

BAR = 4  # beats

Ticks = Float[np.ndarray, " tick"]


@dataclasses.dataclass(frozen=True)
class Score:
    """A song's beats and chords. Times are in seconds, and outside them nothing is known."""

    beats: Sequence[tuple[float, int]] = ()  # a time, and the beat's number in its bar, from 1
    chords: Sequence[tuple[float, float, str]] = ()  # start, end and name

    def cues(self, start: float, length: int, rate: float, semitones: int = 0) -> Cues:
        """Returns the cues of `length` samples from `start` on, with the chords transposed."""
        ticks = -(-length // TICK)
        time = start + (np.arange(ticks) + 0.5) * TICK / rate
        tempo, beat = self._beat_cues(time)
        chord: Any = np.roll(self._chord_cues(time), semitones, axis=1)
        return Cues(tempo, beat, chord)

    def _beat_cues(self, time: Ticks) -> tuple[Any, Any]:
        """Returns the beats a second, and the beats since the bar began, at each time."""
        tempo = np.zeros(len(time), np.float32)
        beat = np.zeros(len(time), np.float32)
        if len(self.beats) > 1:
            times, numbers = np.transpose(self.beats)
            inside = (times[0] <= time) & (time < times[-1])
            index = np.searchsorted(times, time[inside], side="right") - 1
            since_beat = time[inside] - times[index]
            tempo[inside] = 1 / np.diff(times)[index]
            beat[inside] = numbers[index] - 1 + since_beat * tempo[inside]
        return tempo, beat

    def _chord_cues(self, time: Ticks) -> Float[np.ndarray, "tick 12"]:
        """Returns 1 for the tones of the chord at each time, and 2 for its bass."""
        cues = np.zeros((len(time), 12), np.float32)
        for start, end, name in self.chords:
            if start <= time[-1] and end > time[0]:
                chord = parse_chord(name)
                first, stop = time.searchsorted([start, end])
                cues[first:stop] = np.isin(np.arange(12), chord.tones)
                cues[first:stop, chord.bass] = 2
        return cues
