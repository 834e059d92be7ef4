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
    array: Array
    axes: tuple[int, ...] = struct.field(pytree_node=False)  # the kernel's, in the array's order


def for_cudnn(weights: PyTree, precision: str) -> PyTree:
    """Of a wave U-Net. XLA gives cuDNN channels last in bf16, and time last in float32."""

    def reorder(w: Array) -> Array | Reordered:
        # Only upsampling has an even number of taps, and it rearranges its kernel anyway.
        if w.ndim != 3 or len(w) == 1 or len(w) % 2 == 0:
            return w
        axes = (2, 1, 0) if precision == "float32" else (2, 0, 1)
        return Reordered(w.transpose(axes), axes)

    return jax.tree.map(reorder, weights)


def as_stored(weights: PyTree) -> PyTree:
    """In a program for a GPU this moves nothing, since the convolution would only undo it."""

    def restore(w: Any) -> Array:
        return w.array.transpose(*np.argsort(w.axes)) if isinstance(w, Reordered) else w

    return jax.tree.map(restore, weights, is_leaf=lambda w: isinstance(w, Reordered))
