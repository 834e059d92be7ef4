"""Digests of a prior and a sampler, which change whenever the code that runs, or its numbers, do.

The code is read from the traced program, and not from files. So they also hold for a function in a
notebook, and for a file that was edited after it was imported.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from msdm_jax.diffusion.cost import StandIn
from msdm_jax.diffusion.measurement import Observed
from msdm_jax.diffusion.observation import observe
from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.diffusion.sampling import sample
from msdm_jax.diffusion.traced import Traced
from msdm_jax.evaluation.journal import Journal, digest
from msdm_jax.inference.engine import Engine


class Fingerprint(NamedTuple):
    code: str  # the digest of the traced program
    numbers: str  # the digest of the weights and the settings


class Fingerprinter:
    """Takes the fingerprints of samplers that run on one prior.

    A network is slow to trace, so it is traced once, and each sampler is traced on a stand-in.
    """

    def __init__(self, prior: Any) -> None:
        def draw(observation: Observed, sampler: Sampler) -> jax.Array:
            return sample(jax.random.key(0), StandIn(prior), observation, sampler)

        self._prior = prior
        self._traced = Traced.of(prior)
        self._draw = jax.jit(draw)
        self._by_shape: dict[tuple[int, ...], Fingerprint] = {}

    def of(self, sampler: Sampler, observation: Observed) -> Fingerprint:
        """Returns the fingerprint of sampling with this sampler, given such an observation."""
        sampler.method(self._prior, observation)  # It refuses what it cannot run on.
        bare = Sampler(step=sampler.step, posterior=sampler.posterior, churn=0, corrections=0)
        network = self._of_network(tuple(observation.shape))
        program = self._draw.lower(observation, bare).as_text()
        return Fingerprint(
            code=digest(network.code, program),
            numbers=digest(network.numbers, vars(sampler), sampler.plan()),
        )

    def _of_network(self, shape: tuple[int, ...]) -> Fingerprint:
        if shape not in self._by_shape:
            denoise = jax.jit(lambda traced: traced(jnp.zeros(shape), jnp.ones(())))
            program = denoise.lower(self._traced).as_text()
            self._by_shape[shape] = Fingerprint(digest(program), digest(self._traced))
        return self._by_shape[shape]


def journal_of(journal: Journal, engine: Engine, sampler: Sampler, task: str) -> Journal:
    """Returns the journal of what this model does with this sampler."""
    if journal.folder is None:
        return journal
    silence = np.zeros((len(engine.stems), engine.chunk), np.float32)
    mixture = silence[0] if task == "separate" else None
    observation = observe(silence, [False] * len(silence), mixture)
    fingerprint = Fingerprinter(engine.denoiser).of(sampler, observation)
    return journal.about(engine.fingerprint(), fingerprint, task)
