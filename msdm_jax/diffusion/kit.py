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

__all__ = ["Guide", "Level", "Move", "MsdmError", "Point", "Sampler", "Stepper", "Traits"]
__all__ += ["INFINITE_SIGMA", "Denoiser", "Guided", "Key", "Observed", "Scalar", "Stems"]
__all__ += ["at_most", "bridge", "from_prior", "linearise", "misfit", "near", "normal", "plain"]
__all__ += ["LADDER", "pull", "when"]

# The noise levels of every sampler that Janati et al. (2025) ran on MSDM's checkpoints.
LADDER = "steps=1000,sigma_max=20,sigma_min=0.0005,rho=3"

Number = Scalar | float


@struct.dataclass
class _Unguided(Guide):
    """The prior's own answer, for a step that does all of the conditioning."""


def plain(**settings: Any) -> Sampler:
    """Returns a sampler with geometric levels, no churn or corrections, and the unguided prior."""
    defaults: dict[str, Any] = PLAIN | {"posterior": _Unguided()}
    return Sampler(**defaults | settings)


def at_most(name: str, value: Any, most: float) -> Any:
    if value > most:
        raise MsdmError(f"{name} must be at most {most}, not {value}")
    return value


def bridge(
    sigma: Scalar, high: tuple[Stems, Scalar], low: tuple[Stems, Number]
) -> tuple[Stems, Scalar]:
    """Returns the mean and deviation of x at `sigma`, given x and its level above and below."""
    (x_high, sigma_high), (x_low, sigma_low) = high, low
    below = jnp.maximum(sigma**2 - sigma_low**2, 0)
    kept = jnp.minimum(below / (sigma_high**2 - sigma_low**2 + 1e-30), 1)
    return x_low + kept * (x_high - x_low), jnp.sqrt(below * (1 - kept))


def normal(key: Key, mean: Stems, deviation: Number | Stems) -> Stems:
    return mean + deviation * jax.random.normal(key, mean.shape)


def from_prior(
    key: Key | None, prior: Any, x: Stems, sigma: Scalar, steps: int, floor: Number, rho: Number = 7
) -> Stems:
    """Returns clean stems from x: by ancestral steps, or with no key, by Euler steps of the ODE.

    With a `floor`, the levels are those of Karras et al. from sigma down to it. With a floor of 0
    they are evenly spaced in the root of sigma, which is better for very few steps.
    """
    rooted = sigma * (jnp.arange(steps, 0, -1) / steps) ** 2
    karras = jnp.linspace(sigma ** (1 / rho), jnp.minimum(floor, sigma) ** (1 / rho), steps) ** rho
    levels = jnp.append(jnp.where(floor > 0, karras, rooted), 0)

    def step(x: Stems, turn: Array) -> tuple[Stems, None]:
        high, low = levels[turn], levels[turn + 1]
        denoised = prior(x, high)
        if key is None:
            return denoised + low / high * (x - denoised), None
        return normal(jax.random.fold_in(key, turn), *bridge(low, (x, high), (denoised, 0))), None

    return jax.lax.scan(step, x, jnp.arange(steps))[0]


def near(
    key: Key, observation: Observed, mean: Stems, radius: Scalar, langevin: tuple[Any, ...]
) -> Stems:
    """Draws from N(mean, radius^2), given the observation; exactly, if that is linear.

    Any other takes Langevin steps, with `langevin = (steps, tolerance, rate)`. They cannot follow a
    likelihood with no width, so `tolerance` adds to its noise. A `rate` of None suits the steps to
    the problem. With a number, steps of that size set out from the mean, for a linear one too.
    """
    (start_key, key), (steps, tolerance, rate) = jax.random.split(key), langevin
    x = normal(start_key, mean, radius) if rate is None else mean
    if observation.linear and rate is None:
        # Matheron's rule: correct a free draw by the error of its measurement.
        residual = normal(key, observation.residual(x), observation.noise)
        return x + observation.solve(x, residual, (observation.noise / radius) ** 2)

    variance = observation.noise**2 + tolerance**2
    if rate is None:
        rate = 0.5 / (1 / radius**2 + observation.gain(x) / variance)
    else:  # Longer steps than these would diverge.
        rate = jnp.minimum(rate, jnp.minimum(0.1 * radius**2, 1.7 * variance / observation.gain(x)))

    def step(x: Stems, key: Key) -> tuple[Stems, None]:
        score = (mean - x) / radius**2 + pull(observation, x) / variance
        return normal(key, x + rate * score, jnp.sqrt(2 * rate)), None

    return jax.lax.scan(step, x, jax.random.split(key, steps))[0]


def misfit(observation: Observed, x: Stems, variance: Number) -> Scalar:
    """Returns minus the log likelihood of x, but for a constant, with more `variance` of noise."""
    return jnp.sum(observation.residual(x) ** 2) / (2 * (observation.noise**2 + variance))
