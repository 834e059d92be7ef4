"""The loop as pure functions of one example, which you may `jit`, `vmap` and `pmap`."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from msdm_jax.diffusion import loop, presets
from msdm_jax.diffusion.measurement import Observed
from msdm_jax.diffusion.observation import Denoiser, Key, Stems
from msdm_jax.diffusion.sampler import Sampler, SamplerFactory
from msdm_jax.errors import MsdmError


def sample(key: Key, prior: Denoiser, observation: Observed, sampler: Sampler | str) -> Stems:
    """Draws stems that agree with the observation.

    Args:
        key: Draws all of the noise.
        prior: Any denoiser `(x, sigma)`, for x of [stem, time].
        observation: What is known of the stems, as an `Observation` or a `Measurement`.
        sampler: A `Sampler`, or the name of a preset.

    Returns:
        The stems, as [stem, time]. If `sampler.samples` is above 1, the mean of that many draws.

    Example:
        prior = GaussianMixture.random()
        observation = Observation.of_mixture(jnp.full(256, 0.1), stems=4)
        stems = sample(jax.random.key(0), prior, observation, "fast")
    """
    sampler = _as_sampler(sampler, prior, observation)
    method = sampler.method(prior, observation)
    schedule = sampler.plan()

    def draw(number: Array | int) -> Stems:
        draw_key = jax.random.fold_in(key, number)
        first = loop.first_noise(draw_key, observation.shape)
        state = loop.begin(first, prior, observation, method, schedule.sigma[0])
        return loop.descend(state, prior, observation, method, schedule).estimate

    if method.gives_mean:
        stems = loop.posterior_mean(prior, observation, method)
    elif sampler.samples == 1:
        stems = draw(0)
    else:
        stems = jax.lax.map(draw, jnp.arange(sampler.samples)).mean(axis=0)
    return _check_finite(stems, observation)


def trajectory(
    key: Key,
    prior: Denoiser,
    observation: Observed,
    sampler: Sampler | str,
    reduce: loop.Keep = lambda point: point,
) -> PyTree:
    """Returns the state of `sample`'s first draw at every noise level.

    Args:
        key: As for `sample`.
        prior: As for `sample`.
        observation: As for `sample`.
        sampler: As for `sample`.
        reduce: Gets each level's point, and returns what to keep of it. Use it when a whole path
            would not fit in memory.

    Returns:
        What `reduce` returned, stacked by level. By default that is `.sigma` of [level], and `.x`
        and `.denoised` of [level, stem, time]. Each `denoised` is finished as a sample would be,
        so the last one is the sample.

    Example:
        prior = GaussianMixture.random()
        observation = Observation.of_mixture(jnp.full(256, 0.1), stems=4)
        path = trajectory(jax.random.key(0), prior, observation, "fast")
        stems = path.denoised[-1]
    """
    sampler = _as_sampler(sampler, prior, observation)
    method = sampler.method(prior, observation)
    schedule = sampler.plan()
    first = loop.first_noise(jax.random.fold_in(key, 0), observation.shape)
    state = loop.begin(first, prior, observation, method, schedule.sigma[0])
    return loop.descend(state, prior, observation, method, schedule, reduce).path


def _as_sampler(sampler: Sampler | str, prior: Denoiser, observation: Observed) -> Sampler:
    """Looks up a preset's name, in this prior's form and for the task that is observed."""
    if not isinstance(sampler, str):
        return sampler
    try:
        task = observation.task()
    except TypeError as error:
        cause = "a traced observation does not tell its task; pass Sampler.preset(name, task)"
        raise MsdmError(f"sampler: {cause}") from error
    name, words = presets.split(sampler)
    preset = presets.find_for(name, task, prior, observation)
    return SamplerFactory(name, preset, words).sampler()


def _check_finite(x: Stems, observation: Observed) -> Stems:
    """Returns x, or raises if it holds NaN or infinity.

    Under `jit` that takes a call to the host, and JAX stores no program with one. So a traced draw
    is checked only where an operator's own gradient can fail: if it is not linear.
    """

    def check(finite: Array) -> Array:
        if not np.all(finite):
            causes = "the sampler diverged, or the prior or the operator has no finite gradient"
            raise MsdmError(f"the sample holds NaN or infinite values: {causes}")
        return finite

    finite = jnp.isfinite(x).all()
    if not isinstance(finite, jax.core.Tracer):
        check(finite)
    elif not observation.linear:
        x = x * jax.pure_callback(check, finite, finite, vmap_method="expand_dims")
    return x
