"""Two spectral masks that bracket a separator. Both are computed from the true stems."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.signal

from msdm_jax.evaluation.sisdr import Stems

_WINDOW_SECONDS = 2048 / 22_050  # rounded to a power of two, in samples


def oracle_mask(truth: Stems, rate: int) -> Stems:
    """Separates the mixture by giving each stem its true share of the power in every bin."""
    return _masked(truth, np.abs(_stft(truth, rate)) ** 2, rate)


def fixed_wiener_filter(clips: Sequence[Stems], rate: int) -> Callable[[Stems], Stems]:
    """Returns a separator with one gain for each stem and frequency, fitted to these clips.

    They are the very clips that it will separate. The gains are those of least squared error, with
    every mixture at one level.
    """
    spectra = []
    for clip in clips:
        normalised = clip / clip.sum(axis=0).std()
        spectra.append(np.mean(np.abs(_stft(normalised, rate)) ** 2, axis=-1))
    power = np.mean(spectra, axis=0)[..., None]
    return lambda truth: _masked(truth, power, rate)


def _masked(truth: Stems, power: np.ndarray, rate: int) -> Stems:
    """Shares each bin of the mixture among the stems, in proportion to their `power`."""
    mask = power / (power.sum(axis=0) + 1e-30)
    mixture = _stft(truth, rate).sum(axis=0)
    _, stems = scipy.signal.istft(mask * mixture)
    return stems[:, : truth.shape[1]]


def _stft(audio: Stems, rate: int) -> np.ndarray:
    size = 1 << round(np.log2(_WINDOW_SECONDS * rate))
    padded = np.pad(audio, ((0, 0), (0, max(0, size - audio.shape[1]))))
    _, _, spectrogram = scipy.signal.stft(padded, nperseg=size)
    return spectrogram
