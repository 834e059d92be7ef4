"""Convolutions of three taps, across bands or along frames. They are most of the trunk's work."""

import functools
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from msdm_jax.networks import winograd
from msdm_jax.networks.convolution import matmul
from msdm_jax.networks.staging import pad, stage
from msdm_jax.networks.stft import shift

Bands = Float[Array, "frame band feature"]
Kernel = Float[Array, "3*feature feature"]

FRAME_AXIS = 0
BAND_AXIS = 1


def taps(x: Array, dilation: int, axis: int) -> Array:
    """Returns each position beside its two neighbours, which makes a dense layer a convolution."""
    return jnp.concatenate([shift(x, dilation, axis), x, shift(x, -dilation, axis)], axis=-1)


class NeighbourConv(nn.Module):
    """A dense layer of `taps` that keeps the width, and has no bias."""

    dilation: int
    axis: int
    dtype: Any

    @nn.compact
    def __call__(self, x: Bands) -> Bands:
        width = x.shape[-1]
        kernel = self.param("kernel", nn.initializers.lecun_normal(), (3 * width, width))
        convolve = _quickest if self.dtype == jnp.float32 else _by_taps
        return convolve(x, kernel, self.dilation, self.axis, self.dtype)


def _by_taps(x: Bands, kernel: Kernel, dilation: int, axis: int, dtype: Any) -> Bands:
    rows = taps(x, dilation, axis).reshape(-1, len(kernel))
    return matmul(rows, kernel, dtype).reshape(x.shape)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3, 4))
@functools.partial(jax.jit, static_argnums=(2, 3, 4), inline=True)
def _quickest(x: Bands, kernel: Kernel, dilation: int, axis: int, dtype: Any) -> Bands:
    """On a CPU, Winograd's method halves the multiplications."""
    form = _along_frames if axis == FRAME_AXIS else _across_bands
    return jax.lax.platform_dependent(
        x,
        kernel,
        cpu=functools.partial(stage, functools.partial(form, dilation=dilation)),
        default=lambda x, kernel: _by_taps(x, kernel, dilation, axis, dtype),
    )


@functools.partial(_quickest.defjvp, symbolic_zeros=True)
def _jvp(dilation: int, axis: int, dtype: Any, operands: Any, tangents: Any) -> Any:
    """The gradient that JAX would derive from Winograd's form is slower than the plain one."""
    plain = functools.partial(_by_taps, dilation=dilation, axis=axis, dtype=dtype)
    x, kernel = operands
    x_tangent, kernel_tangent = tangents
    # JAX 0.11 cannot transpose the product if it is given an array of zeros as a tangent.
    if isinstance(x_tangent, SymbolicZero):
        return jax.jvp(lambda kernel: plain(x, kernel), (kernel,), (kernel_tangent,))
    if isinstance(kernel_tangent, SymbolicZero):
        return jax.jvp(lambda x: plain(x, kernel), (x,), (x_tangent,))
    return jax.jvp(plain, operands, tangents)


def _along_frames(x: Bands, kernel: Kernel, dilation: int) -> Bands:
    """Takes every `dilation` frames as one sample, so that the taps are neighbours."""
    frames, bands, width = x.shape
    tile = winograd.TILE * dilation
    padded = pad(x, dilation, -frames % tile + tile - dilation)
    samples = padded.reshape(-1, dilation * bands * width)

    def product(samples: Array, matrix: Array) -> Array:
        return (samples.reshape(-1, width) @ matrix).reshape(samples.shape)

    y = winograd.correlate(samples, kernel.reshape(3, width, width), product)
    return y.reshape(-1, bands, width)[:frames]


def _across_bands(x: Bands, kernel: Kernel, dilation: int) -> Bands:
    """Lays the frames end to end with zeros between them, which makes one long signal."""
    frames, bands, width = x.shape
    if dilation != 1:
        raise ValueError("a convolution across bands has no dilation")
    spaced = pad(x, 1, 1 + -(bands + 2) % winograd.TILE, BAND_AXIS)
    samples = pad(spaced.reshape(-1, width), 0, winograd.TILE)
    y = winograd.correlate(samples, kernel.reshape(3, width, width), jnp.dot)
    return y.reshape(frames, -1, width)[:, :bands]
