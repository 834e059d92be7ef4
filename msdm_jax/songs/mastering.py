"""What a mix goes through on its way to a record, done so that the stems still sum to it."""

import numpy as np
import scipy.fft
import scipy.ndimage

from msdm_jax.datasets.store import Stems

_KNOTS = np.linspace(5, 13.5, 10)  # octaves above 1 Hz
_BLOCK = 32  # samples that share a gain


def equalize(rng: np.random.Generator, stems: Stems, rate: int, decibels: float) -> Stems:
    """A smooth curve for each stem and one for all, and now and then a codec's low-pass."""
    rows, length = np.flatnonzero(stems.any(axis=1)), stems.shape[1]
    if not len(rows):
        return stems
    octaves = np.log2(1 + np.arange(0, length // 2 + 1, 8) * (rate / length))
    curves = decibels * (
        rng.normal(size=(len(rows), len(_KNOTS))) + rng.normal(size=len(_KNOTS)) / 2
    )
    gains = 10 ** (np.array([np.interp(octaves, _KNOTS, curve) for curve in curves]) / 20)
    if rng.random() < 0.15:
        gains /= 1 + 2 ** np.minimum(80 * (octaves - rng.uniform(11.9, 13.2)), 60)
    spectra = scipy.fft.rfft(stems[rows])
    spectra *= np.repeat(gains.astype(np.float32), 8, axis=1)[:, : spectra.shape[1]]
    stems[rows] = scipy.fft.irfft(spectra, length)
    return stems


def limit(rng: np.random.Generator, stems: Stems, rate: int) -> Stems:
    """A bus compressor, then a peak limiter. All stems get the same gain."""
    mixture = stems.sum(axis=0)
    peaks = np.abs(np.pad(mixture, (0, -len(mixture) % _BLOCK))).reshape(-1, _BLOCK).max(axis=1)
    level, blocks = mixture.std() + 1e-9, rate / _BLOCK
    slow = scipy.ndimage.uniform_filter1d(peaks, 1 + int(blocks * rng.uniform(0.03, 0.3)))
    gain = np.maximum(slow / level, 1) ** -rng.uniform(0, 0.6)
    hold, ceiling = 1 + int(blocks * rng.uniform(0.003, 0.03)), level * rng.uniform(1.5, 3.5)
    excess = scipy.ndimage.maximum_filter1d(np.maximum(peaks * gain / ceiling, 1), hold)
    gain *= scipy.ndimage.uniform_filter1d(1 / excess, hold)
    gain = np.interp(np.arange(len(mixture)) / _BLOCK - 0.5, np.arange(len(gain)), gain)
    return stems * (gain * level / (np.std(mixture * gain) + 1e-9)).astype(np.float32)
