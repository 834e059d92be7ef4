"""Ways to condition a prior on an observation.

A posterior is a denoiser that sees the observation. The paper's two are defined by their scores,
and Tweedie's formula D = x + sigma^2 * score converts between the two views.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, Int

from msdm_jax.diffusion.observation import INFINITE_SIGMA, Denoiser, Observation, Scalar, Stems

# (prior, observation, x, sigma) -> denoised stems. It may also have a method
# `finish(observation, x)`, which is applied once, to the final sample.
Posterior = Callable[[Denoiser, Observation, Stems, Scalar], Stems]
Row = Int[Array, ""] | int


class Conditioned(NamedTuple):
    """The `denoise(x, sigma)` that a step gets. Its parts are there for the step to use."""

    prior: Denoiser
    observation: Observation
    posterior: Posterior

    @classmethod
    def of(cls, prior: Any, observation: Observation, posterior: Posterior) -> "Conditioned":
        if observation.cues is not None:
            prior = prior.following(observation.cues)
        return cls(prior, observation, posterior)

    def __call__(self, x: Stems, sigma: Scalar) -> Stems:
        return self.posterior(self.prior, self.observation, x, sigma)

    def finish(self, x: Stems) -> Stems:
        x = self.observation.restore(x)
        return (
            self.posterior.finish(self.observation, x) if hasattr(self.posterior, "finish") else x
        )


def dirac_score(
    prior: Denoiser, observation: Observation, x: Stems, sigma: Scalar, constrained: Row = 0
) -> Stems:
    """MSDM Dirac: pin one stem to the mixture less the others, and take its score from theirs."""
    pinned = _pin(observation, x, constrained)
    return _dirac_score(observation, pinned, prior(pinned, sigma), sigma, constrained)


def gaussian_score(
    prior: Denoiser, observation: Observation, x: Stems, sigma: Scalar, gamma: Scalar | float = 0.75
) -> Stems:
    """MSDM Gaussian, of width gamma * sigma, with the sign and the 2 of the authors' code."""
    return _gaussian_score(observation, x, prior(x, sigma), sigma, gamma)


@jax.jit
def _dirac_score(
    observation: Observation, pinned: Stems, denoised: Stems, sigma: Scalar, constrained: Row
) -> Stems:
    score = (denoised - pinned) / sigma**2
    return score - observation.kind.summed * score[constrained]


@jax.jit
def _gaussian_score(
    observation: Observation, x: Stems, denoised: Stems, sigma: Scalar, gamma: Scalar | float
) -> Stems:
    return (denoised - x) / sigma**2 + observation.leftover(x) / (2 * (gamma * sigma) ** 2)


def _pin(observation: Observation, x: Stems, constrained: Row) -> Stems:
    return x + (jnp.arange(len(x))[:, None] == constrained) * observation.leftover(x)


@struct.dataclass
class Dirac:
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
class Gaussian:
    gamma: Scalar | float = 0.75

    def __call__(self, prior: Denoiser, observation: Observation, x: Stems, sigma: Scalar) -> Stems:
        return x + sigma**2 * gaussian_score(prior, observation, x, sigma, self.gamma)


@struct.dataclass
class Projected:
    """The prior's answer, with the leftover of the mixture shared equally."""

    def __call__(self, prior: Denoiser, observation: Observation, x: Stems, sigma: Scalar) -> Stems:
        return observation.project(prior(x, sigma))

    def finish(self, observation: Observation, x: Stems) -> Stems:
        return observation.project(x)


@struct.dataclass
class Learned(Projected):
    """Ask an observation-aware denoiser, which needs no approximate likelihood."""

    def __call__(self, prior: Denoiser, observation: Observation, x: Stems, sigma: Scalar) -> Stems:
        x = observation.project(jnp.where(sigma < INFINITE_SIGMA, x, 0))
        return prior(x, sigma, observation.kind)


@struct.dataclass
class Prior(Projected):
    """Leave the conditioning to the step, and project only the final sample."""

    def __call__(self, prior: Denoiser, observation: Observation, x: Stems, sigma: Scalar) -> Stems:
        return prior(x, sigma)


POSTERIORS: dict[str, Posterior] = {
    "dirac": Dirac(),
    "gaussian": Gaussian(),
    "projected": Projected(),
    "learned": Learned(),
    "prior": Prior(),
}
