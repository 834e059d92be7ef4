"""The one sampling loop: the paper's Algorithm 1, whose line numbers the comments give.

A draw is `first_noise`, `begin` and then `descend`. Each takes one example. `sampling.py` calls
them as they are, and `inference/batches.py` maps them over a batch and the devices.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, PyTree

from msdm_jax.diffusion.guidance import Autoguided, GivenHeldClean
from msdm_jax.diffusion.measurement import Observed
from msdm_jax.diffusion.observation import (
    INFINITE_SIGMA,
    Denoiser,
    Key,
    Observation,
    Scalar,
    Stems,
)
from msdm_jax.diffusion.posterior import Guided, Posterior, Traits
from msdm_jax.diffusion.precision import single_precision
from msdm_jax.diffusion.stepper import Level, Move, Point, Stepper

Keep = Callable[[Point], PyTree]  # chooses what to record of each noise level


class Method(NamedTuple):
    """All that the loop needs of a sampler, but for its noise levels."""

    step: Stepper
    posterior: Posterior
    alpha: np.float32  # line 2
    corrections: np.int32  # R
    temperature: np.float32  # 1 in the paper
    imputes: bool  # whether the loop writes the known samples into x
    gives_mean: bool  # whether it takes just one step, from infinite noise
    guidance: Any = None  # autoguidance's weight, if there is any
    given_sigma: Any = None  # the noise level that given stems are held at, if they are


class FirstNoise(NamedTuple):
    """The random part of a draw's start. It is the same for every method."""

    noise: Stems  # of unit variance
    start_key: Key  # for the step's own start
    loop_key: Key


class State(NamedTuple):
    """What the loop carries from one noise level to the next."""

    key: Key
    x: Stems
    memory: PyTree  # whatever the step keeps between levels
    latest: Point  # where the last step set out from, and its estimate of the clean stems


class Descent(NamedTuple):
    """What `descend` returns."""

    state: State
    estimate: Stems  # of the clean stems; after the last noise level, it is the sample
    path: PyTree  # what `keep` returned, stacked by noise level


def condition(prior: Any, observation: Observed, method: Method) -> Guided:
    """Returns the denoiser that a step calls: the prior, as the method conditions and guides it."""
    if observation.hints is not None:
        prior = prior.following(observation.hints)
    if method.guidance is not None:
        prior = Autoguided(prior, method.guidance)
    if method.given_sigma is not None and isinstance(observation, Observation):
        prior = GivenHeldClean(prior, observation, method.given_sigma)
    return Guided(prior, observation, method.posterior)


@single_precision
def first_noise(key: Key, shape: tuple[int, ...]) -> FirstNoise:
    """Draws the noise of line 1. It takes no method, so one compiled program serves them all."""
    loop_key, noise_key = jax.random.split(key)
    start_key = jax.random.fold_in(noise_key, 1)
    return FirstNoise(jax.random.normal(noise_key, shape), start_key, loop_key)


@single_precision
def begin(
    first: FirstNoise, prior: Denoiser, observation: Observed, method: Method, sigma_max: Scalar
) -> State:
    """Returns the state that a draw starts from, which is noise of level `sigma_max`."""
    denoise = condition(prior, observation, method)
    sigma_max = jnp.asarray(sigma_max)
    x = method.temperature * sigma_max * first.noise  # 1
    x, memory = method.step.start(first.start_key, denoise, x, sigma_max)
    return State(first.loop_key, x, memory, Point(x, sigma_max, jnp.zeros(observation.shape)))


@single_precision
def descend(
    state: State,
    prior: Denoiser,
    observation: Observed,
    method: Method,
    plan: Level,
    keep: Keep = lambda _: None,
) -> Descent:
    """Runs Algorithm 1 from `state`, through the noise levels in `plan`.

    A schedule may be cut into several calls. That does not change the draw.
    """
    denoise = condition(prior, observation, method)
    step = method.step
    alpha = method.alpha
    corrections = method.corrections

    def one_level(state: State, level: Level) -> tuple[State, PyTree]:
        key, given_key, passes_key = jax.random.split(state.key, 3)
        given_noise = _add_noise(given_key, jnp.zeros_like(state.x), level.sigma**2)

        def one_pass(done: Array, state: State) -> State:
            churn_key, step_key, back_key = _keys_of_pass(passes_key, done)
            x = observation.impute(state.x, given_noise) if method.imputes else state.x
            r = corrections - done  # 4
            sigma_hat = level.sigma * (1 + alpha)  # 5
            x = _add_noise(churn_key, x, level.sigma**2 * alpha * (2 + alpha))  # 6, 7
            move = step(step_key, denoise, x, state.memory, level._replace(sigma=sigma_hat))  # 8-14
            undone = (r > 0) * (level.sigma**2 - level.next**2)  # 15
            x_next = _add_noise(back_key, move.x, undone)  # 16, 17
            return State(key, x_next, move.memory, Point(x, sigma_hat, move.denoised))

        state = jax.lax.fori_loop(0, corrections + 1, one_pass, state)  # 4
        estimate = denoise.finish(state.latest.denoised)
        return state, keep(state.latest._replace(denoised=estimate))

    state, path = jax.lax.scan(one_level, state, plan)  # 3
    return Descent(state, denoise.finish(state.latest.denoised), path)  # 21


@struct.dataclass
class Euler(Stepper):
    """The paper's step."""

    traits = Traits()

    def __call__(self, key: Key, denoise: Guided, x: Stems, memory: None, level: Level) -> Move:
        denoised = denoise(x, level.sigma)  # 8 to 12, with the Dirac posterior
        slope = (x - denoised) / level.sigma  # -sigma times the score g
        return Move(x + (level.next - level.sigma) * slope, denoised)  # 13


@single_precision
def posterior_mean(prior: Denoiser, observation: Observed, method: Method) -> Stems:
    """Returns what one step from infinite noise gives. With no loop, it compiles sooner."""
    denoise = condition(prior, observation, method)
    infinity: Any = INFINITE_SIGMA  # A plain float lets a network skip what only noise needs.
    return denoise.finish(denoise(jnp.zeros(observation.shape), infinity))


def _keys_of_pass(key: Key, done: Array) -> tuple[Key, Key, Key]:
    """Returns the keys of a pass's churn, its step, and the noise that takes it back.

    They are made together, since each call of the generator is slow to compile.
    """

    def split(number: Array) -> Key:
        return jax.random.split(jax.random.fold_in(key, number), 3)

    this, following = jax.vmap(split)(done + jnp.arange(2))
    return this[1], this[2], following[0]


def _add_noise(key: Key, x: Stems, variance: Scalar) -> Stems:
    """Returns x plus Gaussian noise. Drawing is slow, so it is skipped at a variance of zero."""
    return jax.lax.cond(
        variance > 0, lambda: x + jnp.sqrt(variance) * jax.random.normal(key, x.shape), lambda: x
    )
