"""Two spectral masks that bracket a separator. Both are computed from the true stems."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.signal
from jaxtyping import Complex, Float

Stems = Float[np.ndarray, "stem time"]

_WINDOW_SECONDS = 2048 / 22_050  # rounded to a power of two, in samples


def oracle_mask(truth: Stems, rate: int) -> Stems:
    """Each stem gets its true share of the power in every bin of every frame."""
    return _masked(truth, np.abs(_stft(truth, rate)) ** 2, rate)


def fixed_wiener_filter(clips: Sequence[Stems], rate: int) -> Callable[[Stems], Stems]:
    """One gain for each stem and frequency, fitted to the very clips that it will separate.

    The gains are those of least squared error, with every mixture at one level.
    """
    powers = [np.mean(np.abs(_stft(c / c.sum(axis=0).std(), rate)) ** 2, axis=-1) for c in clips]
    power = np.mean(powers, axis=0)[..., None]
    return lambda truth: _masked(truth, power, rate)


def _masked(truth: Stems, power: Float[np.ndarray, "stem bin #frame"], rate: int) -> Stems:
    shares = power / (power.sum(axis=0) + 1e-30)
    estimate = _transform(rate).istft(shares * _stft(truth.sum(axis=0), rate))
    return estimate[:, : truth.shape[1]].astype(np.float32)


def _stft(audio: Float[np.ndarray, "*stem time"], rate: int) -> Complex[np.ndarray, "... frame"]:
    transform = _transform(rate)
    missing = max(0, transform.m_num - audio.shape[-1])
    return transform.stft(np.pad(audio, [(0, 0)] * (audio.ndim - 1) + [(0, missing)]))


def _transform(rate: int) -> scipy.signal.ShortTimeFFT:
    size = 1 << round(np.log2(_WINDOW_SECONDS * rate))
    return scipy.signal.ShortTimeFFT(scipy.signal.get_window("hann", size), size // 2, rate)
