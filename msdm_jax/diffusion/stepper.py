"""The one kind of step that the loop takes."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from msdm_jax.diffusion.observation import Key, Scalar, Stems
from msdm_jax.diffusion.posterior import Guided, Traits


class Level(NamedTuple):
    """One step of the schedule. A whole schedule is a `Level` of arrays, with an entry for each.

    Args:
        sigma: The noise level that the step starts from.
        next: The noise level that it ends at. The last is 0.
        flags: Any booleans that the stepper's `plan` adds, for steps that differ from the rest.
    """

    sigma: Any
    next: Any
    flags: tuple[Any, ...] = ()


class Point(NamedTuple):
    """A place on the sampler's path.

    Args:
        x: The noisy stems, as [stem, time].
        sigma: Their noise level.
        denoised: The posterior denoiser's answer there, as [stem, time].
    """

    x: Stems
    sigma: Scalar
    denoised: Stems


class Move(NamedTuple):
    """What a `Stepper` returns.

    Args:
        x: The noisy stems at the next level, as [stem, time].
        denoised: The estimate of the clean stems, as [stem, time]. The last one is the sample.
        memory: Any pytree for the next step, with the shapes and types that `start` gave it.

    Example:
        denoised = denoise(x, level.sigma)
        Move(denoised + level.next / level.sigma * (x - denoised), denoised)
    """

    x: Stems
    denoised: Stems
    memory: PyTree = None


class Stepper:
    """The base of a step that has a memory, a start or a schedule of its own.

    Subclass it as a `flax.struct.dataclass`, whose fields are the method's settings. Write
    `__call__`, and perhaps `start` and `plan`. Then pass it as a `Sampler`'s `step`.

    Attributes:
        traits: What the step needs, and asks of the loop. By default it is taken to condition on
            the known samples itself, so the loop does not impute them.

    Example:
        @flax.struct.dataclass
        class Renoise(Stepper):
            def __call__(self, key, denoise, x, memory, level):
                denoised = denoise(x, level.sigma)
                noise = jax.random.normal(key, x.shape)
                return Move(denoised + level.next * noise, denoised)

        sampler = Sampler(step=Renoise(), posterior="projected", churn=0, corrections=0)
    """

    traits: ClassVar[Traits] = Traits(conditions=True)

    def plan(self, sigmas: Float[np.ndarray, " level"]) -> Level:
        """Returns the schedule, as a `Level` of NumPy arrays. By default it takes each level once.

        Args:
            sigmas: The sampler's noise levels from high to low, and a final 0.
        """
        return Level(sigmas[:-1], sigmas[1:])

    def start(self, key: Key, denoise: Guided, noise: Stems, sigma: Scalar) -> tuple[Stems, Any]:
        """Returns the first x and the first memory. By default they are the noise and None.

        Args:
            key: A random key for the start alone.
            denoise: As for `__call__`.
            noise: Gaussian noise of the first level, as [stem, time].
            sigma: The first noise level.
        """
        return noise, None

    def __call__(self, key: Key, denoise: Guided, x: Stems, memory: Any, level: Level) -> Move:
        """Moves x from `level.sigma` to `level.next`, and returns a `Move`.

        Args:
            key: A new random key for each step.
            denoise: The posterior denoiser, `denoise(x, sigma)`. It also has the `prior` and the
                `observation` as attributes.
            x: The noisy stems, as [stem, time].
            memory: What `start` or the previous step returned.
            level: This step's entry of the schedule.
        """
        raise NotImplementedError


def when(condition: Any, then: Callable[[], Any], otherwise: Callable[[], Any]) -> Any:
    """Returns `then()` if the condition holds, and else `otherwise()`, as `lax.cond` does.

    Use it for a choice by a level's flags, or by whether the level is the last. Then the passes of
    each level are counted by the branch that it takes.
    """
    if isinstance(condition, bool | np.bool_):
        return then() if condition else otherwise()
    return jax.lax.cond(condition, then, otherwise)
