"""Ways to condition a prior on an observation.

A posterior is a denoiser that sees the observation. The paper's two are defined by their scores,
and Tweedie's formula D = x + sigma^2 * score converts between the two views.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Int

from msdm_jax.diffusion.measurement import Observed
from msdm_jax.diffusion.observation import INFINITE_SIGMA, Denoiser, Observation, Scalar, Stems
from msdm_jax.errors import MsdmError

# (prior, observation, x, sigma) -> denoised stems
Posterior = Callable[[Denoiser, Any, Stems, Scalar], Stems]
Row = Int[Array, ""] | int


class Traits(NamedTuple):
    """What a posterior or a step needs, and asks of the loop. The defaults ask for nothing.

    Set it as the class attribute `traits`. A sampler then refuses what the method cannot run on.

    Args:
        linear: It needs a linear operator.
        noiseless: It needs y to be exact.
        stemwise: It needs an `Observation`, and cannot take a `Measurement`.
        aware: It passes a `kind` to the prior, which must be observation-aware.
        gives_mean: A single step from infinite noise gives the posterior mean.
        conditions: It conditions on known samples itself, so the loop must not impute them.
        own_noise: It adds noise itself, and cannot take the loop's churn or corrections.

    Example:
        class MyStep(Stepper):
            traits = Traits(linear=True, conditions=True)
    """

    linear: bool = False
    noiseless: bool = False
    stemwise: bool = False
    aware: bool = False
    gives_mean: bool = False
    conditions: bool = False
    own_noise: bool = False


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
        """Makes a sample of an estimate: restores what was given, and lets the posterior end."""
        guide = self.posterior if isinstance(self.posterior, Guide) else Guide()
        return guide.finish(self.observation, self.observation.restore(x))


def dirac_score(
    prior: Denoiser, observation: Observation, x: Stems, sigma: Scalar, constrained: Row = 0
) -> Stems:
    """Returns the posterior score of MSDM Dirac, which is lines 8 to 12 of Algorithm 1.

    One stem is pinned to the mixture minus the others. Its score is then subtracted from theirs.

    Args:
        prior: The denoiser D(x, sigma).
        observation: Holds the mixture. If it has none, the result is the prior's score.
        x: The noisy stems, as [stem, time].
        sigma: Their noise level.
        constrained: The row of the stem to pin. As in Python, -1 is the last. A row that x lacks
            is refused, or if it is traced, gives NaN.

    Returns:
        The score, as [stem, time]. Given a mixture, it is zero in the pinned row.

    Example:
        observation = Observation.of_mixture(jnp.full(256, 0.1), stems=4)
        dirac_score(GaussianMixture.random(), observation, jnp.zeros((4, 256)), sigma=0.5)
    """
    _check_row(constrained, len(x))
    z = _pin(observation, x, constrained)  # Algorithm 1, line 8
    score = (prior(z, sigma) - z) / sigma**2
    return score - observation.kind.summed * jnp.take(score, constrained, axis=0)  # 9 to 12


def gaussian_score(
    prior: Denoiser, observation: Observed, x: Stems, sigma: Scalar, gamma: Scalar | float = 0.75
) -> Stems:
    """Returns the posterior score of MSDM Gaussian, with the sign and the 2 of the authors' code.

    Args:
        prior: The denoiser D(x, sigma).
        observation: Holds the mixture, or is a linear `Measurement`.
        x: The noisy stems, as [stem, time].
        sigma: Their noise level.
        gamma: The width of the Gaussian likelihood, as a multiple of sigma.

    Returns:
        The score, as [stem, time].

    Example:
        observation = Observation.of_mixture(jnp.full(256, 0.1), stems=4)
        gaussian_score(GaussianMixture.random(), observation, jnp.zeros((4, 256)), sigma=0.5)
    """
    variance = 2 * (gamma * sigma) ** 2 + observation.noise**2
    return (prior(x, sigma) - x) / sigma**2 + observation.leftover(x) / variance


def _check_row(row: Any, stems: int) -> None:
    if isinstance(row, jax.core.Tracer):
        return
    is_integer = np.shape(row) == () and np.issubdtype(np.asarray(row).dtype, np.integer)
    if not (is_integer and -stems <= row < stems):
        raise MsdmError(f"constrained: must be a row from {-stems} to {stems - 1}, not {row!r}")


def _pin(observation: Observation, x: Stems, constrained: Row) -> Stems:
    """Returns x with the `constrained` stem set to the mixture minus the others."""
    return x + (jnp.arange(len(x))[:, None] == constrained % len(x)) * observation.leftover(x)


@struct.dataclass
class Dirac(Guide):
    """MSDM Dirac as a denoiser."""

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
    """MSDM Gaussian as a denoiser."""

    traits = Traits(linear=True)
    gamma: float

    def __call__(self, prior: Denoiser, observation: Observed, x: Stems, sigma: Scalar) -> Stems:
        return x + sigma**2 * gaussian_score(prior, observation, x, sigma, self.gamma)


@struct.dataclass
class NoGuidance(Guide):
    """Leaves the conditioning to the step. The final sample is projected, if y is exact."""

    def finish(self, observation: Observed, x: Stems) -> Stems:
        return observation.project(x) if observation.linear and not observation.noisy else x


@struct.dataclass
class Projected(NoGuidance):
    """Gives the nearest stems to the prior's answer that agree with the observation."""

    traits = Traits(linear=True, noiseless=True)

    def __call__(self, prior: Denoiser, observation: Observed, x: Stems, sigma: Scalar) -> Stems:
        return observation.project(prior(x, sigma))


@struct.dataclass
class Learned(NoGuidance):
    """Asks an observation-aware denoiser, which can be told only what `kind` describes."""

    traits = Traits(stemwise=True, aware=True, gives_mean=True)

    def __call__(self, prior: Denoiser, observation: Observation, x: Stems, sigma: Scalar) -> Stems:
        told = observation._replace(context=0, known=None)
        return prior(told.project(jnp.where(sigma < INFINITE_SIGMA, x, 0)), sigma, told.kind)


def named_posteriors(pinned: int = -1, gamma: float = 0.75) -> dict[str, Guide]:
    """Returns the posteriors that a sampler can name."""
    return {
        "dirac": Dirac(np.int32(pinned)),
        "gaussian": Gaussian(float(gamma)),
        "projected": Projected(),
        "learned": Learned(),
        "prior": NoGuidance(),
    }
