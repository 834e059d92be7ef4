"""The spectral networks' view of an STFT: bins pooled into cells, and cells gathered in bands."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from msdm_jax.diffusion.observation import Scalar
from msdm_jax.networks.stft import power, shift


class _Region(NamedTuple):
    bins: int
    bins_per_cell: int


SIZE = 2048  # samples in a frame
HOP = 1024
# Bins are pooled into cells, finely where most of music's energy is.
_REGIONS = (_Region(192, 1), _Region(192, 3), _Region(640, 20))
BANDS = 18
CELLS = 16  # in a band
LOW = _REGIONS[0].bins  # the bins below 2 kHz, which are cells of their own
QUIET = 1e-6  # the power below which a clean bin counts as empty


def mixture_features(
    total: Complex[Array, "frame bin"], noise_power: Scalar, unit: Scalar | float = 1.0
) -> list[Float[Array, "frame cell"]]:
    """Returns the loudness on two scales, and how the phase advances in time and in frequency.

    The first advance places a partial within its bin, and the second an onset within its frame.
    """
    pooled = pool(power(total))
    loudness = compress(pooled / noise_power)
    features = [loudness - 1.5, 2 * (pooled / (unit + 1e3 * noise_power)) ** 0.2]
    expected = np.exp(-2j * np.pi * np.arange(total.shape[1]) * HOP / SIZE).astype(np.complex64)
    previous_frame = shift(total, 1, 0).conj() * expected
    previous_bin = shift(total, 1, 1).conj()
    for neighbour in (previous_frame, previous_bin):
        advance = pool(total * neighbour)
        weight = loudness / 2 * jax.lax.rsqrt(power(advance) + 1e-20)
        features += [advance.real * weight, advance.imag * weight]
    return features


def pool(bins: Array) -> Array:
    """Returns the mean of each cell's bins, which lie along the last axis."""
    regions = []
    start = 0
    for count, width in _REGIONS:
        region = bins[..., start : start + count]
        regions.append(region.reshape(*bins.shape[:-1], -1, width).mean(-1))
        start += count
    return jnp.concatenate(regions, axis=-1)


def spread(cells: Float[Array, "*rows cell"]) -> Float[Array, "*rows bin"]:
    """Gives each bin its cell's value, which undoes `pool`. The Nyquist bin takes the last."""
    regions = []
    start = 0
    for count, width in _REGIONS:
        stop = start + count // width
        regions.append(jnp.repeat(cells[..., start:stop], width, axis=-1))
        start = stop
    return jnp.concatenate([*regions, cells[..., -1:]], axis=-1)


def by_band(cells: Float[Array, "*rows _"]) -> Float[Array, "*rows band cell"]:
    return cells.reshape(*cells.shape[:-1], BANDS, CELLS)


def compress(ratio: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Returns a ratio of powers on a logarithmic scale that starts at 0."""
    return jnp.log1p(ratio) / 4


def widen(low: Array, like: Array) -> Array:
    """Pads the low bins or cells with zeros, to as many as `like` has."""
    padding = [(0, 0)] * (low.ndim - 1) + [(0, like.shape[-1] - low.shape[-1])]
    return jnp.pad(low, padding)
