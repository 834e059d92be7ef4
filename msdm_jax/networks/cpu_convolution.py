"""The functions of `convolution.py`, for a CPU.

XLA's own convolution is well below the speed of a matrix product there, so it is recast as those.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from msdm_jax.networks import folding, winograd
from msdm_jax.networks.bilinear import Product, with_gradient
from msdm_jax.networks.staging import pad, stage

Signal = Float[Array, "time channel"]
Signals = Float[Array, "batch time channel"]
Kernel = Float[Array, "tap in out"]

_WIDE = 64  # channels; narrower signals are bound by memory, not arithmetic
_LONG = 1024  # samples
_SHORT = 64  # samples
_CACHED = 1 << 20  # weights; so few are transformed within the processor's cache
_THIN = 16  # rows or columns; XLA has no low-precision kernel for thinner matrices
_FOLDED = 32  # channels that a narrow signal is folded to


def matmul(x: Float[Array, "*rows in"], w: Float[Array, "in out"], dtype: Any) -> Array:
    """Returns x @ w in float32, from operands that are rounded to `dtype`."""
    if dtype == jnp.float32:
        return jnp.dot(x, w)
    rows = x.reshape(-1, x.shape[-1]).astype(jnp.float32)
    return _rounded_matmul(dtype)(rows, w).reshape(*x.shape[:-1], -1)


@functools.cache
def _rounded_matmul(dtype: Any) -> Product:
    """Returns a matrix product that rounds its operands to `dtype`, in both directions.

    A CPU is fast only with a float32 result, whose gradient JAX would compute in float32.
    """

    def rounded(x: Array, w: Array) -> Array:
        return jnp.dot(x.astype(dtype), w.astype(dtype), preferred_element_type=jnp.float32)

    def forward(x: Array, w: Array) -> Array:
        if min(*x.shape, *w.shape) >= _THIN:
            return rounded(x, w)
        if w.dtype != dtype:
            return jnp.dot(x, w, preferred_element_type=jnp.float32)
        # These weights were rounded on loading. To widen them takes longer than rows of zeros do.
        return rounded(pad(x, 0, max(_THIN - len(x), 0)), w)[: len(x)]

    def backward(x: Array, w: Array, g: Array) -> tuple[Array, Array]:
        # Transposing takes time, so it is done to the smaller operand.
        if x.size <= g.size:
            w_gradient = _transposed_by(x, g, dtype)
        else:
            w_gradient = _transpose(_transposed_by(g, x, dtype))
        x_gradient = _by_transposed(g, w, dtype)
        return x_gradient, w_gradient.astype(w.dtype)

    return with_gradient(forward, backward, keep=lambda x: x.astype(dtype))


def convolve(x: Signal, kernel: Kernel, stride: int, dtype: Any) -> Signal:
    """Returns the centred cross-correlation. A narrow signal is never rounded."""
    if x.shape[1] < _WIDE:
        dtype = jnp.float32
    return _staged(_convolve, _convolve_backward, stride=stride, dtype=dtype)(x, kernel)


def upsample(x: Signal, kernel: Kernel, factor: int, dtype: Any) -> Signal:
    """Returns the transposed convolution. Two inputs make each frame of `factor` outputs."""
    return _staged(_upsample, _upsample_backward, factor=factor, dtype=dtype)(x, kernel)


@functools.cache
def _staged(
    forward: Callable[..., Signal], backward: Callable[..., tuple[Signal, Kernel]], **settings: Any
) -> Product:
    """Returns a product whose forward and backward passes are each one stage.

    The gradient that JAX derives would be a mass of slow strided padding.
    """
    forward = functools.partial(forward, **settings)
    backward = functools.partial(backward, **settings)
    return with_gradient(lambda x, w: stage(forward, x, w), functools.partial(stage, backward))


def _native(x: Signal, kernel: Kernel, stride: int, dtype: Any) -> Signal:
    """Applies XLA's convolution."""
    half = len(kernel) // 2
    y = jax.lax.conv_general_dilated(
        x[None].astype(dtype),
        kernel.astype(dtype),
        window_strides=(stride,),
        padding=[(half, half)],
        dimension_numbers=("NWC", "WIO", "NWC"),
    )
    return y[0].astype(jnp.float32)


