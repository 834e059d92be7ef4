"""The one sampling loop: the paper's Algorithm 1, whose line numbers the comments give."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from msdm_jax.diffusion.adapters import Method
from msdm_jax.diffusion.observation import INFINITE_SIGMA, Denoiser, Observed, Scalar, Stems
from msdm_jax.diffusion.posterior import Conditioned
from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.diffusion.stepper import Level
from msdm_jax.diffusion.steps import Point


class State(NamedTuple):
    key: PRNGKeyArray
    x: Stems
    memory: PyTree  # the step's own
    latest: Point  # where the last step set out from, and its estimate of the clean stems


def sample(key: PRNGKeyArray, prior: Denoiser, observation: Observed, sampler: Sampler) -> Stems:
    """Draw stems that agree with the observation, or the mean of `sampler.samples` draws.

    `prior` is any function `(x, sigma)`. This is pure, so `jit`, `vmap` and `pmap` it.
    """
    method, plan = sampler.method(prior, observation), sampler.plan()
    denoise = Conditioned.of(prior, observation, method.posterior)
    if sampler.gives_mean():
        return posterior_mean(denoise)

    def draw(number: Int[Array, ""] | int) -> Stems:
        state = begin(jax.random.fold_in(key, number), denoise, method, plan.sigma[0])
        return denoise.finish(descend(state, denoise, method, plan)[0].latest.denoised)  # 21

    if sampler.samples == 1:
        return draw(0)
    return jax.lax.map(draw, jnp.arange(sampler.samples)).mean(axis=0)


def trajectory(
    key: PRNGKeyArray,
    prior: Denoiser,
    observation: Observed,
    sampler: Sampler,
    reduce: Callable[[Point], PyTree] = lambda point: point,
) -> PyTree:
    """The path of the first draw that `sample` makes: `.sigma`, `.x` and `.denoised` by level.

    Each `denoised` is finished as a sample would be, so the last one is the sample. A long path may
    not fit in memory: `reduce` gets each level's point, and only what it returns is stacked.
    """
    method, plan = sampler.method(prior, observation), sampler.plan()
    denoise = Conditioned.of(prior, observation, method.posterior)

    def keep(point: Point) -> PyTree:
        return reduce(point._replace(denoised=denoise.finish(point.denoised)))

    state = begin(jax.random.fold_in(key, 0), denoise, method, plan.sigma[0])
    return descend(state, denoise, method, plan, keep)[1]


def begin(key: PRNGKeyArray, denoise: Conditioned, method: Method, sigma_max: Scalar) -> State:
    key, noise_key = jax.random.split(key)
    sigma_max, zeros = jnp.asarray(sigma_max), jnp.zeros(denoise.observation.shape)
    x = _add_noise(noise_key, zeros, (method.temperature * sigma_max) ** 2)  # 1
    x, memory = method.step.start(jax.random.fold_in(noise_key, 1), denoise, x, sigma_max)
    return State(key, x, memory, Point(x, sigma_max, zeros))


def descend(
    state: State,
    denoise: Conditioned,
    method: Method,
    plan: Level,
    keep: Callable[[Point], PyTree] = lambda _: None,
) -> tuple[State, PyTree]:
    """Take the levels of a plan, or some of them: a draw may be made in several calls."""
    step, _, alpha, corrections, imputes, _ = method

    def one_level(state: State, level: Level) -> tuple[State, PyTree]:
        key, given_key, passes_key = jax.random.split(state.key, 3)
        given_noise = _add_noise(given_key, jnp.zeros_like(state.x), level.sigma**2)

        def keys(done: Int[Array, ""]) -> PRNGKeyArray:
            return jax.random.split(jax.random.fold_in(passes_key, done), 3)

        def one_pass(done: Int[Array, ""], state: State) -> State:
            (_, churn_key, step_key), back_key = keys(done), keys(done + 1)[0]
            x = denoise.observation.impute(state.x, given_noise) if imputes else state.x
            r = corrections - done  # 4
            sigma_hat = level.sigma * (1 + alpha)  # 5
            x = _add_noise(churn_key, x, level.sigma**2 * alpha * (2 + alpha))  # 6, 7
            move = step(step_key, denoise, x, state.memory, level._replace(sigma=sigma_hat))  # 8-14
            undone = (r > 0) * (level.sigma**2 - level.next**2)  # 15
            x_next = _add_noise(back_key, move.x, undone)  # 16, 17
            return State(key, x_next, move.memory, Point(x, sigma_hat, move.denoised))

        state = jax.lax.fori_loop(0, corrections + 1, one_pass, state)  # 4
        return state, keep(state.latest)

    return jax.lax.scan(one_level, state, plan)  # 3


def posterior_mean(denoise: Conditioned) -> Stems:
    """What one step from infinite noise gives. With no loop and no noise, it compiles sooner."""
    infinity: Any = INFINITE_SIGMA  # A plain float lets a network skip what only noise needs.
    return denoise.finish(denoise(jnp.zeros(denoise.observation.shape), infinity))


def _add_noise(key: PRNGKeyArray, x: Stems, variance: Scalar) -> Stems:
    """Drawing is slow, so it is skipped at zero."""
    return jax.lax.cond(
        variance > 0, lambda: x + jnp.sqrt(variance) * jax.random.normal(key, x.shape), lambda: x
    )
