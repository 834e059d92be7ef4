"""The sampling loop, run over batches and devices, with progress and a watch for divergence."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from msdm_jax import parallel
from msdm_jax.diffusion import loop
from msdm_jax.diffusion.observation import Denoiser, Kind, Observation
from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.errors import MsdmError

Chunk = Float[np.ndarray, "stem time"]
Progress = Callable[[float], object]  # told of each fraction of the work as it is done
Identity = tuple[int, int, int]  # seed, song and chunk number; a chunk's noise depends on no more

_LEVELS_A_CALL = 5  # at most; between calls we can report progress, stop, or see divergence
_mapped = functools.cache(parallel.map_examples)


class DivergenceError(MsdmError):
    """The sampler's settings made it unstable."""


def observe(
    stems: Chunk, given: Sequence[bool], mixture: Float[np.ndarray, " time"] | None = None
) -> Observation:
    """An observation in NumPy, which stays off the devices until it is batched."""
    parts: Any = np.array(given), np.array(mixture is not None)
    signals: Any = stems, np.zeros_like(stems[0]) if mixture is None else mixture
    return Observation(Kind(*parts), *signals)


def sample_all(
    prior: Denoiser,
    chunks: Sequence[tuple[Identity, Observation]],
    sampler: Sampler,
    progress: Progress = lambda _: None,
    batch: int = 0,
) -> list[Chunk]:
    """For each chunk, what `sample` gives with the key of its identity. `batch` is a device's."""
    draws = [((*who, draw), seen) for who, seen in chunks for draw in range(sampler.samples)]
    size, results = parallel.inference_batch(batch), []
    for start in range(0, len(draws), size):
        group = draws[start : start + size]
        results += list(_sample_batch(prior, group, sampler, progress, len(group) / len(draws)))
    starts = range(0, len(draws), sampler.samples)
    return [np.mean(results[start : start + sampler.samples], axis=0) for start in starts]


def denoise_all(
    prior: Denoiser, x: Float[np.ndarray, "batch stem time"], sigma: Float[np.ndarray, " batch"]
) -> Float[np.ndarray, "batch stem time"]:
    return parallel.gather(_mapped(_denoise)(prior, parallel.scatter((x, sigma))), len(x))


def _sample_batch(
    prior: Denoiser,
    draws: Sequence[tuple[tuple[int, ...], Observation]],
    sampler: Sampler,
    progress: Progress,
    share: float,
) -> Float[np.ndarray, "batch stem time"]:
    identities, observations = zip(*draws, strict=True)
    observations = jax.tree.map(lambda *leaves: np.stack(leaves), *observations)
    keys = _mapped(_key)(None, parallel.scatter(np.array(identities, np.uint32)))
    stride = max(n for n in range(1, _LEVELS_A_CALL + 1) if sampler.steps % n == 0)
    path = loop.stages(keys, prior, parallel.scatter(observations), sampler, stride, _mapped)
    for count, stage in enumerate(path, 1):
        # Audio lies within [-1, 1]. On the way there, a sampler may overshoot and recover.
        last, result = count * stride == sampler.steps, parallel.gather(stage, len(draws))
        ceiling = 3 + np.abs(observations.mixture).max() if last else 1e6
        with np.errstate(over="ignore", invalid="ignore"):
            if not np.einsum("bst,bst->b", result, result).max() < ceiling**2 * result[0].size:
                raise DivergenceError(_divergence(sampler))
        progress(share * stride / sampler.steps)
    return result


def _key(_: None, identity: UInt32[Array, " part"]) -> PRNGKeyArray:
    return functools.reduce(jax.random.fold_in, identity, jax.random.key(0))


def _denoise(prior: Denoiser, point: tuple[Array, Array]) -> Array:
    return prior(*point)


def _divergence(sampler: Sampler) -> str:
    if sampler.steps == 1:
        return "the model's answer is not finite, or far too loud"
    if not (isinstance(name := sampler.posterior, str) and isinstance(sampler.step, str)):
        return f"the sampler diverged with steps={sampler.steps}; take more, or guide it less"
    remedy = "raise gamma or lower churn" if name == "gaussian" else "lower churn"
    return (
        f"the {name} sampler diverged with steps={sampler.steps},"
        f" churn={sampler.churn:g} and gamma={sampler.gamma:g}; {remedy}, take more steps,"
        " or use the fast preset"
    )
