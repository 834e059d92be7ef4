"""The sampling loop, run over batches and devices, with progress and a watch for divergence."""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

from msdm_jax.devices import parallel
from msdm_jax.diffusion import loop
from msdm_jax.diffusion.measurement import Observed
from msdm_jax.diffusion.observation import Denoiser, Key, Kind, Observation
from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.diffusion.traced import Traced
from msdm_jax.errors import MsdmError

Chunk = Float[np.ndarray, "stem time"]
Progress = Callable[[float], object]  # told of each fraction of the work as it is done
Identity = tuple[int, int, int]  # seed, song and chunk number; a chunk's noise depends on no more

_LEVELS_A_CALL = 5  # at most; between calls we can report progress, stop, or see divergence
_MOST_SAMPLES = 1 << 23  # of time in a device's batch: 32 of the paper's chunks
_mapped = functools.cache(parallel.map_examples)
_SIZES: dict[tuple[int, ...], set[int]] = collections.defaultdict(set)  # run, by chunk shape
_FITTING: dict[object, int] = {}  # chunks on each device, by program


class DivergenceError(MsdmError):
    """The sampler's settings made it unstable."""


def observe(
    stems: Chunk, given: Sequence[bool], mixture: Float[np.ndarray, " time"] | None = None
) -> Observation:
    """An observation in NumPy, which stays off the devices until it is batched."""
    parts: Any = np.array(given), np.array(mixture is not None)
    signals: Any = stems, np.zeros_like(stems[0]) if mixture is None else mixture
    return Observation(Kind(*parts), *signals)


def observe_mask(stems: Chunk, known: Bool[np.ndarray, "stem time"]) -> Observation:
    """Likewise, what `Observation.of_mask` gives."""
    mask: Any = np.asarray(known, bool)
    return observe(np.where(mask, stems, np.float32(0)), mask.all(axis=1))._replace(known=mask)


