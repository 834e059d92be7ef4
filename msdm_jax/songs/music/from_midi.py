"""The beats and chords of a passage of MIDI."""

import itertools
from typing import NamedTuple

import numpy as np
import pretty_midi
from jaxtyping import Bool, Float, Int

from msdm_jax.songs.music.chords import NOTES, best_chord, parse_chord
from msdm_jax.songs.music.score import BAR, Score

_QUALITIES = ("", "m", "7", "m7", "maj7", "sus4", "dim")
_CLEAR = 0.72  # the share of a bar's notes that its chord must explain
_LONGEST_NOTE = 2.0  # seconds; a note has faded by then
_ON_BEAT = 0.06  # beats; a note that starts this near to a beat is on it
_ON_BEAT_SHARE = 0.25  # More of the notes than this must be on a beat. Chance gives 0.12.


class _Notes(NamedTuple):
    starts: Float[np.ndarray, " note"]
    ends: Float[np.ndarray, " note"]
    pitches: Int[np.ndarray, " note"]
    is_drum: Bool[np.ndarray, " note"]


def score_of(song: pretty_midi.PrettyMIDI, start: float, seconds: float, key: int) -> Score:
    """Returns a passage's score, with time counted from `start`, and chords `key` semitones up.

    A song gets beats only if it is in four and its notes keep to them: a file that was played in
    freely has a tempo too. A bar gets a chord only if it has a clear one.
    """
    times = song.get_beats()
    meters = {(meter.numerator, meter.denominator) for meter in song.time_signature_changes}
    if len(times) <= BAR or meters - {(BAR, 4)}:
        return Score()
    extra_bar = times[-1] + (times[-1] - times[-2]) * np.arange(1, BAR + 1)
    times = np.append(times, extra_bar) - start

    notes = _notes_near(song, start, seconds, key)
    positions = np.interp(notes.starts, times, np.arange(len(times)))
    on_beat = np.abs(positions - positions.round()) < _ON_BEAT
    if on_beat.sum() <= _ON_BEAT_SHARE * len(on_beat):
        return Score()

    first = max(0, times.searchsorted(0, side="right") - 1)
    stop = min(times.searchsorted(seconds) + 1, len(times))
    beats = [(round(float(times[n]), 4), n % BAR + 1) for n in range(first, stop)]

    chords = []
    for begin, end in itertools.pairwise(times[::BAR].tolist()):
        if end > 0 and begin < seconds:
            name = _chord(notes, begin, end)
            if name:
                chords.append((round(begin, 4), round(end, 4), name))
    return Score(beats, chords)


def _notes_near(song: pretty_midi.PrettyMIDI, start: float, seconds: float, key: int) -> _Notes:
    """Returns the notes that start in or near the passage, transposed and timed from `start`."""
    rows = []
    for part in song.instruments:
        for note in part.notes:
            if -_LONGEST_NOTE < note.start - start < seconds + _LONGEST_NOTE:
                rows.append([note.start - start, note.end - start, note.pitch + key, part.is_drum])
    starts, ends, pitches, is_drum = np.array(rows).reshape(-1, 4).T
    return _Notes(starts, ends, pitches.astype(int), is_drum.astype(bool))


def _chord(notes: _Notes, begin: float, end: float) -> str | None:
    """Returns the chord that sounds from `begin` to `end`, or None if there is no clear one."""
    pitched = ~notes.is_drum
    pitches = notes.pitches[pitched]
    starts = notes.starts[pitched]
    ends = np.minimum(notes.ends[pitched], starts + _LONGEST_NOTE)
    durations = np.maximum(np.minimum(ends, end) - np.maximum(starts, begin), 0)

    name, share = best_chord(np.bincount(pitches % 12, durations, 12), _QUALITIES)
    if share < _CLEAR:
        return None

    # A note counts twice as much towards the bass for every four semitones lower that it is.
    bass_weights = np.bincount(pitches % 12, durations * 2.0 ** (-pitches / 4), 12)
    if bass_weights[parse_chord(name).bass] > bass_weights.max() / 4:
        return name
    return f"{name}/{NOTES[bass_weights.argmax()]}"
