"""Digests of a prior and a sampler, which change whenever the code that runs, or its numbers, do.

The code is read from the traced program, and not from files. So they also hold for a function in a
notebook, and for a file that was edited after it was imported.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from msdm_jax.diffusion.cost import StandIn
from msdm_jax.diffusion.measurement import Observed
from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.diffusion.sampling import sample
from msdm_jax.diffusion.traced import Traced
from msdm_jax.evaluation.journal import Journal, digest
from msdm_jax.inference.batches import observe
from msdm_jax.inference.engine import Engine

Identify = Callable[[Sampler, Observed], tuple[str, str]]


def of(prior: Any) -> Identify:
    """Returns a function of a sampler and an observation, which digests the code and the numbers.

    A network is slow to trace, so it is traced once, and each sampler is traced on a stand-in.
    """
    traced = Traced.of(prior)
    draw = jax.jit(lambda seen, sampler: sample(jax.random.key(0), StandIn(prior), seen, sampler))

    @functools.cache
    def of_prior(shape: tuple[int, ...]) -> tuple[str, str]:
        denoise = jax.jit(lambda traced: traced(jnp.zeros(shape), jnp.ones(())))
        return digest(denoise.lower(traced).as_text()), digest(traced)

    def identify(sampler: Sampler, seen: Observed) -> tuple[str, str]:
        sampler.method(prior, seen)  # It refuses what it cannot run on.
        bare = Sampler(step=sampler.step, posterior=sampler.posterior, churn=0, corrections=0)
        network, weights = of_prior(tuple(seen.shape))
        code = digest(network, draw.lower(seen, bare).as_text())
        return code, digest(weights, vars(sampler), sampler.plan())

    return identify


def journal_of(journal: Journal, engine: Engine, sampler: Sampler, task: str) -> Journal:
    """Returns the journal of what this model does with this sampler."""
    if journal.folder is None:
        return journal
    silence = np.zeros((len(engine.stems), engine.chunk), np.float32)
    seen = observe(silence, [False] * len(silence), silence[0] if task == "separate" else None)
    return journal.about(engine.fingerprint(), of(engine.denoiser)(sampler, seen), task)