def batch_size(prior: Denoiser, shape: tuple[int, ...], sampler: Sampler, asked: int = 0) -> int:
    """Returns how many chunks of this shape to sample at once, over this host's devices.

    Each device takes as many as `asked`. With 0, a CPU takes one, since it gains nothing from two.
    An accelerator takes a power of two that fits in half of the memory that is free when a program
    is first asked about. The answer then stays, since each new size would have to be compiled.
    """
    if asked or not parallel.memory():
        return len(parallel.devices()) * (asked or 1)
    method, plan = sampler.method(prior), jax.tree.map(lambda levels: levels[:1], sampler.plan())
    silence = observe(np.zeros(shape, np.float32), [False] * shape[0])
    arguments = Traced.of((prior, silence, method, plan))
    leaves, structure = jax.tree.flatten(arguments)
    program = structure, tuple(map(jax.typeof, leaves))
    if program not in _FITTING:
        fits = min(parallel.memory() // (2 * _bytes_a_chunk(arguments)), _MOST_SAMPLES // shape[1])
        _FITTING[program] = 2 ** int(np.log2(max(fits, 1)))
    return len(parallel.devices()) * _FITTING[program]


def _bytes_a_chunk(arguments: Traced) -> int:
    # This program never runs, and tuning its kernels would take most of the compiler's time.
    untuned: Any = {"xla_gpu_autotune_level": 0}
    compiled: Any = _one_level.lower(arguments).compile(untuned)
    needs = compiled.memory_analysis()
    return needs.temp_size_in_bytes + 4 * needs.output_size_in_bytes  # with the state between calls


def sample_all(
    prior: Denoiser,
    chunks: Sequence[tuple[Identity, Observed]],
    sampler: Sampler,
    progress: Progress = lambda _: None,
    batch: int = 0,
    *,
    version: str = "",
) -> list[Chunk]:
    """Returns what `sample` gives for each chunk with its identity's key. `batch` is a device's.

    JAX does not notice when a function is edited in place. A new `version` has it traced again.
    """
    draws = [((*who, draw), seen) for who, seen in chunks for draw in range(sampler.samples)]
    if not draws:
        return []
    # Asking an accelerator what fits takes a compilation, which a single draw can do without.
    size = batch_size(prior, draws[0][1].shape, sampler, batch or int(len(draws) == 1))
    totals: list[Chunk] = []
    for start in range(0, len(draws), size):
        group = draws[start : start + size]
        padded = group + group[-1:] * (_size_for(group[0][1].shape, len(group), size) - len(group))
        results = _sample_batch(prior, padded, sampler, progress, len(group) / len(draws), version)
        for (who, _), result in zip(group, results, strict=False):
            totals.append(totals.pop() + result if who[-1] else result)
    return [total / np.float32(sampler.samples) for total in totals]


def denoise_all(
    prior: Denoiser,
    x: Float[np.ndarray, "batch stem time"],
    sigma: Float[np.ndarray, "batch *stem"],
) -> Float[np.ndarray, "batch stem time"]:
    denoised = _mapped(_denoise)(Traced.of(prior), parallel.scatter((x, sigma)))
    return parallel.gather(denoised, len(x))


def _size_for(shape: tuple[int, ...], count: int, most: int) -> int:
    """A short batch is filled up to a size that has run already, which saves compiling for it."""
    size = min((size for size in _SIZES[shape].copy() if count <= size <= most), default=count)
    _SIZES[shape].add(size)
    return size


def _sample_batch(
    prior: Denoiser,
    draws: Sequence[tuple[tuple[int, ...], Observed]],
    sampler: Sampler,
    progress: Progress,
    share: float,
    version: str,
) -> Float[np.ndarray, "batch stem time"]:
    identities, observations = zip(*draws, strict=True)
    method, plan = sampler.method(prior, observations[0]), sampler.plan()
    turns = len(plan.sigma)
    stride = max(n for n in range(1, _LEVELS_A_CALL + 1) if turns % n == 0)
    keys: Any = parallel.scatter(np.array(identities, np.uint32))
    batch = parallel.scatter(jax.tree.map(lambda *leaves: np.stack(leaves), *observations))
    if not method.gives_mean:  # This also moves the observations to the devices, once for all.
        keys, batch = _mapped(_keyed)(None, (keys, batch))

    def call(part: Callable[..., Any], shared: tuple[Any, ...], own: Any) -> Any:
        return _mapped(_call)(Traced.of((part, shared, version)), own)

    stages = loop.drive(keys, prior, batch, method, plan, stride, call=call)
    for count, (estimates, _) in enumerate(stages, 1):
        # On the way, a sampler may overshoot and recover. The estimates stay on the devices.
        if count * stride < turns and not _loudest(estimates) < 1e6:
            raise DivergenceError(_divergence(sampler))
        progress(share * stride / turns)
    results = parallel.gather(estimates, len(draws))
    ceilings = np.array([3 + seen.peak() for seen in observations])  # Audio lies within [-1, 1].
    with np.errstate(over="ignore", invalid="ignore"):
        if not np.all(np.einsum("bst,bst->b", results, results) < ceilings**2 * results[0].size):
            raise DivergenceError(_divergence(sampler))
    return results


def _call(traced: Traced, own: Any) -> Any:
    part, shared, _ = traced.unwrap()
    return loop.call(part, shared, own)


def _keyed(_: None, example: tuple[UInt32[Array, " part"], Observed]) -> tuple[Key, Observed]:
    return functools.reduce(jax.random.fold_in, example[0], jax.random.key(0)), example[1]


@jax.jit
def _loudest(estimates: Float[Array, "*batch stem time"]) -> Array:
    return (estimates**2).mean(axis=(-2, -1)).max() ** 0.5


@jax.jit
def _one_level(arguments: Traced) -> Array:
    prior, observation, method, plan = arguments.unwrap()
    return next(loop.drive(jax.random.key(0), prior, observation, method, plan, 1))[0]


def _denoise(prior: Traced, point: tuple[Array, Array]) -> Array:
    return prior(*point)


def _divergence(sampler: Sampler) -> str:
    if sampler.steps == 1:
        return "the model's answer is not finite, or far too loud"
    remedy = "raise gamma or lower churn" if sampler.posterior == "gaussian" else "lower churn"
    remedy = remedy if sampler.churn else "guide it less"
    return f"the sampler diverged with steps={sampler.steps}; {remedy}, or take more steps"
