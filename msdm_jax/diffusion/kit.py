"""The public parts that a sampling method is made of. The files in `methods/` use nothing else."""

from typing import Any

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import Array

from msdm_jax.diffusion.measurement import Observed, linearise, pull
from msdm_jax.diffusion.observation import INFINITE_SIGMA, Denoiser, Key, Scalar, Stems
from msdm_jax.diffusion.posterior import Guide, Guided, Traits
from msdm_jax.diffusion.presets import PLAIN
from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.diffusion.stepper import Level, Move, Point, Stepper, when
from msdm_jax.errors import MsdmError

__all__ = [
    "INFINITE_SIGMA",
    "LADDER",
    "Denoiser",
    "Guide",
    "Guided",
    "Key",
    "Level",
    "Move",
    "MsdmError",
    "Observed",
    "Point",
    "Sampler",
    "Scalar",
    "Stems",
    "Stepper",
    "Traits",
    "at_most",
    "bridge",
    "from_prior",
    "linearise",
    "misfit",
    "near",
    "normal",
    "plain",
    "pull",
    "when",
]

# The noise schedule of every sampler that Janati et al. (2025) ran on MSDM's checkpoints.
LADDER = "steps=1000,sigma_max=20,sigma_min=0.0005,rho=3"

Number = Scalar | float


@struct.dataclass
class _Unguided(Guide):
    """Gives the prior's own answer, for a step that does all of the conditioning."""


def plain(**settings: Any) -> Sampler:
    """Returns a sampler with geometric levels, no churn or corrections, and the unguided prior.

    Args:
        **settings: Any fields of `Sampler`, which replace those defaults.
    """
    defaults: dict[str, Any] = PLAIN | {"posterior": _Unguided()}
    return Sampler(**defaults | settings)


def at_most(name: str, value: Any, most: float) -> Any:
    """Returns the value of a setting, or raises an `MsdmError` that names it if it is too large."""
    if value > most:
        raise MsdmError(f"{name} must be at most {most}, not {value}")
    return value


def bridge(
    sigma: Scalar, high: tuple[Stems, Scalar], low: tuple[Stems, Number]
) -> tuple[Stems, Scalar]:
    """Returns the mean and the standard deviation of x at `sigma`, on the diffusion bridge.

    Args:
        sigma: A noise level between the two ends.
        high: The noisier end, as `(x, sigma)`.
        low: The cleaner end. With `(denoised, 0)`, the bridge is DDPM's ancestral step.
    """
    x_high, sigma_high = high
    x_low, sigma_low = low
    added_variance = jnp.maximum(sigma**2 - sigma_low**2, 0)
    kept = jnp.minimum(added_variance / (sigma_high**2 - sigma_low**2 + 1e-30), 1)
    mean = x_low + kept * (x_high - x_low)
    deviation = jnp.sqrt(added_variance * (1 - kept))
    return mean, deviation


def normal(key: Key, mean: Stems, deviation: Number | Stems) -> Stems:
    """Returns a draw from N(mean, deviation^2), in the shape of the mean."""
    return mean + deviation * jax.random.normal(key, mean.shape)


def from_prior(
    key: Key | None, prior: Any, x: Stems, sigma: Scalar, steps: int, floor: Number, rho: Number = 7
) -> Stems:
    """Returns clean stems from noisy ones, by running the prior's reverse diffusion.

    Args:
        key: Draws the noise of ancestral steps. With None, they are Euler steps of the ODE.
        prior: D(x, sigma).
        x: The noisy stems, as [stem, time].
        sigma: Their noise level.
        steps: The number of steps, each of one evaluation.
        floor: The last noise level before 0, on the schedule of Karras et al. With a floor of 0,
            the levels are evenly spaced in the root of sigma, which is better for very few steps.
        rho: The exponent of the schedule of Karras et al.
    """
    quadratic = sigma * (jnp.arange(steps, 0, -1) / steps) ** 2
    karras = jnp.linspace(sigma ** (1 / rho), jnp.minimum(floor, sigma) ** (1 / rho), steps) ** rho
    sigmas = jnp.append(jnp.where(floor > 0, karras, quadratic), 0)

    def step(x: Stems, index: Array) -> tuple[Stems, None]:
        sigma_now = sigmas[index]
        sigma_next = sigmas[index + 1]
        denoised = prior(x, sigma_now)
        if key is None:
            return denoised + sigma_next / sigma_now * (x - denoised), None
        step_key = jax.random.fold_in(key, index)
        mean, deviation = bridge(sigma_next, (x, sigma_now), (denoised, 0))
        return normal(step_key, mean, deviation), None

    clean, _ = jax.lax.scan(step, x, jnp.arange(steps))
    return clean


def near(
    key: Key, observation: Observed, mean: Stems, radius: Scalar, langevin: tuple[Any, ...]
) -> Stems:
    """Returns a draw from N(mean, radius^2), given the observation.

    The draw is exact if the observation is linear. Any other takes Langevin steps.

    Args:
        key: Draws all of the noise.
        observation: An `Observation` or a `Measurement`.
        mean: The Gaussian's mean, as [stem, time].
        radius: Its standard deviation.
        langevin: `(steps, tolerance, rate)`. The steps cannot follow a likelihood with no width,
            so `tolerance` adds to its noise. A `rate` of None suits their size to the problem. With
            a number, steps of that size set out from the mean, for a linear observation too.
    """
    steps, tolerance, rate = langevin
    start_key, key = jax.random.split(key)
    x = normal(start_key, mean, radius) if rate is None else mean
    if observation.linear and rate is None:
        # Matheron's rule: correct a free draw by the error of its measurement.
        residual = normal(key, observation.residual(x), observation.noise)
        return x + observation.solve(x, residual, (observation.noise / radius) ** 2)

    variance = observation.noise**2 + tolerance**2
    if rate is None:
        rate = 0.5 / (1 / radius**2 + observation.gain(x) / variance)
    else:
        stable_rate = jnp.minimum(0.1 * radius**2, 1.7 * variance / observation.gain(x))
        rate = jnp.minimum(rate, stable_rate)  # Longer steps would diverge.

    def step(x: Stems, key: Key) -> tuple[Stems, None]:
        score = (mean - x) / radius**2 + pull(observation, x) / variance
        return normal(key, x + rate * score, jnp.sqrt(2 * rate)), None

    x, _ = jax.lax.scan(step, x, jax.random.split(key, steps))
    return x


def misfit(observation: Observed, x: Stems, variance: Number) -> Scalar:
    """Returns minus the log likelihood of x, but for a constant, with more `variance` of noise."""
    return jnp.sum(observation.residual(x) ** 2) / (2 * (observation.noise**2 + variance))
