"""Convolution kernels, kept in the order that cuDNN reads them in.

A checkpoint's kernel is [tap, in, out]. Left so, a GPU would transpose it in every evaluation.
"""

from typing import Any

import jax
import numpy as np
from flax import struct
from jaxtyping import Array, PyTree


@struct.dataclass
class Reordered:
    """A transposed kernel. `axes` lists the stored kernel's axes, in the order of `array`."""

    array: Array
    axes: tuple[int, ...] = struct.field(pytree_node=False)


def for_cudnn(weights: PyTree, precision: str) -> PyTree:
    """Returns a wave U-Net's weights, with its kernels in cuDNN's order.

    XLA gives cuDNN channels last in bf16, and time last in float32.
    """
    axes = (2, 1, 0) if precision == "float32" else (2, 0, 1)

    def reorder(weight: Array) -> Array | Reordered:
        if weight.ndim != 3:
            return weight
        taps = len(weight)
        # Only upsampling has an even number of taps, and it rearranges its kernel anyway.
        if taps == 1 or taps % 2 == 0:
            return weight
        return Reordered(weight.transpose(axes), axes)

    return jax.tree.map(reorder, weights)


def as_stored(weights: PyTree) -> PyTree:
    """Returns the weights in a checkpoint's order, which undoes `for_cudnn`.

    In a program for a GPU this moves no data, since the convolution's transpose cancels it.
    """

    def restore(weight: Any) -> Array:
        if isinstance(weight, Reordered):
            return weight.array.transpose(*np.argsort(weight.axes))
        return weight

    return jax.tree.map(restore, weights, is_leaf=lambda weight: isinstance(weight, Reordered))
