"""The beat and the chords of recorded audio, found with librosa."""

import warnings

import librosa
import numpy as np
import scipy.ndimage
from jaxtyping import Float

from msdm_jax.music.chords import best_chord
from msdm_jax.music.score import BAR

Signal = Float[np.ndarray, " time"]
Times = Float[np.ndarray, " beat"]

_HOP = 128
_CHROMA_HOP = 1024
_STEADY = 0.03  # seconds; beats this near to an even pulse are taken to be one


def find_beats(audio: Signal, rate: int) -> Times:
    """Their times, from before the start to after the end. Empty if there is no pulse."""
    with warnings.catch_warnings(action="ignore"):  # of very short input
        onsets = librosa.onset.onset_strength(y=audio, sr=rate, hop_length=_HOP, n_fft=1024, lag=2)
        _, frames = librosa.beat.beat_track(
            onset_envelope=onsets,
            sr=rate,
            hop_length=_HOP,
            start_bpm=110,
            tightness=400,
            trim=False,
        )
    if len(frames) < BAR:
        return np.zeros(0)
    times, counts = frames * _HOP / rate, np.arange(len(frames))
    period, first = np.polyfit(counts, times, 1)
    if np.percentile(np.abs(times - first - period * counts), 80) < _STEADY:
        times = first + period * counts
    else:  # A player drifts slowly, so quicker changes are the tracker's own.
        drift = scipy.ndimage.median_filter(times - period * counts, 3, mode="nearest")
        times = period * counts + drift
    before = np.arange(times[0] - period, -BAR * period, -period)[::-1]
    after = np.arange(times[-1] + period, len(audio) / rate + BAR * period, period)
    return np.concatenate([before, times, after])


def pitch_classes(audio: Signal, rate: int, beats: Times) -> Float[np.ndarray, "beat 12"]:
    """The power of each pitch class, from each beat to the next."""
    with warnings.catch_warnings(action="ignore"):
        power = np.abs(librosa.stft(audio, n_fft=8192, hop_length=_CHROMA_HOP)) ** 2
        chroma = librosa.feature.chroma_stft(S=power, sr=rate, tuning=0, norm=None, ctroct=3.5)
    beat = np.searchsorted(beats, np.arange(chroma.shape[1]) * _CHROMA_HOP / rate) - 1
    return np.stack([np.bincount(np.maximum(beat, 0), row, len(beats)) for row in chroma], axis=1)


def find_downbeat(classes: Float[np.ndarray, "beat 12"]) -> int:
    """Which of the first beats begins a bar: the one that leaves each bar most like one chord."""

    def purity(first: int) -> float:
        bars = np.add.reduceat(classes, np.unique([0, *range(first, len(classes), BAR)]))
        return float(np.sum(np.sum(bars**2, axis=1) / (bars.sum(axis=1) + 1e-12)))

    return max(range(BAR), key=purity)


def find_chords(classes: Float[np.ndarray, "beat 12"], downbeat: int) -> list[str]:
    """A triad for each bar, from the one that begins at `downbeat`; "" for a silent one."""
    bars = np.add.reduceat(classes, range(downbeat, len(classes), BAR))
    sounding = bars.sum(axis=1) > 1e-3 * bars.sum(axis=1).max()
    return [best_chord(b, ("", "m"))[0] if on else "" for b, on in zip(bars, sounding, strict=True)]
