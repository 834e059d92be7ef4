"""Measures of a beat and of chords, by librosa, for audio at 22,050 Hz."""

from collections.abc import Sequence

import librosa
import numpy as np
from jaxtyping import Float

from msdm_jax.songs.music.chords import parse_chord

Signal = Float[np.ndarray, " time"]

RATE = 22_050
_HOP = 256
_LAGS = np.arange(round(0.3 * RATE / _HOP), round(2.2 * RATE / _HOP) + 1)


def onsets(audio: Signal) -> Float[np.ndarray, " frame"]:
    strength = librosa.onset.onset_strength(y=audio, sr=RATE, hop_length=_HOP)
    return strength - strength.mean()


def pulse(audio: Signal) -> tuple[float, float]:
    """The peak of the onsets' autocorrelation from 0.3 to 2.2 s: its clarity, and its lag."""
    echoes = librosa.autocorrelate(onsets(audio))
    lag = _LAGS[echoes[_LAGS].argmax()]
    return float(echoes[lag] / (echoes[0] + 1e-12)), lag * _HOP / RATE


def pulses_at(audio: Signal, tempo: float) -> bool:
    """Whether that lag is a whole number of beats, to within 15 ms."""
    lag, beat = pulse(audio)[1], 60 / tempo
    return abs(lag - round(lag / beat) * beat) < 0.015


def chord_share(audio: Signal, tempo: float, chords: Sequence[str]) -> float:
    """The share of squared CQT chroma that lies on each bar's triad. Chance is 0.25."""
    chroma = librosa.feature.chroma_cqt(y=audio, sr=RATE, tuning=0, norm=None) ** 2
    bars = (librosa.times_like(chroma, sr=RATE) * tempo / 240).astype(int) % len(chords)
    triads = np.array([np.isin(range(12), parse_chord(name).tones[:3]) for name in chords])
    return float(np.sum(chroma * triads[bars].T) / (chroma.sum() + 1e-20))


def onset_correlation(one: Signal, other: Signal) -> float:
    return float(np.corrcoef(onsets(one), onsets(other))[0, 1])
