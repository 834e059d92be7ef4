"""Ways to condition a prior on an observation.

Each method is a denoiser for the posterior. The paper's two are defined by their scores, and
Tweedie's formula D = x + sigma^2 * score converts between the two views.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from msdm_jax.diffusion.observation import INFINITE_SIGMA, Denoiser, Observation, Scalar, Stems


class Likelihood(NamedTuple):
    """An observation, with the settings of the paper's two likelihoods for it."""

    observation: Observation
    constrained: Int[Array, ""]  # the stem that the Dirac likelihood pins
    gamma: Scalar  # the Gaussian likelihood's width, as a multiple of sigma


@jax.jit
def dirac_score(pinned: Stems, denoised: Stems, sigma: Scalar, likelihood: Likelihood) -> Stems:
    """MSDM Dirac: each stem's score less the constrained stem's, both at the pinned point."""
    score = (denoised - pinned) / sigma**2
    return score - likelihood.observation.kind.summed * score[likelihood.constrained]


@jax.jit
def gaussian_score(x: Stems, denoised: Stems, sigma: Scalar, likelihood: Likelihood) -> Stems:
    """MSDM Gaussian, with the sign and the factor 2 of the authors' code."""
    gamma = likelihood.gamma * sigma
    return (denoised - x) / sigma**2 + likelihood.observation.leftover(x) / (2 * gamma**2)


def pin(x: Stems, likelihood: Likelihood) -> Stems:
    """Set the constrained stem to the mixture less the others."""
    constrained = jnp.arange(len(x))[:, None] == likelihood.constrained
    return x + constrained * likelihood.observation.leftover(x)


def _dirac(prior: Denoiser, likelihood: Likelihood, x: Stems, sigma: Scalar) -> Stems:
    x = pin(x, likelihood)
    return x + sigma**2 * dirac_score(x, prior(x, sigma), sigma, likelihood)


def _gaussian(prior: Denoiser, likelihood: Likelihood, x: Stems, sigma: Scalar) -> Stems:
    return x + sigma**2 * gaussian_score(x, prior(x, sigma), sigma, likelihood)


def _projected(prior: Denoiser, likelihood: Likelihood, x: Stems, sigma: Scalar) -> Stems:
    return likelihood.observation.project(prior(x, sigma))


def _learned(prior: Denoiser, likelihood: Likelihood, x: Stems, sigma: Scalar) -> Stems:
    """Ask an observation-aware denoiser, which needs no approximate likelihood."""
    x = likelihood.observation.project(jnp.where(sigma < INFINITE_SIGMA, x, 0))
    return prior(x, sigma, likelihood.observation.kind)


def _orthogonally(x: Stems, likelihood: Likelihood) -> Stems:
    return likelihood.observation.project(x)


class Posterior(NamedTuple):
    denoise: Callable[[Denoiser, Likelihood, Stems, Scalar], Stems]
    finish: Callable[[Stems, Likelihood], Stems]  # applied once, to the final sample


POSTERIORS = {
    "dirac": Posterior(_dirac, pin),
    "gaussian": Posterior(_gaussian, lambda x, _: x),
    "projected": Posterior(_projected, _orthogonally),
    "learned": Posterior(_learned, _orthogonally),
}
