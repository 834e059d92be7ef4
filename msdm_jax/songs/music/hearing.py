"""Estimates of the meter, the downbeat and the chords of recorded audio, from librosa's chroma."""

import warnings
from typing import NamedTuple

import librosa
import numpy as np
import scipy.ndimage
from jaxtyping import Float

from msdm_jax.songs.music.beats import find_beats
from msdm_jax.songs.music.chords import NO_CHORD, best_chord
from msdm_jax.songs.music.score import BAR

Signal = Float[np.ndarray, " time"]
Times = Float[np.ndarray, " beat"]
Chroma = Float[np.ndarray, "beat 12"]
Patterns = Float[np.ndarray, "beat feature"]

_CHROMA_HOP = 1024
_WALTZ = 3  # beats
_MEL_HOP = 256
# How much more alike bars of three must be than bars of four, as a correlation.
_WALTZ_MARGIN = 0.1
_SLIGHT = 0.3  # beats that differ by less than this share are as good as the same
_THIRDS = 0.2  # the least share of the power that shows chords


class Pulse(NamedTuple):
    """The times of the beats, which are empty if there is no pulse, and the beats in a bar."""

    beats: Times
    meter: int


def find_pulse(audio: Signal, rate: int, meter: int | None) -> Pulse:
    """Returns the pulse. Without a `meter`, bars have four beats, or three if that is clear."""
    if meter:
        beats = find_beats(audio, rate, triple=meter % _WALTZ == 0)
        return Pulse(beats, meter)
    in_four = find_beats(audio, rate, triple=False)
    in_three = find_beats(audio, rate, triple=True)
    meter = find_meter(audio, rate, in_four, in_three)
    return Pulse(in_three if meter == _WALTZ else in_four, meter)


def find_meter(audio: Signal, rate: int, in_four: Times, in_three: Times) -> int:
    """Returns 3 or 4, by how the patterns repeat on the beats that each meter would have."""
    start = find_start(audio, rate) - 0.05
    end = len(audio) / rate
    in_four = in_four[(start < in_four) & (in_four < end)]
    in_three = in_three[(start < in_three) & (in_three < end)]
    if min(len(in_four), len(in_three)) <= 2 * BAR + 2:
        return BAR

    patterns_in_four = _patterns(audio, rate, in_four)
    patterns_in_three = _patterns(audio, rate, in_three)
    four = max(_bar_similarity(patterns_in_four, BAR), _bar_similarity(patterns_in_three, BAR))
    three = _bar_similarity(patterns_in_three, _WALTZ)
    return _WALTZ if three > four + _WALTZ_MARGIN else BAR


