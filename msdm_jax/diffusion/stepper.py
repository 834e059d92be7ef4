"""The one kind of step that the loop takes."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from msdm_jax.diffusion.observation import Key, Scalar, Stems
from msdm_jax.diffusion.posterior import Guided, Traits


class Level(NamedTuple):
    """One turn of the loop. A plan is a `Level` of NumPy arrays, with an entry for each turn."""

    sigma: Any
    next: Any  # 0 at the last
    flags: tuple[Any, ...] = ()  # booleans of the stepper's own, for turns that differ


class Point(NamedTuple):
    """A place on the sampler's path, and the posterior denoiser's answer there."""

    x: Stems
    sigma: Scalar
    denoised: Stems


class Move(NamedTuple):
    """What a `Stepper` returns."""

    x: Stems  # at the next level
    denoised: Stems  # the estimate of the clean stems; the last level's is the sample
    memory: PyTree = None  # what the next turn gets, with the shapes that `start` gave it


class Stepper:
    """A rule for one turn of the loop. Subclass it as a `flax.struct.dataclass`."""

    traits: ClassVar[Traits] = Traits(conditions=True)

    def plan(self, sigmas: Float[np.ndarray, " level"]) -> Level:
        """Returns the turns to take, given the sampler's levels and a final 0."""
        return Level(sigmas[:-1], sigmas[1:])

    def start(self, key: Key, denoise: Guided, noise: Stems, sigma: Scalar) -> tuple[Stems, Any]:
        """Returns the first x and the first memory, given noise of the first level."""
        return noise, None

    def __call__(self, key: Key, denoise: Guided, x: Stems, memory: Any, level: Level) -> Move:
        """Moves x from `level.sigma` to `level.next`."""
        raise NotImplementedError


def when(condition: Any, then: Callable[[], Any], otherwise: Callable[[], Any]) -> Any:
    """`lax.cond`, for a choice by a level's flags or by whether it is the last.

    With this, the passes of each level are counted by the branch that it takes.
    """
    if isinstance(condition, bool | np.bool_):
        return then() if condition else otherwise()
    return jax.lax.cond(condition, then, otherwise)
