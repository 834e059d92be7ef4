"""Matrix products and 1-D convolutions, in the form that each platform runs fastest.

Operands are rounded to `dtype`; results are float32. Accelerators get XLA's own convolution.
On a CPU that is well below the speed of a matrix product, so convolutions are recast as those.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Signal = Float[Array, "time channel"]
Kernel = Float[Array, "tap in out"]

_TILE = 4  # outputs that Winograd's method computes together
_POINTS = (0, 1, -1, 2, -2)  # where it evaluates its polynomials, and at infinity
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
    return _rounded_matmul(g, w.T, dtype), _rounded_matmul(x.T, g, dtype).astype(w.dtype)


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
    if _suits_winograd(length, inputs, 3 if stride == 1 else 2) and taps == 2 * stride + 1:
        frames = _pad(x, stride, _TILE * stride - stride).reshape(-1, stride * inputs)
        if stride == 1:
            return _winograd(frames, list(kernel), length, dtype)
        # Over frames of `stride` samples, this is a convolution of two taps, and one tap more.
        halves = list(kernel[:-1].reshape(2, -1, outputs))
        last = matmul(frames[2 : length + 2, :inputs], kernel[-1], dtype)
        return _winograd(frames, halves, length, dtype) + last
    if inputs >= _WIDE and dtype == jnp.float32:
        return _native(x, kernel, stride, dtype)
    product = dtype if inputs >= _WIDE else jnp.float32
    return matmul(_unfold(x, taps, stride), kernel.reshape(-1, outputs), product)


def _on_cpu_backward(
    stride: int, dtype: Any, operands: tuple[Signal, Kernel], g: Signal
) -> tuple[Signal, Kernel]:
    """In the same fast forms. JAX's own gradient of them is a mass of slow strided padding."""
    x, kernel = operands
    columns, fold = jax.vjp(lambda x: _unfold(x, len(kernel), stride), x)
    of_kernel = matmul(columns.T, g, dtype).reshape(kernel.shape).astype(kernel.dtype)
    if stride == 1:
        return _on_cpu(g, kernel[::-1].swapaxes(1, 2), 1, dtype), of_kernel
    return fold(matmul(g, kernel.reshape(-1, g.shape[1]).T, dtype))[0], of_kernel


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
    if _suits_winograd(*x.shape, taps=2):
        frames = _winograd(_pad(x, 1, 2 * _TILE - 1), [before, now], len(x) + _TILE, dtype)
    else:
        frames = _pad(matmul(x, now, dtype), 0, 1) + _pad(matmul(x, before, dtype), 1, 0)
    start = (factor + 1) // 2
    return frames.reshape(-1, kernel.shape[-1])[start : start + factor * len(x)]


def _suits_winograd(length: int, width: int, taps: int) -> bool:
    """On a short signal, transforming the kernel costs more than the products saved."""
    long = length >= (256 if taps == 3 else 1024) and length % _TILE == 0
    return jax.default_backend() == "cpu" and long and width >= _WIDE


def _winograd(x: Signal, taps: list[Array], length: int, dtype: Any) -> Signal:
    """y[t] = sum of x[t + i] @ taps[i], for t under `length`; x is one tile longer than that.

    Winograd's minimal filtering (see Lavin and Gray 2016) gets 4 outputs from 6 matrix products
    where 3 taps would need 12, and from 5 where 2 taps would need 8.
    """
    size = _TILE + len(taps) - 1

    def powers(count: int) -> np.ndarray:
        return np.vstack(
            [np.vander(_POINTS[: size - 1], count, increasing=True), np.eye(count)[-1]]
        )

    tiles = x.reshape(-1, _TILE, x.shape[1])
    samples = [tiles[i // _TILE :][: length // _TILE, i % _TILE] for i in range(size)]
    products = [
        matmul(_combine(of_samples, samples), _combine(of_taps, taps), dtype)
        for of_samples, of_taps in zip(
            np.linalg.inv(powers(size)).T, powers(len(taps)), strict=True
        )
    ]
    return jnp.stack([_combine(row, products) for row in powers(_TILE).T], axis=1).reshape(
        length, -1
    )


def _combine(weights: np.ndarray, terms: list[Array]) -> Array:
    pairs = zip(weights.round(12).tolist(), terms, strict=True)
    return functools.reduce(jnp.add, [w * term.astype(jnp.float32) for w, term in pairs if w])


def _pad(x: Signal, before: int, after: int) -> Signal:
    """`jnp.pad` would be fused with the activation before it, into a slow scalar loop."""
    zeros = [jnp.zeros((rows, x.shape[1]), x.dtype) for rows in (before, after)]
    return jnp.concatenate([zeros[0], x, zeros[1]])
