"""Distances between two sets of embeddings, each of [clip, feature]."""

import numpy as np
import scipy.spatial
from numpy.typing import ArrayLike

from msdm_jax.errors import MsdmError

_KAD_SCALE = 100
_ROWS = 4096  # that are taken at once, so that memory does not grow with the square of a set


def frechet_distance(a: ArrayLike, b: ArrayLike) -> float:
    """Returns the Frechet distance between the Gaussians fitted to two sets of rows.

    With covariances A'A and B'B, the trace of the root of their product is the sum of the singular
    values of AB'. That needs no matrix root, and is exact for singular covariances too.
    """
    a, b = _checked(a, b)
    first, second = (
        np.asarray(np.linalg.qr((x - x.mean(0)) / np.sqrt(len(x) - 1), mode="r")) for x in (a, b)
    )
    spread = np.sum(first**2) + np.sum(second**2) - 2 * np.linalg.norm(first @ second.T, "nuc")
    return max(0.0, float(np.sum((a.mean(0) - b.mean(0)) ** 2) + spread))


def kernel_distance(a: ArrayLike, b: ArrayLike) -> float:
    """Returns the Kernel Audio Distance (Chung et al. 2025) from the real set `a` to `b`.

    That is 100 times the unbiased squared MMD, so it may be a little below 0. The Gaussian kernel's
    width is the median distance within `a`, or within 4,096 rows that are spread evenly over it.
    """
    a, b = _checked(a, b)
    width = np.median(scipy.spatial.distance.pdist(a[:: -(-len(a) // _ROWS)]))

    def total(x: np.ndarray, y: np.ndarray) -> float:
        parts = np.array_split(x, -(-len(x) * len(y) // _ROWS**2))
        squares = (np.sum(p**2, 1)[:, None] + np.sum(y**2, 1) - 2 * p @ y.T for p in parts)
        return sum(np.exp(-np.maximum(s, 0) / (2 * width**2 + 1e-8)).sum() for s in squares)

    within = sum((total(x, x) - len(x)) / (len(x) * (len(x) - 1)) for x in (a, b))
    return float(_KAD_SCALE * (within - 2 * total(a, b) / (len(a) * len(b))))


def _checked(a: ArrayLike, b: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    a, b = np.asarray(a, float), np.asarray(b, float)
    if a.ndim != 2 or a.shape[1:] != b.shape[1:] or min(len(a), len(b)) < 2:
        shapes = f"{list(a.shape)} and {list(b.shape)}"
        raise MsdmError(f"a distance needs two or more embeddings on each side, not {shapes}")
    if not (np.isfinite(a).all() and np.isfinite(b).all()):
        raise MsdmError("the embeddings hold NaN or infinite values")
    return a, b