def _folded(x: Signal, kernel: Kernel, fold: int) -> Signal:
    """Convolves a narrow signal by one product, each row of which gives `fold` samples."""
    taps, inputs, outputs = kernel.shape
    half = taps // 2
    rows = x.reshape(-1, fold * inputs)
    margin = half * inputs  # what a row reads of each neighbour
    earlier = pad(rows[:-1, fold * inputs - margin :], 1, 0)
    later = pad(rows[1:, :margin], 0, 1)
    columns = jnp.concatenate([earlier, rows, later], axis=1)

    matrix = folding.toeplitz(kernel, fold).reshape(-1, fold * outputs)
    start = half * fold * inputs - margin
    y = columns @ matrix[start : start + columns.shape[1]]
    return y.reshape(len(x), outputs)


def _by_winograd(x: Signal, kernel: Kernel, stride: int, product: Product) -> Signal:
    """Convolves by Winograd's method. The kernel has `2 * stride + 1` taps."""
    _, inputs, outputs = kernel.shape
    padded = pad(x, stride, winograd.TILE * stride - stride)
    frames = padded.reshape(-1, stride * inputs)
    if stride == 1:
        return winograd.correlate(frames, kernel, product)
    # Over frames of `stride` samples, this is a convolution of two taps, and one tap more.
    length = len(x) // stride
    last_tap = product(frames[2 : length + 2, :inputs], kernel[-1])
    frame_taps = kernel[:-1].reshape(2, -1, outputs)
    return winograd.correlate(frames, frame_taps, product) + last_tap


