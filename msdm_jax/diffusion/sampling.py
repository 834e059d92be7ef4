"""The one sampling loop: the paper's Algorithm 1, with the step and the posterior passed in."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from msdm_jax.diffusion.observation import INFINITE_SIGMA, Denoiser, Scalar, Stems
from msdm_jax.diffusion.posterior import Likelihood, Posterior
from msdm_jax.diffusion.steps import Point, Step


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Method:
    """Only a change of step or posterior compiles the loop again."""

    step: Step = dataclasses.field(metadata={"static": True})
    posterior: Posterior = dataclasses.field(metadata={"static": True})
    alpha: Scalar  # min(S_churn / I, sqrt(2) - 1)
    corrections: Int[Array, ""]  # R


class State(NamedTuple):
    key: PRNGKeyArray
    x: Stems
    before: Point


def sample(
    key: PRNGKeyArray,
    prior: Denoiser,
    method: Method,
    likelihood: Likelihood,
    sigmas: Float[Array, " level"],
) -> Stems:
    """Draw stems that agree with the observation. `sigmas` falls, and ends in 0."""
    state = begin(key, likelihood, sigmas[0])
    return finish(descend(state, prior, method, likelihood, sigmas).x, method, likelihood)


def posterior_mean(prior: Denoiser, method: Method, likelihood: Likelihood) -> Stems:
    """What one step from infinite noise gives. With no loop and no noise, it compiles sooner."""
    x = jnp.zeros(likelihood.observation.stems.shape)
    denoised = method.posterior.denoise(prior, likelihood, x, jnp.float32(INFINITE_SIGMA))
    return finish(denoised, method, likelihood)


def begin(key: PRNGKeyArray, likelihood: Likelihood, sigma_max: Scalar) -> State:
    key, noise_key = jax.random.split(key)
    x = _add_noise(noise_key, jnp.zeros(likelihood.observation.stems.shape), sigma_max**2)
    return State(key, x, Point(x, jnp.full((), jnp.inf, x.dtype), jnp.zeros_like(x)))


def descend(
    state: State,
    prior: Denoiser,
    method: Method,
    likelihood: Likelihood,
    sigmas: Float[Array, " level"],
) -> State:
    """Go from sigmas[0] to sigmas[-1]. Doing so in several calls changes nothing."""
    denoise = functools.partial(method.posterior.denoise, prior, likelihood)

    def level(state: State, pair: tuple[Scalar, Scalar]) -> tuple[State, None]:
        sigma, sigma_next = pair
        key, given_key, passes_key = jax.random.split(state.key, 3)
        given_noise = _add_noise(given_key, jnp.zeros_like(state.x), sigma**2)
        sigma_hat = sigma * (1 + method.alpha)

        def one_pass(r: Int[Array, ""], carry: tuple[Stems, Point]) -> tuple[Stems, Point]:
            back_key, churn_key, step_key = jax.random.split(jax.random.fold_in(passes_key, r), 3)
            x = _add_noise(back_key, carry[0], (r > 0) * (sigma**2 - sigma_next**2))
            x = likelihood.observation.impute(x, given_noise)
            x = _add_noise(churn_key, x, sigma**2 * method.alpha * (2 + method.alpha))
            now = Point(x, sigma_hat, denoise(x, sigma_hat))
            x = jax.lax.cond(
                sigma_next > 0,
                lambda: method.step(step_key, denoise, now, state.before, sigma_next),
                lambda: now.denoised,
            )
            return x, now

        x, now = jax.lax.fori_loop(0, method.corrections + 1, one_pass, (state.x, state.before))
        return State(key, x, now), None

    return jax.lax.scan(level, state, (sigmas[:-1], sigmas[1:]))[0]


def finish(x: Stems, method: Method, likelihood: Likelihood) -> Stems:
    return method.posterior.finish(likelihood.observation.restore(x), likelihood)


def _add_noise(key: PRNGKeyArray, x: Stems, variance: Scalar) -> Stems:
    """Drawing is slow, so it is skipped at zero, and at infinity, where x is never looked at."""
    return jax.lax.cond(
        (variance > 0) & (variance < INFINITE_SIGMA**2),
        lambda: x + jnp.sqrt(variance) * jax.random.normal(key, x.shape),
        lambda: x,
    )
