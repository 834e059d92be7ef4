"""The density that a prior gives to stems (Song et al. 2021, appendix D.2)."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from msdm_jax.diffusion.observation import Denoiser, Key, Scalar, Stems, as_stems
from msdm_jax.diffusion.precision import single_precision
from msdm_jax.errors import MsdmError

# The classical Runge-Kutta rule: how far ahead each stage looks, and its weight in the step.
_STAGE_OFFSETS = np.array([0, 1 / 2, 1 / 2, 1], np.float32)
_STAGE_WEIGHTS = np.array([1 / 6, 1 / 3, 1 / 3, 1 / 6], np.float32)


@single_precision
def log_likelihood(
    key: Key,
    prior: Denoiser,
    x: Stems,
    *,
    steps: int = 48,
    probes: int = 1,
    sigma_min: float = 1e-4,
    sigma_max: float = 80.0,
) -> Scalar:
    """Returns log p(x) in nats, for the prior blurred by noise of `sigma_min`.

    The probability-flow ODE, dx / d ln(sigma) = x - D(x, sigma), carries x up to `sigma_max`, where
    its density is the noise's. On the way, Hutchinson's estimator gives the flow's divergence.

    Args:
        key: Draws the probes.
        prior: D(x, sigma). JAX must be able to differentiate it.
        x: The clean stems, as [stem, time]. The result is for all of them, and not per sample.
        steps: The number of Runge-Kutta steps, evenly spaced in ln(sigma). Each takes four
            evaluations of the prior.
        probes: The number of random vectors that estimate the divergence. Each takes a backward
            pass for every evaluation.
        sigma_min: The noise level that the ODE starts from.
        sigma_max: The noise level that it ends at, which should drown the stems.

    Example:
        log_likelihood(jax.random.key(0), GaussianMixture.random(), np.zeros((4, 64)))
    """
    if min(steps, probes) < 1 or not 0 < sigma_min < sigma_max:
        raise MsdmError("steps and probes must be positive, and 0 < sigma_min < sigma_max")
    x = as_stems(x)
    step_size = math.log(sigma_max / sigma_min) / steps

    def step(x: Stems, index: Array) -> tuple[Stems, Scalar]:
        signs = jax.random.rademacher(jax.random.fold_in(key, index), (probes, *x.shape), x.dtype)

        def stage(slope: Stems, offset: Scalar) -> tuple[Stems, tuple[Stems, Scalar]]:
            sigma = sigma_min * jnp.exp(step_size * (index + offset))
            x_ahead = x + step_size * offset * slope
            slope, pull_back = jax.vjp(lambda x: x - prior(x, sigma), x_ahead)
            (products,) = jax.vmap(pull_back)(signs)
            divergence = jnp.sum(signs * products) / probes
            return slope, (slope, divergence)

        offsets = jnp.asarray(_STAGE_OFFSETS)
        _, stages = jax.lax.scan(stage, jnp.zeros_like(x), offsets)
        slopes, divergences = stages
        move = step_size * jnp.average(slopes, 0, _STAGE_WEIGHTS)
        log_determinant = step_size * jnp.average(divergences, 0, _STAGE_WEIGHTS)
        return x + move, log_determinant

    noise, log_determinants = jax.lax.scan(step, x, jnp.arange(steps))
    noise_log_density = jax.scipy.stats.norm.logpdf(noise, scale=sigma_max).sum()
    return noise_log_density + log_determinants.sum()