def _convolve(x: Signal, kernel: Kernel, stride: int, dtype: Any) -> Signal:
    """Convolves in the form that is fastest for these shapes."""
    taps, inputs, outputs = kernel.shape
    product = functools.partial(matmul, dtype=dtype)
    if _suits_winograd(len(x) // stride, kernel) and taps == 2 * stride + 1:
        return _by_winograd(x, kernel, stride, product)
    fold = folding.factor(len(x), max(inputs, outputs), _FOLDED)
    if stride == 1 and fold > max(taps // 2, 1):
        return _folded(x, kernel, fold)
    if inputs < _WIDE and taps > 1:
        return _native(x, kernel, stride, dtype)
    return product(_unfold(x, taps, stride), kernel.reshape(-1, outputs))


def _convolve_backward(
    x: Signals, kernel: Kernel, g: Signals, stride: int, dtype: Any
) -> tuple[Signals, Kernel]:
    """Returns the gradients of x and of the kernel, given the gradient g of the output."""
    taps, inputs, outputs = kernel.shape
    length = x.shape[1]
    over_time = functools.partial(_transposed_by, dtype=dtype)
    columns, fold = jax.vjp(jax.vmap(lambda x: _unfold(x, taps, stride)), x)

    if stride == 1 and (length >= _LONG or inputs < _WIDE):
        flipped = _transpose(kernel)[::-1]
        x_gradient = _map_batch(lambda g: _convolve(g, flipped, stride, dtype), g)
    else:
        columns_gradient = _by_transposed(g, kernel.reshape(-1, outputs), dtype)
        (x_gradient,) = fold(columns_gradient)

    def winograd_gradient(x: Signal, g: Signal) -> Kernel:
        return winograd.gradient_of_taps(pad(x, 1, 3), g, taps, over_time)

    if taps == 3 and stride == 1 and _suits_winograd(length, kernel):
        kernel_gradient = _map_batch(winograd_gradient, x, g).sum(axis=0)
    else:
        kernel_gradient = over_time(columns, g).reshape(kernel.shape)
    return x_gradient, kernel_gradient.astype(kernel.dtype)


def _upsample(x: Signal, kernel: Kernel, factor: int, dtype: Any) -> Signal:
    _, inputs, outputs = kernel.shape
    length = len(x)
    product = functools.partial(matmul, dtype=dtype)
    if _suits_winograd(length, kernel):
        by_frame = kernel.reshape(2, factor, inputs, outputs)[::-1].swapaxes(1, 2)
        taps = stage(jnp.ravel, by_frame)  # Fused with its transform, this would be a scalar loop.
        padded = pad(x, 1, 2 * winograd.TILE - 1)
        frames = winograd.correlate(padded, taps.reshape(2, inputs, -1), product)
    else:
        # Each tap gets a product, since those are cheaper to reorder than the kernel is.
        copies = jnp.broadcast_to(x, (2 * factor, *x.shape))
        products = jax.vmap(product)(copies, kernel)
        by_frame = products.reshape(2, factor, length, -1).swapaxes(1, 2)
        current, previous = by_frame.reshape(2, length, -1)
        frames = pad(current, 0, 1) + pad(previous, 1, 0)
    start = (factor + 1) // 2
    return frames.reshape(-1, outputs)[start : start + factor * length]


def _upsample_backward(
    x: Signals, kernel: Kernel, g: Signals, factor: int, dtype: Any
) -> tuple[Signals, Kernel]:
    """Returns the gradients of x and of the kernel, given the gradient g of the output."""
    taps, inputs, outputs = kernel.shape
    padded = _map_batch(lambda g: pad(g, (factor + 1) // 2, factor // 2), g)
    frames = padded.reshape(len(x), -1, factor * outputs)
    # Each sample of x reaches two frames of the output.
    reached = jnp.concatenate([frames[:, :-1], frames[:, 1:]], axis=2)
    x_gradient = matmul(_rows(reached), _transpose(kernel).reshape(-1, inputs), dtype)
    kernel_gradient = _transposed_by(x, reached, dtype)
    kernel_gradient = kernel_gradient.reshape(inputs, taps, -1).swapaxes(0, 1)
    return x_gradient.reshape(x.shape), kernel_gradient.astype(kernel.dtype)


def _map_batch(function: Callable[..., Array], *batches: Array) -> Array:
    """Applies `jax.vmap`, except to a batch of one, where it would add needless transposes."""
    if len(batches[0]) == 1:
        return function(*(batch[0] for batch in batches))[None]
    return jax.vmap(function)(*batches)


def _rows(x: Float[Array, "*rows n"]) -> Float[Array, "row n"]:
    return x.reshape(-1, x.shape[-1])


def _transposed_by(a: Float[Array, "*k m"], b: Float[Array, "*k n"], dtype: Any) -> Array:
    """Returns a.T @ b, summed over all the leading axes."""
    rows = _rows(a)
    transposed = rows.T if dtype == jnp.float32 else _transpose(rows)
    return matmul(transposed, _rows(b), dtype)


def _by_transposed(a: Float[Array, "*m k"], b: Float[Array, "n k"], dtype: Any) -> Array:
    """Returns a @ b.T. For a short `a`, it is cheaper to transpose that and the result than `b`."""
    rows = _rows(a)
    if dtype == jnp.float32:
        product = matmul(rows, b.T, dtype)
    elif len(rows) >= _LONG:
        product = matmul(rows, _transpose(b), dtype)
    else:
        product = _transpose(matmul(b, _transpose(rows), dtype))
    return product.reshape(*a.shape[:-1], -1)


def _transpose(x: Float[Array, "*batch m n"]) -> Float[Array, "*batch n m"]:
    """Transposes the last two axes in memory.

    A product that did so itself would lose its bf16 kernel, and half its speed.
    """
    # The stage returns a flat array, or XLA would only relabel the axes.
    flat = stage(lambda x: x.mT.ravel(), x.astype(jnp.float32))
    return flat.reshape(x.mT.shape)


def _unfold(x: Signal, taps: int, stride: int) -> Float[Array, "output tap*in"]:
    """Returns a row for each output, of all the samples that it reads. This is im2col."""
    half = taps // 2
    rows = pad(x, half, half) if x.shape[1] >= _WIDE else jnp.pad(x, ((half, half), (0, 0)))
    return jnp.concatenate([rows[tap : tap + len(x) : stride] for tap in range(taps)], axis=1)


def _suits_winograd(length: int, kernel: Kernel) -> bool:
    """On a short signal, transforming the kernel costs more than the products saved."""
    shortest = _SHORT if kernel.size <= _CACHED else _LONG
    return length >= shortest and length % winograd.TILE == 0 and kernel.shape[1] >= _WIDE
