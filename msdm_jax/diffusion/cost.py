"""How often a computation runs its prior, read from the traced program."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from msdm_jax.diffusion.observation import Denoiser, Scalar, Stems

Counts = Int[np.ndarray, "2"]  # of the prior itself, and of products with its Jacobian

_SCOPE = "counted_prior"


def count(computation: Callable[[Denoiser], object]) -> Counts:
    """A loop of unknown length counts once, and a choice as its dearest branch."""
    return _count(jax.make_jaxpr(lambda: computation(_stand_in))())


def _stand_in(x: Stems, sigma: Scalar, kind: object = None) -> Stems:
    with jax.named_scope(_SCOPE):
        return jnp.sin(x)  # Either mode of differentiation makes this one multiplication.


def _count(program: Any) -> Counts:
    total = np.zeros(2, int)
    for equation in program.eqns:
        if _SCOPE in str(equation.source_info.name_stack):
            total += [equation.primitive.name == name for name in ("sin", "mul")]
        inner = [_count(p) for p in jax.tree.leaves(equation.params) if hasattr(p, "eqns")]
        if inner:
            total += equation.params.get("length", 1) * np.max(inner, axis=0)
    return total
