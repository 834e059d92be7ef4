"""Every form of step and posterior that a `Sampler` takes, turned into the one the loop takes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import PRNGKeyArray, PyTree

from msdm_jax.diffusion.observation import Denoiser, Observed, Scalar, Stems
from msdm_jax.diffusion.posterior import Conditioned, Guide, Posterior
from msdm_jax.diffusion.stepper import Level, Move, Stepper, when
from msdm_jax.diffusion.steps import Point, Step
from msdm_jax.diffusion.traits import Traits


class Method(NamedTuple):
    """All that the loop needs of a sampler, but for its levels."""

    step: Stepper
    posterior: Guide
    alpha: np.float32  # min(S_churn / I, sqrt(2) - 1)
    corrections: np.int32  # R
    imputes: bool
    temperature: np.float32  # 1 in the paper


def as_stepper(step: Any) -> Stepper:
    if isinstance(step, Stepper):
        return step
    return _Remembering(step) if hasattr(step, "start") else _Function(step)


def as_guide(posterior: Any) -> Guide:
    return posterior if hasattr(posterior, "finish") else _Unfinished(posterior)


def traits_of(part: object) -> Traits:
    """Those of a step or a posterior. One that needs only an aware prior may say `aware = True`."""
    return getattr(part, "traits", Traits(aware=getattr(part, "aware", False)))


@struct.dataclass
class _Function(Stepper):
    """A function of `(key, denoise, now, before, sigma)`. The step to 0 is not its to take."""

    rule: Step

    def start(
        self, key: PRNGKeyArray, denoise: Conditioned, noise: Stems, sigma: Scalar
    ) -> tuple[Stems, tuple[Point, Point]]:
        nowhere = Point(noise, jnp.full((), jnp.inf, noise.dtype), jnp.zeros_like(noise))
        return noise, (nowhere, nowhere)

    def __call__(
        self, key: PRNGKeyArray, denoise: Conditioned, x: Stems, memory: PyTree, level: Level
    ) -> Move:
        now, (before, latest) = Point(x, level.sigma, denoise(x, level.sigma)), memory
        # A correction stays at its level, and so keeps its `before`.
        before = jax.tree.map(
            lambda old, new: jnp.where(now.sigma == latest.sigma, old, new), before, latest
        )
        x = when(
            level.next > 0,
            lambda: self.rule(key, denoise, now, before, jnp.asarray(level.next)),
            lambda: now.denoised,
        )
        return Move(x, now.denoised, (before, now))


@struct.dataclass
class _Remembering(Stepper):
    """An object with `start` and `finish`, as `steps` describes it."""

    rule: Any

    def start(
        self, key: PRNGKeyArray, denoise: Conditioned, noise: Stems, sigma: Scalar
    ) -> tuple[Stems, PyTree]:
        return self.rule.start(denoise.observation, noise, sigma)

    def __call__(
        self, key: PRNGKeyArray, denoise: Conditioned, x: Stems, memory: PyTree, level: Level
    ) -> Move:
        now = Point(x, level.sigma, denoise(x, level.sigma))
        x, memory = when(
            level.next > 0,
            lambda: tuple(self.rule(key, denoise, now, memory, jnp.asarray(level.next))),
            lambda: (self.rule.finish(now, memory), memory),
        )
        return Move(x, jnp.where(level.next > 0, now.denoised, x), memory)


@struct.dataclass
class _Unfinished(Guide):
    posterior: Posterior

    def __call__(self, prior: Denoiser, observation: Observed, x: Stems, sigma: Scalar) -> Stems:
        return self.posterior(prior, observation, x, sigma)
