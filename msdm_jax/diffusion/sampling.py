"""The loop as pure functions of one example, which you may `jit`, `vmap` and `pmap`."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from msdm_jax.diffusion import loop
from msdm_jax.diffusion.measurement import Observed
from msdm_jax.diffusion.observation import Denoiser, Key, Observation, Stems
from msdm_jax.diffusion.sampler import Sampler, preset
from msdm_jax.errors import MsdmError


def sample(key: Key, prior: Denoiser, observation: Observed, sampler: Sampler | str) -> Stems:
    """Draws stems that agree with the observation, or the mean of `sampler.samples` draws.

    `prior` is any function `(x, sigma)`, and `sampler` may be the name of a preset.
    """
    sampler = _chosen(sampler, prior, observation)
    method, plan = sampler.method(prior, observation), sampler.plan()

    def draw(number: Array | int) -> Stems:
        own = jax.random.fold_in(key, number)
        return next(loop.drive(own, prior, observation, method, plan, len(plan.sigma)))[0]

    if sampler.samples == 1 or method.gives_mean:
        return _finite(draw(0), observation)
    return _finite(jax.lax.map(draw, jnp.arange(sampler.samples)).mean(axis=0), observation)


def trajectory(
    key: Key,
    prior: Denoiser,
    observation: Observed,
    sampler: Sampler | str,
    reduce: loop.Keep = lambda point: point,
) -> PyTree:
    """Returns the path of `sample`'s first draw: `.sigma`, `.x` and `.denoised` by level.

    Each `denoised` is finished as a sample would be, so the last one is the sample. A long path may
    not fit in memory: `reduce` gets each level's point, and only what it returns is stacked.
    """
    sampler, key = _chosen(sampler, prior, observation), jax.random.fold_in(key, 0)
    method, plan = sampler.method(prior, observation)._replace(gives_mean=False), sampler.plan()
    return next(loop.drive(key, prior, observation, method, plan, len(plan.sigma), reduce))[1]


def _chosen(sampler: Sampler | str, prior: Denoiser, observation: Observed) -> Sampler:
    """A name stands for that preset in this prior's form, for the task that is observed."""
    if not isinstance(sampler, str):
        return sampler
    try:
        task = observation.task()
    except TypeError as error:
        cause = "a traced observation does not tell its task; pass Sampler.preset(name, task)"
        raise MsdmError(f"sampler: {cause}") from error
    aware = getattr(prior, "aware", False) and isinstance(observation, Observation)
    return preset(sampler, task, getattr(prior, "independent", False), aware)


def _finite(x: Stems, observation: Observed) -> Stems:
    """Refuses NaN. Under `jit` that takes a call to the host, and JAX stores no program with one.

    So a traced draw is checked only where an operator's own gradient can fail: if it is not linear.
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
