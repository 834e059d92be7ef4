"""Ways to condition a prior on an observation.

A posterior is a denoiser that sees the observation. The paper's two are defined by their scores,
and Tweedie's formula D = x + sigma^2 * score converts between the two views.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Int

from msdm_jax.diffusion.measurement import Observed
from msdm_jax.diffusion.observation import INFINITE_SIGMA, Denoiser, Observation, Scalar, Stems

# (prior, observation, x, sigma) -> denoised stems
Posterior = Callable[[Denoiser, Any, Stems, Scalar], Stems]
Row = Int[Array, ""] | int


class Traits(NamedTuple):
    """What a posterior or a step needs, and asks of the loop. The defaults ask for nothing."""

    linear: bool = False  # it needs a linear operator
    noiseless: bool = False  # it needs y to be exact
    stemwise: bool = False  # it needs an `Observation`
    aware: bool = False  # it passes a `kind` to the prior
    gives_mean: bool = False  # a single step from infinite noise gives the posterior mean
    conditions: bool = False  # it conditions on known samples itself, so the loop must not impute
    own_noise: bool = False  # it cannot take the loop's churn or corrections


class Guide:
    """A posterior that can also finish the sample. This one leaves the prior's answer alone."""

    traits: ClassVar[Traits] = Traits()

    def __call__(self, prior: Denoiser, observation: Any, x: Stems, sigma: Scalar) -> Stems:
        return prior(x, sigma)

    def finish(self, observation: Any, x: Stems) -> Stems:
        return x


class Guided(NamedTuple):
    """The `denoise(x, sigma)` that a step gets. Its parts are there for the step to use."""

    prior: Denoiser
    observation: Observed
    posterior: Posterior

    def __call__(self, x: Stems, sigma: Scalar) -> Stems:
        return self.posterior(self.prior, self.observation, x, sigma)

    def finish(self, x: Stems) -> Stems:
        guide = self.posterior if isinstance(self.posterior, Guide) else Guide()
        return guide.finish(self.observation, self.observation.restore(x))


def dirac_score(
    prior: Denoiser, observation: Observation, x: Stems, sigma: Scalar, constrained: Row = 0
) -> Stems:
    """MSDM Dirac: pins one stem to the mixture less the others, and takes its score from theirs."""
    z = _pin(observation, x, constrained)  # Algorithm 1, line 8
    score = (prior(z, sigma) - z) / sigma**2
    return score - observation.kind.summed * score[constrained]  # 9 to 12


def gaussian_score(
    prior: Denoiser, observation: Observed, x: Stems, sigma: Scalar, gamma: Scalar | float = 0.75
) -> Stems:
    """MSDM Gaussian, of width gamma * sigma, with the sign and the 2 of the authors' code."""
    variance = 2 * (gamma * sigma) ** 2 + observation.noise**2
    return (prior(x, sigma) - x) / sigma**2 + observation.leftover(x) / variance


def _pin(observation: Observation, x: Stems, constrained: Row) -> Stems:
    return x + (jnp.arange(len(x))[:, None] == constrained) * observation.leftover(x)


@struct.dataclass
class Dirac(Guide):
    traits = Traits(stemwise=True)
    preferred: Any  # the row to pin, unless it is given; then the first that is not

    def __call__(self, prior: Denoiser, observation: Observation, x: Stems, sigma: Scalar) -> Stems:
        score = dirac_score(prior, observation, x, sigma, self._constrained(observation))
        return self.finish(observation, x) + sigma**2 * score

    def finish(self, observation: Observation, x: Stems) -> Stems:
        return _pin(observation, x, self._constrained(observation))  # 14

    def _constrained(self, observation: Observation) -> Row:
        free = ~observation.kind.given
        return jnp.argmax(free * (1 + (jnp.arange(len(free)) == self.preferred)))


@struct.dataclass
class Gaussian(Guide):
    traits = Traits(linear=True)
    gamma: float

    def __call__(self, prior: Denoiser, observation: Observed, x: Stems, sigma: Scalar) -> Stems:
        return x + sigma**2 * gaussian_score(prior, observation, x, sigma, self.gamma)


@struct.dataclass
class Prior(Guide):
    """Leaves the conditioning to the step. The final sample is projected, if y is exact."""

    def finish(self, observation: Observed, x: Stems) -> Stems:
        return observation.project(x) if observation.linear and not observation.noisy else x


@struct.dataclass
class Projected(Prior):
    """Gives the nearest stems to the prior's answer that agree with the observation."""

    traits = Traits(linear=True, noiseless=True)

    def __call__(self, prior: Denoiser, observation: Observed, x: Stems, sigma: Scalar) -> Stems:
        return observation.project(prior(x, sigma))


@struct.dataclass
class Learned(Prior):
    """Asks an observation-aware denoiser, which can be told only what `kind` describes."""

    traits = Traits(stemwise=True, aware=True, gives_mean=True)

    def __call__(self, prior: Denoiser, observation: Observation, x: Stems, sigma: Scalar) -> Stems:
        told = observation._replace(context=0, known=None)
        return prior(told.project(jnp.where(sigma < INFINITE_SIGMA, x, 0)), sigma, told.kind)


def named_posteriors(pinned: int = -1, gamma: float = 0.75) -> dict[str, Guide]:
    papers = {"dirac": Dirac(np.int32(pinned)), "gaussian": Gaussian(float(gamma))}
    return papers | {"projected": Projected(), "learned": Learned(), "prior": Prior()}
