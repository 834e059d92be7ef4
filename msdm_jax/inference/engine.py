"""A prior with the sampling loop compiled around it, run over batches and devices."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree, UInt32

from msdm_jax import parallel
from msdm_jax.diffusion import sampling
from msdm_jax.diffusion.observation import (
    INFINITE_SIGMA,
    Denoiser,
    Kind,
    Observation,
    Scalar,
    Stems,
)
from msdm_jax.diffusion.posterior import Likelihood
from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.errors import MsdmError

Chunk = Float[np.ndarray, "stem time"]
Progress = Callable[[float], object]  # told of each fraction of the work as it is done

_LEVELS_A_CALL = 5  # at most; between calls we can report progress, stop, or see divergence


class DivergenceError(MsdmError):
    """The sampler's settings made it unstable."""


class Request(NamedTuple):
    """One chunk to sample. Its noise depends on `identity` alone: seed, song and chunk number."""

    identity: tuple[int, int, int]
    stems: Chunk
    given: Sequence[bool]
    mixture: Float[np.ndarray, " time"] | None = None
    context: int = 0

    @classmethod
    def blank(
        cls,
        identity: tuple[int, int, int],
        shape: tuple[int, ...],
        mixture: Float[np.ndarray, " time"] | None = None,
    ) -> "Request":
        """With no stem given."""
        return cls(identity, np.zeros(shape, np.float32), [False] * shape[0], mixture)

    def observation(self) -> Any:
        kind: Any = np.array(self.given), np.array(self.mixture is not None)
        mixture = np.zeros_like(self.stems[0]) if self.mixture is None else self.mixture
        parts: Any = self.stems, mixture, np.int32(self.context)
        return Observation(Kind(*kind), *parts)


class Engine:
    """`prior(weights)` is a denoiser. Weights stay arguments, never compiled-in constants."""

    def __init__(
        self,
        prior: Callable[[PyTree], Denoiser],
        weights: PyTree,
        stems: Sequence[str],
        aware: bool = False,
    ) -> None:
        self.stems, self.aware = tuple(stems), aware
        self.weights = parallel.replicate(weights)
        self._denoise = parallel.map_examples(lambda weights, point: prior(weights)(*point))
        self._mean = parallel.map_examples(
            lambda shared, known: sampling.posterior_mean(prior(shared[0]), shared[1], known)
        )
        self._descend = parallel.map_examples(functools.partial(_descend, prior))

    def denoise(
        self, x: Float[np.ndarray, "batch stem time"], sigma: Float[np.ndarray, " batch"]
    ) -> Float[np.ndarray, "batch stem time"]:
        return parallel.gather(self._denoise(self.weights, parallel.scatter((x, sigma))), len(x))

    def sample(
        self, requests: Sequence[Request], sampler: Sampler, progress: Progress = lambda _: None
    ) -> list[Chunk]:
        """One result for each request, averaged over `sampler.samples` draws."""
        draws = [(request, draw) for request in requests for draw in range(sampler.samples)]
        size, results = parallel.inference_batch(), []
        for start in range(0, len(draws), size):
            group = draws[start : start + size]
            share = len(group) / len(draws)
            results += list(self._run(group, sampler, progress, share))
        starts = range(0, len(draws), sampler.samples)
        return [np.mean(results[start : start + sampler.samples], axis=0) for start in starts]

    def compile(self, requests: Sequence[Request], sampler: Sampler) -> None:
        """Run the loop with no passes, so that a later `sample` can be timed apart."""
        total, size = len(requests) * sampler.samples, parallel.inference_batch()
        for count in {min(total, size), total % size} - {0}:
            self._run([(requests[0], 0)] * count, sampler, lambda _: None, 0, dry=True)

    def _run(
        self,
        draws: Sequence[tuple[Request, int]],
        sampler: Sampler,
        progress: Progress,
        share: float,
        dry: bool = False,
    ) -> Float[np.ndarray, "batch stem time"]:
        if sampler.posterior == "learned" and not self.aware:
            raise MsdmError("the learned posterior needs an observation-aware checkpoint")
        method = sampler.method()
        if dry:  # Each level takes corrections + 1 passes.
            method = dataclasses.replace(method, corrections=jnp.int32(-1))
        observations = jax.tree.map(lambda *x: np.stack(x), *(r.observation() for r, _ in draws))
        likelihood = parallel.scatter(sampler.likelihood(observations, self.stems))
        sigmas, ceiling = sampler.sigmas(), 3 + np.abs(observations.mixture).max()
        if sigmas[0] == INFINITE_SIGMA and not sampler.corrections:
            means = parallel.gather(self._mean((self.weights, method), likelihood), len(draws))
            if not np.sqrt(np.mean(means**2, axis=(1, 2))).max() < ceiling:
                raise DivergenceError("the model's answer is not finite, or far too loud")
            progress(share)
            return means
        identities = np.array([(*request.identity, draw) for request, draw in draws], np.uint32)
        stride = max(n for n in range(1, _LEVELS_A_CALL + 1) if sampler.steps % n == 0)
        state = _begin(sigmas[0], (parallel.scatter(identities), likelihood))
        for start in range(0, sampler.steps, stride):
            levels = sigmas[start : start + stride + 1]
            state, result, size = self._descend((self.weights, method, levels), (state, likelihood))
            # Audio lies within [-1, 1]. On the way there, a sampler may overshoot and recover.
            if not dry and not np.asarray(size).max() < (1e6 if levels[-1] else ceiling):
                raise DivergenceError(_divergence(sampler))
            progress(share * stride / sampler.steps)
        return parallel.gather(result, len(draws))


@parallel.map_examples
def _begin(sigma: Scalar, example: tuple[UInt32[Array, " part"], Likelihood]) -> sampling.State:
    identity, likelihood = example
    key = functools.reduce(jax.random.fold_in, identity, jax.random.key(0))
    return sampling.begin(key, likelihood, sigma)


def _descend(
    prior: Callable[[PyTree], Denoiser],
    shared: tuple[PyTree, sampling.Method, Float[Array, " level"]],
    example: tuple[sampling.State, Likelihood],
) -> tuple[sampling.State, Stems, Scalar]:
    """The new state, the sample if this was the last level, and its RMS."""
    (weights, method, sigmas), (state, likelihood) = shared, example
    state = sampling.descend(state, prior(weights), method, likelihood, sigmas)
    result = sampling.finish(state.x, method, likelihood)
    return state, result, jnp.sqrt(jnp.mean(result**2))


def _divergence(sampler: Sampler) -> str:
    remedy = "raise gamma or lower churn" if sampler.posterior == "gaussian" else "lower churn"
    return (
        f"the {sampler.posterior} sampler diverged with steps={sampler.steps},"
        f" churn={sampler.churn:g} and gamma={sampler.gamma:g}; {remedy}, take more steps,"
        " or use the fast preset"
    )
