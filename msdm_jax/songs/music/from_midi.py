"""The beats and chords of a passage of MIDI."""

import itertools

import numpy as np
import pretty_midi

from msdm_jax.songs.music.chords import NOTES, best_chord, parse_chord
from msdm_jax.songs.music.score import BAR, Score

_QUALITIES = ("", "m", "7", "m7", "maj7", "sus4", "dim")
_CLEAR = 0.72  # the share of a bar's notes that its chord must explain
_CAP = 2.0  # seconds; a note has faded by then


def score_of(song: pretty_midi.PrettyMIDI, start: float, seconds: float, key: int) -> Score:
    """Returns a passage's score, with time counted from `start`, and chords `key` semitones up.

    A song gets beats only if it is in four and its notes keep to them: a file that was played in
    freely has a tempo too. A bar gets a chord only if it has a clear one.
    """
    times = song.get_beats()
    if len(times) <= BAR or any(
        (meter.numerator, meter.denominator) != (BAR, 4) for meter in song.time_signature_changes
    ):
        return Score()
    times = np.append(times, times[-1] + (times[-1] - times[-2]) * np.arange(1, BAR + 1)) - start
    notes = np.array(
        [
            (note.start - start, note.end - start, note.pitch + key, part.is_drum)
            for part in song.instruments
            for note in part.notes
            if -_CAP < note.start - start < seconds + _CAP
        ]
    ).reshape(-1, 4)
    places = np.interp(notes[:, 0], times, np.arange(len(times)))
    if np.sum(np.abs(places - places.round()) < 0.06) <= 0.25 * len(notes):  # Chance gives 0.12.
        return Score()
    first = max(0, times.searchsorted(0, side="right") - 1)
    numbers = range(first, min(times.searchsorted(seconds) + 1, len(times)))
    chords = [
        (round(begin, 4), round(end, 4), name)
        for begin, end in itertools.pairwise(times[::BAR].tolist())
        if end > 0 and begin < seconds and (name := _chord(notes[notes[:, 3] == 0], begin, end))
    ]
    return Score([(round(float(times[n]), 4), n % BAR + 1) for n in numbers], chords)


def _chord(notes: np.ndarray, begin: float, end: float) -> str:
    starts, ends, pitches = notes[:, 0], notes[:, 1], notes[:, 2].astype(int)
    lengths = np.minimum(np.minimum(ends, starts + _CAP), end) - np.maximum(starts, begin)
    lengths = np.maximum(lengths, 0)
    name, share = best_chord(np.bincount(pitches % 12, lengths, 12), _QUALITIES)
    if share < _CLEAR:
        return ""
    depth = np.bincount(pitches % 12, lengths * 2.0 ** (-pitches / 4), 12)
    rooted = depth[parse_chord(name).bass] > depth.max() / 4
    return name if rooted else f"{name}/{NOTES[depth.argmax()]}"
