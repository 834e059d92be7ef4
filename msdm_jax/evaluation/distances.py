"""Distances between two sets of embeddings, each of [clip, feature]."""

import math

import numpy as np
import scipy  # Its slow submodules load on first use.
from jaxtyping import Float
from numpy.typing import ArrayLike

from msdm_jax.errors import MsdmError

Rows = Float[np.ndarray, "clip feature"]

_KAD_SCALE = 100
_MAX_ROWS = 4096  # that are taken at once, so that memory does not grow with the square of a set
_ALIKE = 0.05  # Rows count as the same when they are this close, as a share of a long distance.


def frechet_distance(a: ArrayLike, b: ArrayLike) -> float:
    """Returns the Frechet distance between the Gaussians fitted to two sets of embeddings.

    On VGGish's embeddings, this is the Frechet Audio Distance (FAD).

    With covariances A'A and B'B, the trace of the root of their product is the sum of the singular
    values of AB'. That needs no matrix root, and is exact for singular covariances too.

    Args:
        a: The embeddings of real audio, as [clip, feature], with two clips or more.
        b: Those of generated audio. They may be of another number of clips.

    Example:
        real = np.random.default_rng(0).normal(size=(100, 4))
        frechet_distance(real, real + 1)  # 4.0
    """
    a, b = _checked(a, b)
    factor_a = _covariance_factor(a)
    factor_b = _covariance_factor(b)
    trace_of_root = np.linalg.norm(factor_a @ factor_b.T, "nuc")
    covariance_term = np.sum(factor_a**2) + np.sum(factor_b**2) - 2 * trace_of_root
    mean_term = np.sum((a.mean(0) - b.mean(0)) ** 2)
    return max(0.0, float(mean_term + covariance_term))


def kernel_distance(a: ArrayLike, b: ArrayLike) -> float:
    """Returns the Kernel Audio Distance (KAD, Chung et al. 2025) from the real set `a` to `b`.

    That is 100 times the unbiased squared MMD, so it may be a little below 0. The Gaussian kernel's
    width is the median distance within `a`, or within 4,096 rows that are spread evenly over it.
    If most of those rows are the same, as silent frames are, it is the median between the others.

    Args:
        a: The embeddings of real audio, as [clip, feature], with two clips or more.
        b: Those of generated audio. They may be of another number of clips.

    Example:
        real, generated = np.random.default_rng(0).normal(size=(2, 100, 4))
        kernel_distance(real, generated)  # near 0
    """
    a, b = _checked(a, b)
    width = _bandwidth(a)
    centre = a.mean(axis=0)
    a = a - centre
    b = b - centre
    within = _mean_kernel_within(a, width) + _mean_kernel_within(b, width)
    between = _kernel_sum(a, b, width) / (len(a) * len(b))
    return float(_KAD_SCALE * (within - 2 * between))


def _bandwidth(real: Rows) -> float:
    """Returns the median distance between rows, or between different rows if most are the same.

    A kernel that is only as wide as the gaps among equal rows finds all others equally far away.
    """
    stride = math.ceil(len(real) / _MAX_ROWS)
    distances = scipy.spatial.distance.pdist(real[::stride])
    if not distances.any():
        raise MsdmError("the real embeddings are all the same, so they give the kernel no width")
    negligible = _ALIKE * np.quantile(distances[distances > 0], 0.9)
    if np.median(distances) <= negligible:
        distances = distances[distances > negligible]
    return float(np.median(distances))


def _covariance_factor(x: Rows) -> np.ndarray:
    """Returns an R such that R'R is the covariance of the rows."""
    centred = (x - x.mean(0)) / np.sqrt(len(x) - 1)
    return np.asarray(np.linalg.qr(centred, mode="r"))


def _mean_kernel_within(x: Rows, width: float) -> float:
    """Returns the kernel's mean over pairs of different rows."""
    return (_kernel_sum(x, x, width) - len(x)) / (len(x) * (len(x) - 1))


def _kernel_sum(x: Rows, y: Rows, width: float) -> float:
    """Returns the Gaussian kernel's sum over every row of `x` with every row of `y`."""
    total = 0.0
    for part in np.array_split(x, math.ceil(len(x) * len(y) / _MAX_ROWS**2)):
        squared_distances = np.sum(part**2, 1)[:, None] + np.sum(y**2, 1) - 2 * part @ y.T
        total += np.exp(-np.maximum(squared_distances, 0) / (2 * width**2)).sum()
    return total


def _checked(a: ArrayLike, b: ArrayLike) -> tuple[Rows, Rows]:
    a = np.asarray(a, float)
    b = np.asarray(b, float)
    if a.ndim != 2 or a.shape[1:] != b.shape[1:] or min(len(a), len(b)) < 2:
        shapes = f"{list(a.shape)} and {list(b.shape)}"
        raise MsdmError(f"a distance needs two or more embeddings on each side, not {shapes}")
    if not (np.isfinite(a).all() and np.isfinite(b).all()):
        raise MsdmError("the embeddings hold NaN or infinite values")
    return a, b
