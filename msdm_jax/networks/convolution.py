"""Matrix products and 1-D convolutions, in the form that each platform runs fastest."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Signal = Float[Array, "time channel"]
Kernel = Float[Array, "tap in out"]


def matmul(x: Float[Array, "*rows in"], w: Float[Array, "in out"], dtype: Any) -> Array:
    return jnp.dot(x.astype(dtype), w.astype(dtype), preferred_element_type=jnp.float32)


def convolve(x: Signal, kernel: Kernel, stride: int, dtype: Any) -> Signal:
    pad = len(kernel) // 2
    return jax.lax.conv_general_dilated(x[None].astype(dtype), kernel.astype(dtype), (stride,), [(pad, pad)], dimension_numbers=("NWC", "WIO", "NWC"))[0].astype(jnp.float32)


def upsample(x: Signal, kernel: Kernel, factor: int, dtype: Any) -> Signal:
    """PyTorch's transposed convolution with 2 * factor taps: each input adds to two frames."""
    weights = kernel.transpose(1, 0, 2).reshape(x.shape[-1], -1)
    first, second = jnp.split(matmul(x, weights, dtype), 2, axis=-1)
    frames = jnp.pad(first, ((0, 1), (0, 0))) + jnp.pad(second, ((1, 0), (0, 0)))
    start = (factor + 1) // 2
    return frames.reshape(-1, kernel.shape[-1])[start : start + factor * len(x)]
