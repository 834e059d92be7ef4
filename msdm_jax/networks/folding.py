"""Folding a narrow signal, so that several samples make one row of channels.

A row of a few channels fills neither a CPU's vector registers nor a GPU's tensor cores.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Kernel = Float[Array, "tap in out"]


def factor(length: int, channels: int, width: int) -> int:
    """Returns how many samples to fold into a row of up to `width`. It divides the length."""
    return math.gcd(max(width // channels, 1), length)


def toeplitz(kernel: Kernel, fold: int) -> Kernel:
    """Returns the kernel for a signal that has `fold` samples in each row of channels."""
    taps, inputs, outputs = kernel.shape
    centre = taps // 2
    row, source, target, tap = np.ogrid[:taps, :fold, :fold, :taps]
    reads = (row - centre) * fold + source == target + tap - centre
    blocks = jnp.einsum("rstk,kio->rsito", reads.astype(kernel.dtype), kernel, precision="highest")
    return blocks.reshape(taps, fold * inputs, fold * outputs)
