"""Ways to keep XLA's CPU compiler from mixing one part of a computation with the rest."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, PyTree

T = TypeVar("T")


def stage(function: Callable[..., T], *arrays: PyTree[Array]) -> T:
    """Returns `function(*arrays)`, computed as a stage that XLA fuses with nothing else.

    The stage begins only when all its arrays are in memory. Otherwise XLA first does whatever
    depends on weights alone, and holds all those results at once. It also repeats a cheap step
    inside each loop that reads it. An `optimization_barrier` prevents neither, since XLA drops it
    before it decides.
    """
    with set_xla_metadata(inlineable="false"):
        return _call(function, *arrays)


@functools.partial(jax.jit, static_argnums=0, inline=True)
def stage_on_cpu(function: Callable[..., T], *arrays: PyTree[Array]) -> T:
    """Returns `function(*arrays)`, as a stage on a CPU. An accelerator may fuse it as it likes."""
    return jax.lax.platform_dependent(
        *arrays, cpu=functools.partial(stage, function), default=function
    )


@functools.partial(jax.jit, static_argnums=0)
def _call(function: Callable[..., T], *arrays: PyTree[Array]) -> T:
    """Undoes the mark, which would also make a stage of each inner `jit`, such as `silu`."""
    with set_xla_metadata(inlineable="true"):
        return function(*arrays)


def pad(x: Array, before: int, after: int, axis: int = 0) -> Array:
    """Pads an axis with zeros. `jnp.pad` would be fused, into a slow scalar loop."""

    def zeros(count: int) -> Array:
        return jnp.zeros((*x.shape[:axis], count, *x.shape[axis + 1 :]), x.dtype)

    return jnp.concatenate([zeros(before), x, zeros(after)], axis)
