"""Two spectral masks that bracket a separator. Both are computed from the true stems."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.signal

from msdm_jax.evaluation.sisdr import Stems

_WINDOW_SECONDS = 2048 / 22_050  # rounded to a power of two, in samples


def oracle_mask(truth: Stems, rate: int) -> Stems:
    """Each stem gets its true share of the power in every bin of every frame."""
    return _masked(truth, np.abs(_stft(truth, rate)) ** 2, rate)


def fixed_wiener_filter(clips: Sequence[Stems], rate: int) -> Callable[[Stems], Stems]:
    """One gain for each stem and frequency, fitted to the very clips that it will separate.

    The gains are those of least squared error, with every mixture at one level.
    """
    powers = [np.mean(np.abs(_stft(c / c.sum(axis=0).std(), rate)) ** 2, axis=-1) for c in clips]
    return lambda truth: _masked(truth, np.mean(powers, axis=0)[..., None], rate)


def _masked(truth: Stems, power: np.ndarray, rate: int) -> Stems:
    shares = power / (power.sum(axis=0) + 1e-30)
    return scipy.signal.istft(shares * _stft(truth, rate).sum(axis=0))[1][:, : truth.shape[1]]


def _stft(audio: Stems, rate: int) -> np.ndarray:
    size = 1 << round(np.log2(_WINDOW_SECONDS * rate))
    padded = np.pad(audio, ((0, 0), (0, max(0, size - audio.shape[1]))))
    return scipy.signal.stft(padded, nperseg=size)[2]
