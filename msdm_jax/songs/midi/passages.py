"""Random passages of MIDI songs, sorted into stems."""

import functools
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pretty_midi

from msdm_jax.datasets.tracks import stem_of_program
from msdm_jax.songs.midi.reading import read_midi
from msdm_jax.songs.music.from_midi import score_of
from msdm_jax.songs.music.score import Score

warnings.filterwarnings("ignore", module="pretty_midi")  # harmless remarks on track layout
_DRUM_PROGRAM = 128
_read_cached = functools.lru_cache(maxsize=8)(read_midi)


class Passage(NamedTuple):
    """A stretch of a song, which lasts `seconds` from `start`."""

    song: pretty_midi.PrettyMIDI
    start: float
    seconds: float
    key: int  # the semitones by which it is to be transposed

    @classmethod
    def draw(cls, rng: np.random.Generator, path: Path, seconds: float) -> "Passage":
        """Returns a random passage of a file in a random key. A short song is taken whole."""
        song = _read_cached(path)
        seconds = min(seconds, song.get_end_time() + 0.5)
        start = rng.uniform(0, max(0, song.get_end_time() - seconds))
        key = int(rng.integers(-5, 7))
        return cls(song, start, seconds, key)

    def parts(self, stem: str | None) -> list[pretty_midi.Instrument]:
        """Returns copies of the parts that play a stem here, or for None, of all the others."""
        parts = [
            self._cut(part)
            for part in self.song.instruments
            if stem_of_program(_DRUM_PROGRAM if part.is_drum else part.program) == stem
        ]
        return [part for part in parts if part.notes]

    def score(self) -> Score:
        """Returns the passage's beats and chords, in its new key."""
        return score_of(self.song, self.start, self.seconds, self.key)

    def _cut(self, part: pretty_midi.Instrument) -> pretty_midi.Instrument:
        """Returns what a part plays from the start on, with time counted from there."""
        start = self.start
        cut = pretty_midi.Instrument(part.program, part.is_drum)
        cut.notes = [
            pretty_midi.Note(note.velocity, note.pitch, note.start - start, note.end - start)
            for note in part.notes
            if 0 <= note.start - start < self.seconds and note.end > note.start
        ]
        cut.pitch_bends = [
            pretty_midi.PitchBend(bend.pitch, bend.time - start) for bend in part.pitch_bends
        ]
        cut.control_changes = [
            pretty_midi.ControlChange(change.number, change.value, change.time - start)
            for change in part.control_changes
        ]
        return cut


def transpose(part: pretty_midi.Instrument, key: int, register: float) -> None:
    """Moves a part by `key` semitones, then by octaves until its median is near `register`."""
    median = np.median([note.pitch for note in part.notes]) + key
    octaves = round((register - median) / 12)
    for note in part.notes:
        note.pitch += key + 12 * octaves
