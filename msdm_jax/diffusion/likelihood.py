"""The density that a prior gives to stems (Song et al. 2021, appendix D.2)."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from msdm_jax.diffusion.observation import Denoiser, Key, Scalar, Stems, as_stems
from msdm_jax.errors import MsdmError

# The classical Runge-Kutta rule: how far ahead each stage looks, and its weight in the step.
_STAGES = np.array([[0, 1 / 6], [1 / 2, 1 / 3], [1 / 2, 1 / 3], [1, 1 / 6]], np.float32)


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
    its density is the noise's. On the way, random `probes` estimate how much the flow stretches
    space. A step takes four evaluations of the prior, and a backward pass of each for every probe.
    """
    if min(steps, probes) < 1 or not 0 < sigma_min < sigma_max:
        raise MsdmError("steps and probes must be positive, and 0 < sigma_min < sigma_max")
    x, width = as_stems(x), math.log(sigma_max / sigma_min) / steps

    def step(x: Stems, turn: Array) -> tuple[Stems, Scalar]:
        signs = jax.random.rademacher(jax.random.fold_in(key, turn), (probes, *x.shape), x.dtype)

        def stage(slope: Stems, ahead: Scalar) -> tuple[Stems, tuple[Stems, Scalar]]:
            sigma = sigma_min * jnp.exp(width * (turn + ahead))
            slope, pull_back = jax.vjp(lambda x: x - prior(x, sigma), x + width * ahead * slope)
            trace = jnp.sum(signs * jax.vmap(pull_back)(signs)[0]) / probes  # Hutchinson's estimate
            return slope, (slope, trace)

        parts = jax.lax.scan(stage, jnp.zeros_like(x), jnp.asarray(_STAGES[:, 0]))[1]
        move, stretch = (width * jnp.average(part, 0, _STAGES[:, 1]) for part in parts)
        return x + move, stretch

    noise, stretches = jax.lax.scan(step, x, jnp.arange(steps))
    return jax.scipy.stats.norm.logpdf(noise, scale=sigma_max).sum() + stretches.sum()
