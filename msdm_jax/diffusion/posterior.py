"""Ways to condition a prior on an observation.

A posterior is a denoiser that sees the observation. The paper's two are defined by their scores,
and Tweedie's formula D = x + sigma^2 * score converts between the two views.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, Int

from msdm_jax.diffusion.observation import (
    INFINITE_SIGMA,
    Denoiser,
    Observation,
    Observed,
    Scalar,
    Stems,
)
from msdm_jax.diffusion.traits import Traits

# (prior, observation, x, sigma) -> denoised stems. It may also have what a `Guide` has.
Posterior = Callable[[Denoiser, Any, Stems, Scalar], Stems]
Row = Int[Array, ""] | int


class Guide:
    """A posterior as the loop takes it. As it stands here, it leaves the prior's answer alone."""

    traits: ClassVar[Traits] = Traits()

    def __call__(self, prior: Denoiser, observation: Any, x: Stems, sigma: Scalar) -> Stems:
        return prior(x, sigma)

    def finish(self, observation: Any, x: Stems) -> Stems:
        """Applied once, to the final sample."""
        return x


class Conditioned(NamedTuple):
    """The `denoise(x, sigma)` that a step gets. Its parts are there for the step to use."""

    prior: Denoiser
    observation: Observed
    posterior: Guide

    @classmethod
    def of(cls, prior: Any, observation: Observed, posterior: Guide) -> "Conditioned":
        if observation.hints is not None:
            prior = prior.following(observation.hints)
        return cls(prior, observation, posterior)

    def __call__(self, x: Stems, sigma: Scalar) -> Stems:
        return self.posterior(self.prior, self.observation, x, sigma)

    def finish(self, x: Stems) -> Stems:
        return self.posterior.finish(self.observation, self.observation.restore(x))


def dirac_score(
    prior: Denoiser, observation: Observation, x: Stems, sigma: Scalar, constrained: Row = 0
) -> Stems:
    """MSDM Dirac: pin one stem to the mixture less the others, and take its score from theirs."""
    pinned = _pin(observation, x, constrained)
    return _dirac_score(observation, pinned, prior(pinned, sigma), sigma, constrained)


def gaussian_score(
    prior: Denoiser, observation: Observed, x: Stems, sigma: Scalar, gamma: Scalar | float = 0.75
) -> Stems:
    """MSDM Gaussian, of width gamma * sigma, with the sign and the 2 of the authors' code."""
    variance = 2 * (gamma * sigma) ** 2 + observation.noise**2
    return (prior(x, sigma) - x) / sigma**2 + observation.leftover(x) / variance


@jax.jit
def _dirac_score(
    observation: Observation, pinned: Stems, denoised: Stems, sigma: Scalar, constrained: Row
) -> Stems:
    score = (denoised - pinned) / sigma**2
    return score - observation.kind.summed * score[constrained]


def _pin(observation: Observation, x: Stems, constrained: Row) -> Stems:
    return x + (jnp.arange(len(x))[:, None] == constrained) * observation.leftover(x)


@struct.dataclass
class Dirac(Guide):
    """Lines 8 to 12 of Algorithm 1, and with `finish`, line 14."""

    traits = Traits(stemwise=True)
    preferred: Row = -1  # the stem to pin, unless it is given; then the first that is not

    def __call__(self, prior: Denoiser, observation: Observation, x: Stems, sigma: Scalar) -> Stems:
        x, constrained = self.finish(observation, x), self._constrained(observation)
        return x + sigma**2 * _dirac_score(observation, x, prior(x, sigma), sigma, constrained)

    def finish(self, observation: Observation, x: Stems) -> Stems:
        return _pin(observation, x, self._constrained(observation))

    def _constrained(self, observation: Observation) -> Row:
        free = ~observation.kind.given
        return jnp.argmax(free * (1 + (jnp.arange(len(free)) == self.preferred)))


@struct.dataclass
class Gaussian(Guide):
    traits = Traits(linear=True)
    gamma: Scalar | float = 0.75

    def __call__(self, prior: Denoiser, observation: Observed, x: Stems, sigma: Scalar) -> Stems:
        return x + sigma**2 * gaussian_score(prior, observation, x, sigma, self.gamma)


@struct.dataclass
class Projected(Guide):
    """The nearest stems to the prior's answer that agree with the observation."""

    traits = Traits(linear=True, noiseless=True)

    def __call__(self, prior: Denoiser, observation: Any, x: Stems, sigma: Scalar) -> Stems:
        return observation.project(prior(x, sigma))

    def finish(self, observation: Observed, x: Stems) -> Stems:
        return observation.project(x)


@struct.dataclass
class Learned(Projected):
    """Ask an observation-aware denoiser, which needs no approximate likelihood."""

    traits = Traits(stemwise=True, aware=True, gives_mean=True)

    def __call__(self, prior: Denoiser, observation: Observation, x: Stems, sigma: Scalar) -> Stems:
        x = observation.whole_stems().project(jnp.where(sigma < INFINITE_SIGMA, x, 0))
        return prior(x, sigma, observation.kind)


@struct.dataclass
class Prior(Guide):
    """Leave the conditioning to the step. The final sample is projected, if y is exact."""

    def finish(self, observation: Observed, x: Stems) -> Stems:
        return observation.project(x) if observation.linear and not observation.noisy else x


POSTERIORS: dict[str, Guide] = {
    "dirac": Dirac(),
    "gaussian": Gaussian(),
    "projected": Projected(),
    "learned": Learned(),
    "prior": Prior(),
}
