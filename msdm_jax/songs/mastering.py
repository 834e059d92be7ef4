"""Random mastering effects for remixes, applied so that the stems still sum to the mix."""

import numpy as np
import scipy.fft
import scipy.ndimage

from msdm_jax.datasets.store import Stems

_KNOTS = np.linspace(5, 13.5, 10)  # of an EQ curve, in octaves above 1 Hz
_BINS = 8  # frequency bins that share a gain in the equalizer
_LOW_PASS_CHANCE = 0.15
_BLOCK = 32  # samples that share a gain in the limiter


def equalize(rng: np.random.Generator, stems: Stems, rate: int, decibels: float) -> Stems:
    """Filters the stems in place, and returns them.

    Each stem gets a smooth random EQ curve with a deviation of `decibels`, and all share another of
    half that. Now and then they also get a low-pass, as a lossy codec's.
    """
    rows = np.flatnonzero(stems.any(axis=1))
    if not len(rows):
        return stems
    length = stems.shape[1]
    hertz = np.arange(0, length // 2 + 1, _BINS) * (rate / length)
    octaves = np.log2(1 + hertz)

    stem_curves = rng.normal(size=(len(rows), len(_KNOTS)))
    common_curve = rng.normal(size=len(_KNOTS)) / 2
    curves = decibels * (stem_curves + common_curve)
    gains_db = np.array([np.interp(octaves, _KNOTS, curve) for curve in curves])
    gains = 10 ** (gains_db / 20)
    if rng.random() < _LOW_PASS_CHANCE:
        cutoff = rng.uniform(11.9, 13.2)  # octaves, so 3.8 to 9.4 kHz
        gains /= 1 + 2 ** np.minimum(80 * (octaves - cutoff), 60)

    spectra = scipy.fft.rfft(stems[rows])
    spectra *= np.repeat(gains.astype(np.float32), _BINS, axis=1)[:, : spectra.shape[1]]
    stems[rows] = scipy.fft.irfft(spectra, length)
    return stems


def limit(rng: np.random.Generator, stems: Stems, rate: int) -> Stems:
    """Returns the stems after a bus compressor and a peak limiter, at the mix's former RMS.

    All stems get the same gain.
    """
    mixture = stems.sum(axis=0)
    rms = mixture.std() + 1e-9
    padded = np.pad(mixture, (0, -len(mixture) % _BLOCK))
    peaks = np.abs(padded).reshape(-1, _BLOCK).max(axis=1)
    blocks_per_second = rate / _BLOCK

    # The compressor turns down whatever a slow envelope finds above the RMS.
    window = 1 + int(blocks_per_second * rng.uniform(0.03, 0.3))
    envelope = scipy.ndimage.uniform_filter1d(peaks, window)
    gain = np.maximum(envelope / rms, 1) ** -rng.uniform(0, 0.6)

    # The limiter holds the remaining peaks under a ceiling.
    hold = 1 + int(blocks_per_second * rng.uniform(0.003, 0.03))
    ceiling = rms * rng.uniform(1.5, 3.5)
    excess = scipy.ndimage.maximum_filter1d(np.maximum(peaks * gain / ceiling, 1), hold)
    gain *= scipy.ndimage.uniform_filter1d(1 / excess, hold)

    gain = np.interp(np.arange(len(mixture)) / _BLOCK - 0.5, np.arange(len(gain)), gain)
    limited_rms = np.std(mixture * gain) + 1e-9
    return stems * (gain * rms / limited_rms).astype(np.float32)
