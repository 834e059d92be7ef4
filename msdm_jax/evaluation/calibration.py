"""Measures of whether a sampler's draws follow the posterior, and are not only near the truth."""

import numpy as np
import scipy  # Its slow submodules load on first use.
from jaxtyping import Float

Draws = Float[np.ndarray, "draw stem time"]
Points = Float[np.ndarray, "*rows frame feature"]

_PAIRS = 4  # other draws that each is compared with
_DIRECTIONS = 64  # of the sliced Wasserstein distance
_WINDOW = 512  # samples


def frames(x: Float[np.ndarray, "*rows stem time"], size: int) -> Points:
    """Cuts stems into points, each of which holds `size` samples of every stem."""
    *rows, stems, length = x.shape
    framed = x[..., : length // size * size].reshape(*rows, stems, -1, size)
    return framed.swapaxes(-2, -3).reshape(*rows, -1, stems * size)


def spectra(x: Float[np.ndarray, "*rows stem time"]) -> Points:
    """Returns points without phase: the roots of every stem's magnitudes in a short window."""
    size = min(_WINDOW, x.shape[-1])
    _, _, spectrogram = scipy.signal.stft(x, nperseg=size)
    roots = np.abs(spectrogram * size**0.5) ** 0.5
    return np.moveaxis(roots, -1, -3).reshape(*x.shape[:-2], roots.shape[-1], -1)


def energy_score(draws: Float[np.ndarray, "draw frame feature"], truth: Points) -> float:
    """Returns E|X - truth| - E|X - X'| / 2 (Gneiting and Raftery 2007), with RMS as the norm.

    On average it is lowest for draws from the true posterior, however few there are.
    """
    shifts = range(1, min(len(draws), _PAIRS + 1))
    between_draws = [_rms(draws - np.roll(draws, shift, axis=0)).mean() for shift in shifts]
    to_truth = _rms(draws - truth).mean()
    return float(to_truth - np.mean(between_draws) / 2)


def spread_over_error(draws: Draws, truth: Float[np.ndarray, "stem time"]) -> float:
    """Returns the spread-skill ratio: the draws' deviation over the error of their mean.

    It is near 1 when the truth is like one more draw, and 0 when every draw is the same.
    """
    variance = draws.var(axis=0, ddof=1).mean() * (1 + 1 / len(draws))
    squared_error = np.mean((draws.mean(axis=0) - truth) ** 2)
    return float(np.sqrt(variance / (squared_error + 1e-30)))


def sliced_wasserstein(
    draws: Float[np.ndarray, "draw frame feature"], exact: Float[np.ndarray, "draw frame feature"]
) -> float:
    """Returns the Wasserstein-2 distance along random directions, averaged over frames."""
    directions = np.random.default_rng(0).normal(size=(draws.shape[-1], _DIRECTIONS))
    directions /= np.linalg.norm(directions, axis=0)
    gaps = np.sort(draws @ directions, axis=0) - np.sort(exact @ directions, axis=0)
    return float(np.sqrt(np.mean(gaps**2, axis=(0, 2))).mean())


def _rms(points: Points) -> Float[np.ndarray, "*rows frame"]:
    return np.sqrt(np.mean(points**2, axis=-1))
