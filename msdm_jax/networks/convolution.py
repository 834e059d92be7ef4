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

from msdm_jax.networks import cpu_activation, cpu_convolution, folding
from msdm_jax.networks.cpu_activation import Activation, Affine
from msdm_jax.networks.cpu_convolution import Kernel, Signal

Heads = Float[Array, "time head feature"]
Product = Callable[..., Array]

# Channels. Only the stems are this narrow. Rounding them on the way in or out would cause much of
# the error, and save little.
_NARROW = 8
# Tensor cores want wide products, so a narrow signal is folded: several samples make one row.
_WIDE = 128  # channels
_LEAST_FOLD = 4  # samples
# XLA gives only 2-D convolutions the channels-last layout that tensor cores work in.
_IMAGES = ("NHWC", "HWIO", "NHWC")


def matmul(x: Float[Array, "*rows in"], w: Float[Array, "in out"], dtype: Any) -> Array:
    return _product(cpu_convolution.matmul, _matmul, (), dtype, x, w)


def convolve(x: Signal, kernel: Kernel, stride: int, dtype: Any) -> Signal:
    """Cross-correlation with an odd number of taps, centred, as in PyTorch's Conv1d."""
    return _product(cpu_convolution.convolve, _convolve, (stride,), dtype, x, kernel)


def upsample(x: Signal, kernel: Kernel, factor: int, dtype: Any) -> Signal:
    """PyTorch's transposed convolution, with 2 * factor taps."""
    return _product(cpu_convolution.upsample, _upsample, (factor,), dtype, x, kernel)


@functools.partial(jax.jit, static_argnums=(2, 3), inline=True)
def activate(x: Signal, affine: Affine, activation: Activation, dtype: Any) -> Signal:
    """Applies an affine map to each channel, and then an activation."""
    return jax.lax.platform_dependent(
        x,
        affine,
        cpu=lambda x, affine: cpu_activation.activate(x, affine, activation),
        default=lambda x, affine: activation(_store_gradient(affine(x), dtype)),
    )


def attend(q: Heads, k: Heads, v: Heads, dtype: Any) -> Heads:
    def rounded(*parts: Heads) -> Heads:
        q, k, v = (part.astype(dtype) for part in parts)
        # `dot_product_attention` would ask for a bf16 algorithm that cards before Ampere lack.
        scores = jnp.einsum("qhf,khf->hqk", q, k, preferred_element_type=jnp.float32)
        weights = jax.nn.softmax(scores / q.shape[-1] ** 0.5).astype(dtype)
        return jnp.einsum("hqk,khf->qhf", weights, v).astype(jnp.float32)

    if dtype == jnp.float32:
        return jax.nn.dot_product_attention(q, k, v)
    return jax.lax.platform_dependent(q, k, v, cpu=jax.nn.dot_product_attention, default=rounded)


def store(x: Signal, dtype: Any) -> Signal:
    """Have an accelerator keep x in memory as `dtype`, and its gradient likewise."""

    def rounded(x: Signal) -> Signal:
        return optimization_barrier(x.astype(dtype)).astype(jnp.float32)

    if dtype == jnp.float32 or x.shape[-1] < _NARROW:
        return x
    return jax.lax.platform_dependent(x, cpu=lambda x: x, default=rounded)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _store_gradient(x: Signal, dtype: Any) -> Signal:
    """As `store`, for an x that is itself cheaper to compute again than to keep."""
    return x


_store_gradient.defjvp(lambda dtype, x, tangent: (x[0], store(tangent[0], dtype)))


# Compiled, so that layers of one shape are traced once, and so that a call outside `jit` also goes
# by where its arrays are.
@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3), inline=True)
def _product(
    on_cpu: Product, native: Product, settings: tuple[int, ...], dtype: Any, x: Array, w: Array
) -> Array:
    return jax.lax.platform_dependent(
        x,
        w,
        cpu=lambda x, w: on_cpu(x, w, *settings, dtype),
        default=lambda x, w: native(x, w, *settings, dtype),
    )


def _matmul(x: Array, w: Array, dtype: Any) -> Array:
    # Without one barrier for both, XLA copies all the weights that meet one x into one matrix.
    # x is flattened for it, since XLA 0.10 would fuse a transpose into the product, and fail.
    flat, w = optimization_barrier((x.ravel().astype(dtype), w.astype(dtype)))
    return optimization_barrier(flat.reshape(x.shape) @ w).astype(jnp.float32)


def _convolve(x: Signal, kernel: Kernel, stride: int, dtype: Any) -> Signal:
    taps, inputs, outputs = kernel.shape
    if taps == 1 and outputs < _NARROW:  # the skip that ends the network
        return (x[..., None] * kernel[0]).sum(axis=-2)  # As a product, ISDM's crashes XLA 0.10.
    if dtype == jnp.bfloat16 and inputs < _NARROW <= outputs:
        x = _with_remainder(x)
        kernel = jnp.concatenate([kernel, kernel], axis=1)
    padding = taps // 2
    fold = folding.factor(len(x), max(kernel.shape[1:]), _WIDE)
    if stride == 1 and taps <= 3 and fold >= _LEAST_FOLD:
        rows = x.reshape(len(x) // fold, -1)
        y = _cudnn(rows, folding.toeplitz(kernel, fold), 1, padding, dtype)
        return y.reshape(len(x), outputs)
    return _cudnn(x, kernel, stride, padding, dtype)


def _upsample(x: Signal, kernel: Kernel, factor: int, dtype: Any) -> Signal:
    """Two inputs make each frame of `factor` outputs, so it is a convolution of two taps.

    As a transposed convolution, its kernel's gradient would take a fifth of a training step.
    """
    _, inputs, outputs = kernel.shape
    by_frame = kernel.reshape(2, factor, inputs, outputs)[::-1].swapaxes(1, 2)
    frames = _cudnn(x, by_frame.reshape(2, inputs, factor * outputs), 1, 1, dtype)
    start = (factor + 1) // 2
    return frames.reshape(-1, outputs)[start : start + factor * len(x)]


def _cudnn(x: Signal, kernel: Kernel, stride: int, padding: int, dtype: Any) -> Signal:
    """Without its barriers, XLA runs some kernels' gradients as convolutions of 1,000s of taps."""
    x, kernel = optimization_barrier((x.astype(dtype), kernel.astype(dtype)))
    if len(kernel) == 1:
        y = x[::stride] @ kernel[0]
    else:
        paddings = (0, 0), (padding, padding)
        y = jax.lax.conv_general_dilated(
            x[None, None], kernel[None], (1, stride), paddings, dimension_numbers=_IMAGES
        )[0, 0]
    return optimization_barrier(y).astype(jnp.float32)


def _with_remainder(x: Signal) -> Signal:
    """x in bf16, and as further channels, what that rounding lost."""
    near = jax.lax.reduce_precision(x, exponent_bits=8, mantissa_bits=7)
    return jnp.concatenate([near, jax.lax.stop_gradient(x - near)], axis=1)
