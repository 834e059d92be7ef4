"""The steps that have names, beside the paper's own. Most are plain functions."""

from collections.abc import Callable
from typing import Any, NamedTuple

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


class _History(NamedTuple):
    before: Point  # of the level above the latest
    latest: Point


@struct.dataclass
class FunctionStep(Stepper):
    """Runs a `Step`. It remembers two points, since a correction keeps its level's `before`."""

    rule: Step

    def start(self, key: Key, denoise: Guided, noise: Stems, sigma: Scalar) -> tuple[Stems, Any]:
        no_point = Point(noise, jnp.full((), jnp.inf, noise.dtype), jnp.zeros_like(noise))
        return noise, _History(before=no_point, latest=no_point)

    def __call__(self, key: Key, denoise: Guided, x: Stems, memory: _History, level: Level) -> Move:
        now = Point(x, level.sigma, denoise(x, level.sigma))
        sigma_next = jnp.asarray(level.next)
        is_correction = now.sigma == memory.latest.sigma
        before = jax.tree.map(
            lambda older, latest: jnp.where(is_correction, older, latest),
            memory.before,
            memory.latest,
        )
        x = when(
            level.next > 0,
            lambda: self.rule(key, denoise, now, before, sigma_next),
            lambda: now.denoised,
        )
        return Move(x, now.denoised, _History(before=before, latest=now))


def heun(key: Key, denoise: Guided, now: Point, before: Point, sigma: Scalar) -> Stems:
    """Karras et al. (2022), algorithm 1: average the slopes at both ends of an Euler step."""
    slope = (now.x - now.denoised) / now.sigma
    guess = now.x + (sigma - now.sigma) * slope
    step_size = sigma - now.sigma
    end_slope = (guess - denoise(guess, sigma)) / sigma
    return now.x + step_size * (slope + end_slope) / 2


def dpmpp_2m(key: Key, denoise: Guided, now: Point, before: Point, sigma: Scalar) -> Stems:
    """DPM-Solver++ 2M (Lu et al. 2022): second order at one evaluation a step."""
    target = _extrapolate(now, before, sigma)
    return target + sigma / now.sigma * (now.x - target)


def dpmpp_2m_sde(key: Key, denoise: Guided, now: Point, before: Point, sigma: Scalar) -> Stems:
    """DPM-Solver++ 2M in its stochastic form, which replaces part of the noise at every step."""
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
    overshoot = jnp.isfinite(before.sigma) / 2  # The first level has no last move.
    return now.denoised + overshoot * (now.denoised - before.denoised)


class _AntitheticMemory(NamedTuple):
    noise: Stems  # that x now holds, at a deviation of 1
    estimate: Stems  # the previous one
    overshoot: Scalar  # 0 at the first level


@struct.dataclass
class Antithetic(Stepper):
    """Overshoots as `momentum` does, but keeps the input noisy.

    A network has only ever seen input with the noise of its level. Here that is always the same
    noise with its sign reversed, so that what one level lets through, the next takes back.
    """

    traits = Traits()

    def start(self, key: Key, denoise: Guided, noise: Stems, sigma: Scalar) -> tuple[Stems, Any]:
        estimate = denoise.observation.project(jnp.zeros_like(noise))
        return estimate + noise, _AntitheticMemory(noise / sigma, estimate, jnp.float32(0))

    def __call__(
        self, key: Key, denoise: Guided, x: Stems, memory: _AntitheticMemory, level: Level
    ) -> Move:
        estimate = denoise(x, level.sigma)
        ahead = estimate + memory.overshoot * (estimate - memory.estimate)
        x = ahead - level.next * memory.noise
        return Move(x, estimate, _AntitheticMemory(-memory.noise, estimate, jnp.float32(0.5)))


def _extrapolate(now: Point, before: Point, sigma: Scalar) -> Stems:
    """Returns the denoised stems half a step ahead, linearly in log sigma."""
    ratio = jnp.log(now.sigma / sigma) / jnp.log(before.sigma / now.sigma)
    return now.denoised + ratio / 2 * (now.denoised - before.denoised)


STEPS: dict[str, Step | Stepper] = {
    "euler": Euler(),
    "heun": heun,
    "dpmpp_2m": dpmpp_2m,
    "dpmpp_2m_sde": dpmpp_2m_sde,
    "ancestral": ancestral,
    "renoise": renoise,
    "momentum": momentum,
    "antithetic": Antithetic(),
}
