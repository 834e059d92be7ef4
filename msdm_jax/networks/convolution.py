"""The wave U-Net's products, in the form that each platform runs fastest.

Operands are rounded to `dtype`, and results are float32. The form is chosen when a program is
compiled, so it suits the device that the computation runs on.

An accelerator is bound by its memory, so it keeps large arrays there as `dtype` and widens them
as it reads them. XLA's own choice is often float32, which the barriers here forbid.
`make test-gpu` counts the bytes.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.lax import optimization_barrier
from jaxtyping import Array, Float

from msdm_jax.networks import cpu_convolution
from msdm_jax.networks.cpu_convolution import Kernel, Signal

Heads = Float[Array, "time head feature"]
Product = Callable[..., Array]

# Channels. Only the stems are this narrow. Rounding them on the way in or out would cause much of
# the error, and save little.
_NARROW = 8
# XLA gives only 2-D convolutions the channels-last layout that tensor cores work in.
_IMAGES = ("NHWC", "HWIO", "NHWC")


def matmul(x: Float[Array, "*rows in"], w: Float[Array, "in out"], dtype: Any) -> Array:
    return _product(cpu_convolution.matmul, jnp.dot, (), dtype, x, w)


def convolve(x: Signal, kernel: Kernel, stride: int, dtype: Any) -> Signal:
    """Cross-correlation with an odd number of taps, centred, as in PyTorch's Conv1d."""
    return _product(cpu_convolution.convolve, _convolve, (stride,), dtype, x, kernel)


def upsample(x: Signal, kernel: Kernel, factor: int, dtype: Any) -> Signal:
    """PyTorch's transposed convolution, with 2 * factor taps."""
    return _product(cpu_convolution.upsample, _upsample, (factor,), dtype, x, kernel)


def attend(q: Heads, k: Heads, v: Heads, dtype: Any) -> Heads:
    def rounded(*parts: Heads) -> Heads:
        q, k, v = (part.astype(dtype) for part in parts)
        return jax.nn.dot_product_attention(q, k, v).astype(jnp.float32)

    if dtype == jnp.float32:
        return rounded(q, k, v)
    return jax.lax.platform_dependent(q, k, v, cpu=jax.nn.dot_product_attention, default=rounded)


def store(x: Signal, dtype: Any) -> Signal:
    """Have an accelerator keep x in memory as `dtype`, and its gradient likewise."""

    def rounded(x: Signal) -> Signal:
        return optimization_barrier(x.astype(dtype)).astype(jnp.float32)

    if dtype == jnp.float32 or x.shape[-1] < _NARROW:
        return x
    return jax.lax.platform_dependent(x, cpu=lambda x: x, default=rounded)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def store_gradient(x: Signal, dtype: Any) -> Signal:
    """As `store`, for an x that is itself cheaper to compute again than to keep."""
    return x


store_gradient.defjvp(lambda dtype, x, tangent: (x[0], store(tangent[0], dtype)))


# Compiled, so that layers of one shape are traced once, and so that a call outside `jit` also goes
# by where its arrays are.
@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3), inline=True)
def _product(
    on_cpu: Product, native: Product, settings: tuple[int, ...], dtype: Any, x: Array, w: Array
) -> Array:
    def on_accelerator(x: Array, w: Array) -> Array:
        if w.shape[:-2] == (1,) and w.shape[-1] < _NARROW:  # the skip that ends the network
            return (x[..., None] * w[0]).sum(axis=-2)  # As a product, ISDM's crashes XLA 0.10.
        if dtype == jnp.bfloat16 and w.ndim == 3 and x.shape[-1] < _NARROW <= w.shape[-1]:
            x, w = _with_remainder(x), jnp.concatenate([w, w], axis=1)
        # Without one barrier for both, XLA copies all the weights that meet one x into one matrix.
        # x is flattened for it, since XLA 0.10 would fuse a transpose into the product, and fail.
        rows = x.ravel() if w.ndim == 2 else x
        rows, w = optimization_barrier((rows.astype(dtype), w.astype(dtype)))
        return optimization_barrier(native(rows.reshape(x.shape), w, *settings)).astype(jnp.float32)

    return jax.lax.platform_dependent(
        x, w, cpu=lambda x, w: on_cpu(x, w, *settings, dtype), default=on_accelerator
    )


def _with_remainder(x: Signal) -> Signal:
    """x in bf16, and as further channels, what that rounding lost."""
    near = jax.lax.reduce_precision(x, exponent_bits=8, mantissa_bits=7)
    return jnp.concatenate([near, jax.lax.stop_gradient(x - near)], axis=1)


def _convolve(x: Signal, kernel: Kernel, stride: int) -> Signal:
    if len(kernel) == 1:
        return x[::stride] @ kernel[0]
    padding = (0, 0), (len(kernel) // 2,) * 2
    return jax.lax.conv_general_dilated(
        x[None, None], kernel[None], (1, stride), padding, dimension_numbers=_IMAGES
    )[0, 0]


def _upsample(x: Signal, kernel: Kernel, factor: int) -> Signal:
    cut = (factor + 1) // 2
    padding = (0, 0), (2 * factor - 1 - cut, factor - 1 + cut)
    return jax.lax.conv_general_dilated(
        x[None, None], kernel[None, ::-1], (1, 1), padding, (1, factor), dimension_numbers=_IMAGES
    )[0, 0]
