"""The one sampling loop: the paper's Algorithm 1, with the step and the posterior passed in."""

import collections
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from msdm_jax.diffusion.observation import INFINITE_SIGMA, Denoiser, Observation, Scalar, Stems
from msdm_jax.diffusion.posterior import Conditioned
from msdm_jax.diffusion.sampler import Method, Sampler, as_pytree
from msdm_jax.diffusion.steps import Point

# Turns one of this module's `function(shared, example)` into one that compiles, or maps a batch.
Lift = Callable[[Callable[[PyTree, PyTree], PyTree]], Callable[[PyTree, PyTree], PyTree]]


class State(NamedTuple):
    key: PRNGKeyArray
    x: Stems
    before: Point
    memory: PyTree  # of a step that keeps one


def sample(key: PRNGKeyArray, prior: Denoiser, observation: Observation, sampler: Sampler) -> Stems:
    """Draw stems that agree with the observation, or the mean of `sampler.samples` draws.

    `prior` is any function `(x, sigma)`. This is pure, so `jit`, `vmap` and `pmap` it.
    """

    def draw(number: Int[Array, ""] | int) -> Stems:
        path = stages(jax.random.fold_in(key, number), prior, observation, sampler, sampler.steps)
        return collections.deque(path, maxlen=1)[0]

    if sampler.samples == 1:
        return draw(0)
    return jax.lax.map(draw, jnp.arange(sampler.samples)).mean(axis=0)


def stages(
    key: PRNGKeyArray,
    prior: Denoiser,
    observation: Observation,
    sampler: Sampler,
    stride: int,
    lift: Lift = lambda function: function,
) -> Iterator[Stems]:
    """One draw, as it stands after every `stride` levels. The stride does not change it."""
    sigmas, shared = sampler.sigmas(), (as_pytree(prior), sampler.method(prior))
    if sigmas[0] == INFINITE_SIGMA and not sampler.corrections:
        yield lift(_posterior_mean)(shared, observation)
        return
    state = lift(_begin)((shared[1], sigmas[0]), (key, observation))
    for start in range(0, sampler.steps, stride):
        levels = sigmas[start : start + stride + 1]
        state, result = lift(_descend)((*shared, levels), (state, observation))
        yield result


def _begin(shared: tuple[Method, Scalar], example: tuple[PRNGKeyArray, Observation]) -> State:
    (method, sigma_max), (key, observation) = shared, example
    key, noise_key = jax.random.split(key)
    x = _add_noise(noise_key, jnp.zeros(observation.stems.shape), sigma_max**2)
    before = Point(x, jnp.full((), jnp.inf, x.dtype), jnp.zeros_like(x))
    if not hasattr(method.step, "start"):
        return State(key, x, before, None)
    x, memory = method.step.start(observation, x, sigma_max)
    return State(key, x, before, memory)


def _descend(
    shared: tuple[Denoiser, Method, Float[Array, " level"]], example: tuple[State, Observation]
) -> tuple[State, Stems]:
    """Go from sigmas[0] to sigmas[-1]. Also returns the sample, if that was the last level."""
    (prior, method, sigmas), (state, observation) = shared, example
    denoise = Conditioned.of(prior, observation, method.posterior)

    def level(state: State, pair: tuple[Scalar, Scalar]) -> tuple[State, None]:
        sigma, sigma_next = pair
        key, given_key, passes_key = jax.random.split(state.key, 3)
        given_noise = _add_noise(given_key, jnp.zeros_like(state.x), sigma**2)
        sigma_hat = sigma * (1 + method.alpha)

        def one_pass(r: Int[Array, ""], last: State) -> State:
            back_key, churn_key, step_key = jax.random.split(jax.random.fold_in(passes_key, r), 3)
            x = _add_noise(back_key, last.x, (r > 0) * (sigma**2 - sigma_next**2))
            x = observation.impute(x, given_noise)
            x = _add_noise(churn_key, x, sigma**2 * method.alpha * (2 + method.alpha))
            now = Point(x, sigma_hat, denoise(x, sigma_hat))
            step = functools.partial(method.step, step_key, denoise, now)
            x, memory = _step(method.step, step, now, state.before, last.memory, sigma_next)
            return State(key, x, now, memory)

        return jax.lax.fori_loop(0, method.corrections + 1, one_pass, state), None

    state = jax.lax.scan(level, state, (sigmas[:-1], sigmas[1:]))[0]
    return state, denoise.finish(state.x)


def _step(
    rule: Any, step: Callable[..., Any], now: Point, before: Point, memory: PyTree, sigma: Scalar
) -> tuple[Stems, PyTree]:
    """The last step, to a sigma of 0, is not the rule's to take."""
    if hasattr(rule, "start"):
        branches = lambda: step(memory, sigma), lambda: (rule.finish(now, memory), memory)
    else:
        branches = lambda: (step(before, sigma), None), lambda: (now.denoised, None)
    return jax.lax.cond(sigma > 0, *branches)


def _posterior_mean(shared: tuple[Denoiser, Method], observation: Observation) -> Stems:
    """What one step from infinite noise gives. With no loop and no noise, it compiles sooner."""
    denoise = Conditioned.of(shared[0], observation, shared[1].posterior)
    infinity: Any = INFINITE_SIGMA  # A plain float lets a network skip what only noise needs.
    return denoise.finish(denoise(jnp.zeros(observation.stems.shape), infinity))


def _add_noise(key: PRNGKeyArray, x: Stems, variance: Scalar) -> Stems:
    """Drawing is slow, so it is skipped at zero."""
    return jax.lax.cond(
        variance > 0, lambda: x + jnp.sqrt(variance) * jax.random.normal(key, x.shape), lambda: x
    )
