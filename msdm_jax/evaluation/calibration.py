"""Whether a sampler's draws are right, and not only near the truth."""

import numpy as np
import scipy.signal
from jaxtyping import Float

Draws = Float[np.ndarray, "draw stem time"]
Points = Float[np.ndarray, "*rows frame feature"]

_PAIRS = 4  # other draws that each is compared with
_DIRECTIONS = 64
_WINDOW = 512


def frames(x: Float[np.ndarray, "*rows stem time"], size: int) -> Points:
    """A few samples of every stem, as one point."""
    cut = x[..., : x.shape[-1] // size * size].reshape(*x.shape[:-1], -1, size)
    return cut.swapaxes(-2, -3).reshape(*x.shape[:-2], -1, x.shape[-2] * size)


def spectra(x: Float[np.ndarray, "*rows stem time"]) -> Points:
    """Roots of every stem's magnitudes in a short window, as one point. They have no phase."""
    size = min(_WINDOW, x.shape[-1])
    roots = np.abs(scipy.signal.stft(x, nperseg=size)[2] * size**0.5) ** 0.5
    return np.moveaxis(roots, -1, -3).reshape(*x.shape[:-2], roots.shape[-1], -1)


def energy_score(draws: Float[np.ndarray, "draw frame feature"], truth: Points) -> float:
    """E|X - truth| - E|X - X'| / 2 (Gneiting and Raftery 2007), with RMS as the norm.

    On average it is lowest for draws from the true posterior, however few there are.
    """
    shifts = range(1, min(len(draws), _PAIRS + 1))
    apart = np.mean([_rms(draws - np.roll(draws, shift, axis=0)).mean() for shift in shifts])
    return float(_rms(draws - truth).mean() - apart / 2)


def spread_over_error(draws: Draws, truth: Float[np.ndarray, "stem time"]) -> float:
    """Near 1 when the truth is like one more draw, and 0 when every draw is the same."""
    variance = draws.var(axis=0, ddof=1).mean() * (1 + 1 / len(draws))
    return float(np.sqrt(variance / (np.mean((draws.mean(axis=0) - truth) ** 2) + 1e-30)))


def sliced_wasserstein(
    ours: Float[np.ndarray, "draw frame feature"], exact: Float[np.ndarray, "draw frame feature"]
) -> float:
    """The Wasserstein-2 distance along random directions, averaged over frames."""
    directions = np.random.default_rng(0).normal(size=(ours.shape[-1], _DIRECTIONS))
    directions /= np.linalg.norm(directions, axis=0)
    gaps = np.sort(ours @ directions, axis=0) - np.sort(exact @ directions, axis=0)
    return float(np.sqrt(np.mean(gaps**2, axis=(0, 2))).mean())


def _rms(points: Points) -> Float[np.ndarray, "*rows frame"]:
    return np.sqrt(np.mean(points**2, axis=-1))
