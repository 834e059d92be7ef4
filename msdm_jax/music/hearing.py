"""The chords and the bar lines of recorded audio, from librosa's chroma."""

import warnings

import librosa
import numpy as np
from jaxtyping import Float

from msdm_jax.music.chords import best_chord
from msdm_jax.music.score import BAR

Signal = Float[np.ndarray, " time"]
Times = Float[np.ndarray, " beat"]

_CHROMA_HOP = 1024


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