def find_start(audio: Signal, rate: int) -> float:
    """Returns the seconds before the sound first comes within 26 dB of its loudest."""
    power = scipy.ndimage.uniform_filter1d(audio.astype(np.float64) ** 2, rate // 50)
    return float(np.argmax(power > power.max() / 400) / rate)


def beat_chroma(audio: Signal, rate: int, beats: Times) -> Chroma:
    """Returns the power of each pitch class, from each beat to the next."""
    with warnings.catch_warnings(action="ignore"):
        power = np.abs(librosa.stft(audio, n_fft=8192, hop_length=_CHROMA_HOP)) ** 2
        chroma = librosa.feature.chroma_stft(S=power, sr=rate, tuning=0, norm=None, ctroct=3.5)
    frame_times = np.arange(chroma.shape[1]) * _CHROMA_HOP / rate
    beat_of_frame = np.maximum(np.searchsorted(beats, frame_times) - 1, 0)
    return np.stack([np.bincount(beat_of_frame, row, len(beats)) for row in chroma], axis=1)


def plays_chords(audio: Signal, rate: int) -> bool:
    """Returns whether thirds sound. One note's partials, or a bare fifth, fit many chords."""
    with warnings.catch_warnings(action="ignore"):
        hertz, magnitudes = librosa.piptrack(y=audio, sr=rate, n_fft=4096, fmin=50, fmax=2000)
    bins, frames = np.nonzero(hertz)
    notes = librosa.hz_to_midi(hertz[bins, frames])
    power = magnitudes[bins, frames] ** 2
    tuning = np.angle(np.sum(power * np.exp(2j * np.pi * notes))) / (2 * np.pi)
    pitch_classes = np.rint(notes - tuning).astype(int) % 12

    chroma = np.zeros((12, hertz.shape[1]))
    np.add.at(chroma, (pitch_classes, frames), power)
    on_root_or_fifth = (chroma + np.roll(chroma, -7, axis=0)).max(axis=0)
    return bool(on_root_or_fifth.sum() < (1 - _THIRDS) * chroma.sum())


def find_downbeat(chroma: Chroma, meter: int) -> int:
    """Returns the first beat that begins a bar: the one that leaves each bar most like a chord."""

    def purity(first: int) -> float:
        bar_lines = np.unique([0, *range(first, len(chroma), meter)])
        bars = np.add.reduceat(chroma, bar_lines)
        return float(np.sum(np.sum(bars**2, axis=1) / (bars.sum(axis=1) + 1e-12)))

    return max(range(meter), key=purity)


def find_chords(chroma: Chroma, meter: int) -> list[str]:
    """Returns a triad for each bar, or no chord for a silent one."""
    bars = np.add.reduceat(chroma, range(0, len(chroma), meter))
    silence = 1e-3 * bars.sum(axis=1).max()
    names = []
    for bar in bars:
        name = NO_CHORD
        if bar.sum() > silence:
            name, _ = best_chord(bar, ("", "m"))
        names.append(name)
    return names


def _bar_similarity(patterns: Patterns, meter: int) -> float:
    """Returns how well each beat's pattern correlates with those one and two bars before."""
    correlations = [
        np.sum(patterns[lag:] * patterns[:-lag], axis=1).mean() for lag in (meter, 2 * meter)
    ]
    return float(np.mean(correlations))


def _patterns(audio: Signal, rate: int, beats: Times) -> Patterns:
    """Returns how each beat differs from usual, in its new notes and in its change of chord."""
    onsets = _onset_patterns(audio, rate, beats)
    chord_changes = _chord_changes(audio, rate, beats)
    return np.column_stack([onsets[1:], chord_changes])


def _onset_patterns(audio: Signal, rate: int, beats: Times) -> Patterns:
    """Returns the rise of each mel band in each quarter of a beat, less that of a usual beat."""
    mels = librosa.feature.melspectrogram(y=audio, sr=rate, hop_length=_MEL_HOP, n_mels=96) ** 0.25
    rises = np.maximum(0, np.diff(mels, axis=1, append=0))
    edges_in_beats = np.arange(4 * len(beats) - 3) / 4 - 0.06
    edges_in_seconds = np.interp(edges_in_beats, range(len(beats)), beats)
    edges_in_frames = np.maximum(0, edges_in_seconds * rate / _MEL_HOP - 3).astype(int)
    quarters = np.add.reduceat(rises, edges_in_frames, axis=1)

    onsets = quarters[:, :-1].T.reshape(len(beats) - 1, -1)
    usual = onsets.mean(axis=0)
    deviations = onsets - usual
    norms = np.linalg.norm(deviations, axis=1, keepdims=True)
    return deviations / np.maximum(norms, _SLIGHT * np.linalg.norm(usual) + 1e-12)


def _chord_changes(audio: Signal, rate: int, beats: Times) -> Float[np.ndarray, " change"]:
    """Returns how far the chroma moves from each beat to the next, standardized."""
    chroma = beat_chroma(audio, rate, beats)[:-1]
    chroma /= np.linalg.norm(chroma, axis=1, keepdims=True) + 1e-12
    change = np.sum(np.diff(chroma, axis=0) ** 2, axis=1)
    return (change - change.mean()) / max(2 * change.std(), _SLIGHT)
