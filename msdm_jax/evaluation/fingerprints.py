"""Digests of a prior and a sampler, which change whenever the code that runs, or its numbers, do.

The code is read from the traced program, and not from files. So they also hold for a function in a
notebook, and for a file that was edited after it was imported. A program that calls out of JAX, as
to PyTorch, hides what it computes there, so it is also known by its answers.
"""

import re
from typing import Any, NamedTuple

import jax
import numpy as np

from msdm_jax.diffusion.cost import StandIn
from msdm_jax.diffusion.measurement import Observed
from msdm_jax.diffusion.observation import observe
from msdm_jax.diffusion.precision import single_precision
from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.diffusion.sampling import trajectory
from msdm_jax.diffusion.traced import Traced
from msdm_jax.evaluation.journal import Journal, digest
from msdm_jax.families import probes
from msdm_jax.inference.engine import Engine

# Every callback is a custom call. So are LAPACK's routines, but their names say what they compute.
_UNKNOWN_CALL = re.compile(r"custom_call (?!@lapack_)")
_SIGMAS = np.geomspace(1e-4, 100, probes.COUNT, dtype=np.float32)  # that a prior is asked at


class Fingerprint(NamedTuple):
    code: str  # the digest of the traced program, and of any answers
    numbers: str  # the digest of the weights and the settings


class Fingerprinter:
    """Takes the fingerprints of samplers that run on one prior.

    A network is slow to trace, so it is traced once, and each sampler is traced on a stand-in.
    """

    def __init__(self, prior: Any) -> None:
        def draw(observation: Observed, sampler: Sampler) -> Any:
            return trajectory(jax.random.key(0), StandIn(prior), observation, sampler)

        self._prior = prior
        self._draw = jax.jit(draw)
        self._networks: dict[tuple[tuple[int, ...], bool], Fingerprint] = {}

    @single_precision
    def of(self, sampler: Sampler, observation: Observed) -> Fingerprint:
        """Returns the fingerprint of sampling with this sampler, given such an observation."""
        method = sampler.method(self._prior, observation)  # It refuses what it cannot run on.
        shape = tuple(observation.shape)
        networks = [self._of_network(shape, weak=False)]
        if method.guidance is not None:
            networks.append(self._of_network(shape, weak=True))
        bare = Sampler(
            step=sampler.step, posterior=sampler.posterior, steps=3, churn=0, corrections=0
        )
        program = _program_digest(self._draw, observation, bare)
        code = [network.code for network in networks]
        numbers = [network.numbers for network in networks]
        return Fingerprint(digest(code, program), digest(numbers, vars(sampler), sampler.plan()))

    def _of_network(self, shape: tuple[int, ...], weak: bool) -> Fingerprint:
        """Returns the fingerprint of the prior, or of the weak one that autoguidance uses."""

        def answers(denoise: Traced) -> jax.Array:
            return jax.lax.map(lambda sigma: probes.answer(denoise, shape, sigma), _SIGMAS)

        if (shape, weak) not in self._networks:
            traced = Traced.of(self._prior.weak if weak else self._prior)
            code = _program_digest(jax.jit(answers), traced)
            self._networks[shape, weak] = Fingerprint(code, digest(traced))
        return self._networks[shape, weak]


def _program_digest(jitted: Any, *arguments: Any) -> str:
    """Returns a digest of a function's program, with its answer if the program does not tell all.

    Other programs are not run. That spares compiling them, and their digests then do not depend on
    a device's rounding.
    """
    traced = jitted.trace(*arguments)
    program = traced.lower().as_text()
    # Reading a mutable array is an effect.
    is_opaque = _UNKNOWN_CALL.search(program) or traced.jaxpr.effects
    return digest(program, jitted(*arguments) if is_opaque else None)


def journal_of(journal: Journal, engine: Engine, sampler: Sampler, task: str) -> Journal:
    """Returns the journal of what this model does with this sampler."""
    if journal.folder is None:
        return journal
    silence = np.zeros((len(engine.stems), engine.channels * engine.chunk), np.float32)
    mixture = silence[0] if task == "separate" else None
    observation = observe(silence, [False] * len(silence), mixture)
    fingerprint = Fingerprinter(engine.denoiser).of(sampler, observation)
    return journal.about(engine.fingerprint(), fingerprint, task)
