"""The steps that have names, beside the paper's own. Most are plain functions."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from flax import struct

from msdm_jax.diffusion.loop import Euler
from msdm_jax.diffusion.observation import Key, Scalar, Stems
from msdm_jax.diffusion.posterior import Guided, Traits
from msdm_jax.diffusion.stepper import Level, Move, Point, Stepper, when

# (key, denoise, now, before, sigma) -> x at the next level, sigma, which is never 0. `before` is
# the point of the previous level, with an infinite sigma at the first.
Step = Callable[[Key, Guided, Point, Point, Scalar], Stems]


@struct.dataclass
class FunctionStep(Stepper):
    """Runs a `Step`. It remembers two points, since a correction keeps its level's `before`."""

    rule: Step

    def start(self, key: Key, denoise: Guided, noise: Stems, sigma: Scalar) -> tuple[Stems, Any]:
        nowhere = Point(noise, jnp.full((), jnp.inf, noise.dtype), jnp.zeros_like(noise))
        return noise, (nowhere, nowhere)

    def __call__(self, key: Key, denoise: Guided, x: Stems, memory: Any, level: Level) -> Move:
        now, sigma = Point(x, level.sigma, denoise(x, level.sigma)), jnp.asarray(level.next)
        stays = now.sigma == memory[1].sigma
        before = jax.tree.map(lambda older, latest: jnp.where(stays, older, latest), *memory)
        x = when(
            level.next > 0,
            lambda: self.rule(key, denoise, now, before, sigma),
            lambda: now.denoised,
        )
        return Move(x, now.denoised, (before, now))


def heun(key: Key, denoise: Guided, now: Point, before: Point, sigma: Scalar) -> Stems:
    """Karras et al. (2022), algorithm 1: average the slopes at both ends of an Euler step."""
    slope = (now.x - now.denoised) / now.sigma
    guess = now.x + (sigma - now.sigma) * slope
    return now.x + (sigma - now.sigma) * (slope + (guess - denoise(guess, sigma)) / sigma) / 2


def dpmpp_2m(key: Key, denoise: Guided, now: Point, before: Point, sigma: Scalar) -> Stems:
    """DPM-Solver++ 2M (Lu et al. 2022): second order at one evaluation a step."""
    target = _extrapolate(now, before, sigma)
    return target + sigma / now.sigma * (now.x - target)


def dpmpp_2m_sde(key: Key, denoise: Guided, now: Point, before: Point, sigma: Scalar) -> Stems:
    """Its stochastic form, which replaces part of the noise at every step."""
    ahead = now._replace(denoised=_extrapolate(now, before, sigma))
    return ancestral(key, denoise, ahead, before, sigma)


def ancestral(key: Key, denoise: Guided, now: Point, before: Point, sigma: Scalar) -> Stems:
    """DDPM's step (Ho et al. 2020): a draw of the next level, were the denoised stems the truth."""
    kept = (sigma / now.sigma) ** 2
    fresh = sigma * jnp.sqrt(1 - kept) * jax.random.normal(key, now.x.shape)
    return now.denoised + kept * (now.x - now.denoised) + fresh


def renoise(key: Key, denoise: Guided, now: Point, before: Point, sigma: Scalar) -> Stems:
    """Replaces all of the noise. With the projected posterior, this is renoise-and-project."""
    return now.denoised + sigma * jax.random.normal(key, now.x.shape)


def momentum(key: Key, denoise: Guided, now: Point, before: Point, sigma: Scalar) -> Stems:
    """Adds no noise, and overshoots by half the last move.

    This seeks a likely answer rather than a fair sample, which suits separation. Each projection
    returns only part of what the denoiser removed to the right stem; momentum speeds that up.
    """
    return now.denoised + jnp.isfinite(before.sigma) / 2 * (now.denoised - before.denoised)


@struct.dataclass
class Antithetic(Stepper):
    """Overshoots as `momentum` does, but keeps the input noisy.

    A network has only ever seen input with the noise of its level. Here that is always the same
    noise with its sign reversed, so that what one level lets through, the next takes back.
    """

    traits = Traits()

    def start(self, key: Key, denoise: Guided, noise: Stems, sigma: Scalar) -> tuple[Stems, Any]:
        estimate = denoise.observation.project(jnp.zeros_like(noise))
        return estimate + noise, (noise / sigma, estimate, jnp.float32(0))

    def __call__(self, key: Key, denoise: Guided, x: Stems, memory: Any, level: Level) -> Move:
        (noise, before, overshoot), estimate = memory, denoise(x, level.sigma)
        x = estimate + overshoot * (estimate - before) - level.next * noise
        return Move(x, estimate, (-noise, estimate, jnp.float32(0.5)))


def _extrapolate(now: Point, before: Point, sigma: Scalar) -> Stems:
    """Returns the denoised stems half a step ahead, linearly in log sigma."""
    ratio = jnp.log(now.sigma / sigma) / jnp.log(before.sigma / now.sigma)
    return now.denoised + ratio / 2 * (now.denoised - before.denoised)


_FUNCTIONS = {f.__name__: f for f in (heun, dpmpp_2m, dpmpp_2m_sde, ancestral, renoise, momentum)}
STEPS: dict[str, Step | Stepper] = {"euler": Euler(), **_FUNCTIONS, "antithetic": Antithetic()}
