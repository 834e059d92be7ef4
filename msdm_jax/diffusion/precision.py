"""Keeps JAX's 64-bit mode, which other code in a program may need, from changing our results."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


def single_precision(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Makes a function compute as it does without JAX's 64-bit mode.

    In that mode, a key draws other noise, and NumPy's constants turn activations into float64.
    """

    @functools.wraps(function)
    def wrapped(*arguments: Any, **keywords: Any) -> Result:
        if not jax.enable_x64.value:
            return function(*arguments, **keywords)
        with jax.enable_x64(False):
            arguments, keywords = jax.tree.map(_narrow, (arguments, keywords))
            return function(*arguments, **keywords)

    return wrapped


def _narrow(leaf: Any) -> Any:
    """Returns a 64-bit array of JAX's in 32 bits. JAX does this itself for NumPy's arrays."""
    if not isinstance(leaf, jax.Array):
        return leaf
    dtype = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
    return leaf if dtype == leaf.dtype else jax.lax.convert_element_type(leaf, dtype)
