"""Matrix products and 1-D convolutions, in the form that each platform runs fastest.

Operands are rounded to `dtype`; results are float32. Accelerators get XLA's own convolution.
On a CPU that is well below the speed of a matrix product, so convolutions are recast as those.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from msdm_jax.networks import winograd

Signal = Float[Array, "time channel"]
Kernel = Float[Array, "tap in out"]

_WIDE = 64  # channels; narrower signals are bound by memory, not arithmetic


def matmul(x: Float[Array, "*rows in"], w: Float[Array, "in out"], dtype: Any) -> Array:
    if dtype == jnp.float32:
        return jnp.dot(x, w)
    if jax.default_backend() != "cpu":
        return jnp.dot(x.astype(dtype), w.astype(dtype)).astype(jnp.float32)
    rows = x.reshape(-1, x.shape[-1]).astype(jnp.float32)
    return _rounded_matmul(rows, w, dtype).reshape(*x.shape[:-1], -1)


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def _rounded_matmul(x: Array, w: Array, dtype: Any) -> Array:
    """A CPU is fast only with a float32 result, whose gradient JAX would compute in float32."""
    if min(*x.shape, *w.shape) < 16:  # XLA has no such kernel for thin matrices.
        dtype = jnp.float32
    return jnp.dot(x.astype(dtype), w.astype(dtype), preferred_element_type=jnp.float32)


def _forward(x: Array, w: Array, dtype: Any) -> tuple[Array, tuple[Array, Array]]:
    return _rounded_matmul(x, w, dtype), (x.astype(dtype), w)


def _backward(dtype: Any, operands: tuple[Array, Array], g: Array) -> tuple[Array, Array]:
    x, w = operands
    return _rounded_matmul(g, w.astype(dtype).T, dtype), _rounded_matmul(x.T, g, dtype).astype(
        w.dtype
    )


_rounded_matmul.defvjp(_forward, _backward)


def convolve(x: Signal, kernel: Kernel, stride: int, dtype: Any) -> Signal:
    """Cross-correlation with an odd number of taps, centred, as in PyTorch's Conv1d."""
    if len(kernel) == 1 and stride == 1:
        return matmul(x, kernel[0], dtype)
    return (_on_cpu if jax.default_backend() == "cpu" else _native)(x, kernel, stride, dtype)


def _native(x: Signal, kernel: Kernel, stride: int, dtype: Any) -> Signal:
    padding, layout = [(len(kernel) // 2, len(kernel) // 2)], ("NWC", "WIO", "NWC")
    operands = x[None].astype(dtype), kernel.astype(dtype)
    y = jax.lax.conv_general_dilated(*operands, (stride,), padding, dimension_numbers=layout)
    return y[0].astype(jnp.float32)


@functools.partial(jax.custom_vjp, nondiff_argnums=(2, 3))
def _on_cpu(x: Signal, kernel: Kernel, stride: int, dtype: Any) -> Signal:
    (taps, inputs, outputs), length = kernel.shape, len(x) // stride
    product = functools.partial(matmul, dtype=dtype)
    if _suits_winograd(length, inputs, 3 if stride == 1 else 2) and taps == 2 * stride + 1:
        frames = _pad(x, stride, winograd.TILE * stride - stride).reshape(-1, stride * inputs)
        if stride == 1:
            return winograd.correlate(frames, list(kernel), product)
        # Over frames of `stride` samples, this is a convolution of two taps, and one tap more.
        halves = list(kernel[:-1].reshape(2, -1, outputs))
        last = matmul(frames[2 : length + 2, :inputs], kernel[-1], dtype)
        return winograd.correlate(frames, halves, product) + last
    if inputs >= _WIDE and dtype == jnp.float32:
        return _native(x, kernel, stride, dtype)
    dtype = dtype if inputs >= _WIDE else jnp.float32
    return matmul(_unfold(x, taps, stride), kernel.reshape(-1, outputs), dtype)


def _on_cpu_backward(
    stride: int, dtype: Any, operands: tuple[Signal, Kernel], g: Signal
) -> tuple[Signal, Kernel]:
    """In the same fast forms. JAX's own gradient of them is a mass of slow strided padding."""
    (x, kernel), taps = operands, len(operands[1])

    def by_transposed(g: Array, w: Array) -> Array:
        return matmul(g, w.astype(dtype).T, dtype)  # Rounded first, or XLA would copy it.

    def over_time(x: Array, g: Array) -> Array:
        return matmul(x.T, g, dtype)

    if (taps, stride) == (3, 1) and _suits_winograd(len(x), x.shape[1], taps):
        of_x = winograd.correlate(_pad(g, 1, 3), list(kernel)[::-1], by_transposed)
        of_kernel = jnp.stack(winograd.gradient_of_taps(_pad(x, 1, 3), g, taps, over_time))
    else:
        columns, fold = jax.vjp(lambda x: _unfold(x, taps, stride), x)
        (of_x,) = fold(by_transposed(g, kernel.reshape(-1, g.shape[1])))
        of_kernel = over_time(columns, g).reshape(kernel.shape)
    return of_x, of_kernel.astype(kernel.dtype)


_on_cpu.defvjp(lambda x, kernel, *rest: (_on_cpu(x, kernel, *rest), (x, kernel)), _on_cpu_backward)


def _unfold(x: Signal, taps: int, stride: int) -> Float[Array, "output tap*in"]:
    half = taps // 2
    rows = _pad(x, half, half) if x.shape[1] >= _WIDE else jnp.pad(x, ((half, half), (0, 0)))
    return jnp.concatenate([rows[tap : tap + len(x) : stride] for tap in range(taps)], axis=1)


def upsample(x: Signal, kernel: Kernel, factor: int, dtype: Any) -> Signal:
    """PyTorch's transposed convolution with 2 * factor taps: two inputs make each output frame."""
    now, before = (
        kernel.reshape(2, factor, *kernel.shape[1:]).swapaxes(1, 2).reshape(2, x.shape[1], -1)
    )
    if _suits_winograd(len(x), x.shape[1], taps=2):
        frames = winograd.correlate(
            _pad(x, 1, 2 * winograd.TILE - 1), [before, now], functools.partial(matmul, dtype=dtype)
        )
    else:
        frames = _pad(matmul(x, now, dtype), 0, 1) + _pad(matmul(x, before, dtype), 1, 0)
    start = (factor + 1) // 2
    return frames.reshape(-1, kernel.shape[-1])[start : start + factor * len(x)]


def _suits_winograd(length: int, width: int, taps: int) -> bool:
    """On a short signal, transforming the kernel costs more than the products saved."""
    long = length >= (256 if taps == 3 else 1024) and length % winograd.TILE == 0
    return jax.default_backend() == "cpu" and long and width >= _WIDE


def _pad(x: Signal, before: int, after: int) -> Signal:
    """`jnp.pad` would be fused with the activation before it, into a slow scalar loop."""
    zeros = [jnp.zeros((rows, x.shape[1]), x.dtype) for rows in (before, after)]
    return jnp.concatenate([zeros[0], x, zeros[1]])
