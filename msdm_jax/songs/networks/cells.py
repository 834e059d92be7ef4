"""The spectral networks' view of an STFT: bins pooled into cells, and cells gathered in bands."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from msdm_jax.diffusion.observation import Scalar
from msdm_jax.networks.stft import power, shift

SIZE, HOP = 2048, 1024
# Bins are pooled into cells, finely where most of music's energy is: (bins, bins to a cell).
_REGIONS = ((192, 1), (192, 3), (640, 20))
BANDS, CELLS = 18, 16  # cells to a band
LOW = _REGIONS[0][0]  # the bins below 2 kHz, which are cells of their own
QUIET = 1e-6  # the power below which a clean bin counts as empty


def mixture_features(
    total: Complex[Array, "frame bin"], noise: Scalar, unit: Scalar | float = 1.0
) -> list[Float[Array, "frame cell"]]:
    """Loudness on two scales, and how the phase turns along time and along frequency.

    The first turn places a partial within its bin, the second an onset within its frame.
    """
    pooled = pool(power(total))
    loudness = compress(pooled / noise)
    features = [loudness - 1.5, 2 * (pooled / (unit + 1e3 * noise)) ** 0.2]
    expected = np.exp(-2j * np.pi * np.arange(total.shape[1]) * HOP / SIZE).astype(np.complex64)
    for turn in (shift(total, 1, 0).conj() * expected, shift(total, 1, 1).conj()):
        turn = pool(total * turn)
        weight = loudness / 2 * jax.lax.rsqrt(power(turn) + 1e-20)
        features += [turn.real * weight, turn.imag * weight]
    return features


def pool(bins: Array) -> Array:
    regions, start = [], 0
    for count, width in _REGIONS:
        regions.append(
            bins[..., start : start + count].reshape(*bins.shape[:-1], -1, width).mean(-1)
        )
        start += count
    return jnp.concatenate(regions, axis=-1)


def spread(cells: Float[Array, "*rows cell"]) -> Float[Array, "*rows bin"]:
    """The inverse of `pool`. The Nyquist bin follows its neighbour."""
    regions, start = [], 0
    for count, width in _REGIONS:
        regions.append(jnp.repeat(cells[..., start : start + count // width], width, axis=-1))
        start += count // width
    return jnp.concatenate([*regions, cells[..., -1:]], axis=-1)


def by_band(cells: Float[Array, "*rows _"]) -> Float[Array, "*rows band cell"]:
    return cells.reshape(*cells.shape[:-1], BANDS, CELLS)


def compress(ratio: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.log1p(ratio) / 4


def widen(low: Array, like: Array) -> Array:
    return jnp.pad(low, [(0, 0)] * (low.ndim - 1) + [(0, like.shape[-1] - low.shape[-1])])
