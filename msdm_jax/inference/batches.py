"""The sampling loop, run over batches and devices, with progress and a watch for divergence."""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, UInt32

from msdm_jax.devices import parallel
from msdm_jax.diffusion import loop
from msdm_jax.diffusion.measurement import Observed
from msdm_jax.diffusion.observation import Denoiser, Key, Scalar, Sigma, Stems, observe
from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.diffusion.stepper import Level
from msdm_jax.diffusion.traced import Traced
from msdm_jax.errors import MsdmError

Chunk = Float[np.ndarray, "stem time"]
Batch = Float[np.ndarray, "batch stem time"]
Progress = Callable[[float], object]  # told of each fraction of the work as it is done
Identity = tuple[int, int, int]  # seed, song and chunk number; a chunk's noise depends on no more

_LEVELS_A_CALL = 5  # at most; between calls we can report progress, stop, or see divergence
_MOST_SAMPLES = 1 << 23  # of time in a device's batch: 32 of the paper's chunks
_CPU_SAMPLES = 1 << 15  # the same for a CPU, where a larger batch falls out of the cache
_MOST_ON_CPU = 4  # chunks in a batch
_TINY_CHUNK = 1024  # samples; an exact prior's clips are shorter
_DIVERGED_RMS = 1e6  # Below this, a sampler that overshoots on its way may still recover.
_SIZES: dict[tuple[int, ...], set[int]] = collections.defaultdict(set)  # run, by chunk shape
_FITTING: dict[object, int] = {}  # chunks on each device, by program

# Compiles `function(shared, example)`, under `vmap` for the batch and `pmap` for the devices.
_batched = functools.cache(parallel.map_examples)


class DivergenceError(MsdmError):
    """The sampler's settings made it unstable."""


class Request(NamedTuple):
    """One chunk to sample."""

    identity: Identity
    observation: Observed


class _Draw(NamedTuple):
    """One of the `sampler.samples` draws that are averaged for a chunk."""

    identity: Identity
    number: int
    observation: Observed


class _Shared(NamedTuple):
    """What all the examples of a batch have in common. It is passed to JAX as a `Traced`."""

    prior: Denoiser
    method: loop.Method
    version: str = ""  # Nothing reads it, but a new value has the program traced again.
    sigma_max: Any = None  # for `loop.begin`
    levels: Any = None  # for `loop.descend`


class _Example(NamedTuple):
    """What each example of a batch has to itself."""

    state: Any  # the integers that name its key, then a `loop.FirstNoise`, then a `loop.State`
    observation: Observed


def sample_all(
    prior: Denoiser,
    chunks: Sequence[tuple[Identity, Observed]],
    sampler: Sampler,
    progress: Progress = lambda _: None,
    batch: int = 0,
    *,
    version: str = "",
) -> list[Chunk]:
    """Returns what `sample` gives for each chunk, with the key of that chunk's identity.

    `batch` is how many chunks a device takes at once, or 0 to choose by its memory. JAX does not
    notice when a function is edited in place, so a new `version` has it traced again.
    """
    draws: list[_Draw] = []
    for identity, observation in chunks:
        draws += [_Draw(identity, number, observation) for number in range(sampler.samples)]
    if not draws:
        return []
    shape = draws[0].observation.shape
    if not batch and len(draws) == 1 and not _SIZES[shape]:
        batch = 1  # Asking an accelerator what fits takes a compilation, which this can do without.
    size = batch_size(prior, shape, sampler, batch)

    totals: list[Chunk] = []
    for start in range(0, len(draws), size):
        group = draws[start : start + size]
        share = len(group) / len(draws)
        samples = _sample_batch(prior, _pad(group, size), sampler, progress, share, version)
        for draw, stems in zip(group, samples, strict=False):
            if draw.number == 0:
                totals.append(stems)
            else:
                totals[-1] = totals[-1] + stems
    return [total / np.float32(sampler.samples) for total in totals]


def _sample_batch(
    prior: Denoiser,
    draws: Sequence[_Draw],
    sampler: Sampler,
    progress: Progress,
    share: float,
    version: str,
) -> Batch:
    """Returns one batch of samples. It is this `share` of all the work that `progress` counts."""
    observations = [draw.observation for draw in draws]
    method = sampler.method(prior, observations[0])
    shared = _Shared(prior, method, version)
    observed = parallel.scatter(jax.tree.map(lambda *leaves: np.stack(leaves), *observations))
    batched = functools.partial(_batched, tiny=observations[0].shape[1] <= _TINY_CHUNK)

    if method.gives_mean:
        estimates = batched(_posterior_mean)(Traced.of(shared), observed)
        progress(share)
    else:
        schedule = sampler.plan()
        names = np.array([(*draw.identity, draw.number) for draw in draws], np.uint32)
        # This also moves the observations to the devices, once for all the calls below.
        noises, observed = batched(_first_noise)(None, _Example(parallel.scatter(names), observed))
        start = Traced.of(shared._replace(sigma_max=schedule.sigma[0]))
        states = batched(_begin)(start, _Example(noises, observed))

        stages = _split(schedule)
        for count, levels in enumerate(stages, 1):
            stage = Traced.of(shared._replace(levels=levels))
            states, estimates, _ = batched(_descend)(stage, _Example(states, observed))
            # Only the RMS is copied to the host. The estimates stay on the devices.
            if count < len(stages) and not float(_largest_rms(estimates)) < _DIVERGED_RMS:
                raise _divergence_error(sampler)
            progress(share * len(levels.sigma) / len(schedule.sigma))

    samples = parallel.gather(estimates, len(draws))
    if not _within_range(samples, observations):
        raise _divergence_error(sampler)
    return samples


def _first_noise(_: None, example: _Example) -> _Example:
    """Folds the integers that name a draw into a random key, and draws its first noise."""
    parts: UInt32[Array, " part"] = example.state
    key: Key = functools.reduce(jax.random.fold_in, parts, jax.random.key(0))
    return _Example(loop.first_noise(key, example.observation.shape), example.observation)


def _begin(traced: Traced, example: _Example) -> loop.State:
    shared: _Shared = traced.unwrap()
    first, observation = example
    return loop.begin(first, shared.prior, observation, shared.method, shared.sigma_max)


def _descend(traced: Traced, example: _Example) -> loop.Descent:
    shared: _Shared = traced.unwrap()
    state, observation = example
    return loop.descend(state, shared.prior, observation, shared.method, shared.levels)


def _posterior_mean(traced: Traced, observation: Observed) -> Stems:
    shared: _Shared = traced.unwrap()
    return loop.posterior_mean(shared.prior, observation, shared.method)


def _split(schedule: Level) -> list[Level]:
    """Cuts a schedule into stages of one length, so that one compiled program runs them all."""
    count = len(schedule.sigma)
    length = max(n for n in range(1, _LEVELS_A_CALL + 1) if count % n == 0)
    return [_levels(schedule, start, start + length) for start in range(0, count, length)]


def _levels(schedule: Level, start: int, stop: int) -> Level:
    return jax.tree.map(lambda values: values[start:stop], schedule)


def _pad(draws: list[_Draw], most: int) -> list[_Draw]:
    """Fills a short batch up to a size that has run already, which saves compiling for it."""
    sizes = _SIZES[draws[0].observation.shape]
    fitting = [size for size in sizes.copy() if len(draws) <= size <= most]  # Threads share it.
    size = min(fitting, default=len(draws))
    sizes.add(size)
    return draws + draws[-1:] * (size - len(draws))


@jax.jit
def _largest_rms(estimates: Float[Array, "*batch stem time"]) -> Scalar:
    return (estimates**2).mean(axis=(-2, -1)).max() ** 0.5


def _within_range(samples: Batch, observations: Sequence[Observed]) -> bool:
    """Returns whether each sample is finite, with an RMS that audio within [-1, 1] could have."""
    rms_limits = np.array([3 + observation.peak() for observation in observations])
    with np.errstate(over="ignore", invalid="ignore"):
        energies = np.einsum("bst,bst->b", samples, samples)
        return bool(np.all(energies < rms_limits**2 * samples[0].size))


def _divergence_error(sampler: Sampler) -> DivergenceError:
    """Returns an error that names each of the sampler's settings that can make it unstable."""
    if sampler.gives_mean() and sampler.guidance == 1:
        return DivergenceError("the model's answer is not finite, or far too loud")
    suspects = {"steps": "take more steps", "sigma_max": "lower sigma_max"}
    if sampler.posterior == "gaussian":
        suspects["gamma"] = "raise gamma"
    for name, harmless in dict(churn=0, corrections=0, temperature=1, guidance=1).items():
        if getattr(sampler, name) > harmless:
            suspects[name] = f"lower {name}"
    settings = [f"{name}={getattr(sampler, name):g}" for name in suspects]
    remedies = list(suspects.values())

    method_settings = _numbers_of(sampler.step) | _numbers_of(sampler.posterior)
    if method_settings:
        settings += [f"{name}={value:g}" for name, value in method_settings.items()]
        remedies.append(f"change {' or '.join(method_settings)}")
    return DivergenceError(
        f"the sampler diverged with {', '.join(settings)}; {', or '.join(remedies)}"
    )


def _numbers_of(part: object) -> dict[str, float]:
    """Returns the settings of a step or a posterior that are floats, such as DPS's `zeta`."""
    fields = getattr(part, "__dict__", {})
    return {name: value for name, value in fields.items() if isinstance(value, float)}


def batch_size(prior: Denoiser, shape: tuple[int, ...], sampler: Sampler, asked: int = 0) -> int:
    """Returns how many chunks of this shape to sample at once, over this host's devices.

    Each device takes as many as `asked`. With 0, a CPU takes one long chunk, or a few short ones,
    which then share the reading of the weights. An accelerator takes a power of two that fits in
    half of the memory that is free when a program is first asked about. The answer then stays,
    since each new size would have to be compiled.
    """
    devices = len(parallel.devices())
    if asked:
        return devices * asked
    if not parallel.memory():
        return devices * int(np.clip(_CPU_SAMPLES // shape[1], 1, _MOST_ON_CPU))
    shared = _Shared(prior, sampler.method(prior), levels=_levels(sampler.plan(), 0, 1))
    silence = observe(np.zeros(shape, np.float32), [False] * shape[0])
    arguments = Traced.of(shared), Traced.of(silence)
    leaves, structure = jax.tree.flatten(arguments)
    program = structure, tuple(map(jax.typeof, leaves))
    if program not in _FITTING:
        by_memory = parallel.memory() // (2 * _bytes_per_chunk(*arguments))
        fits = min(by_memory, _MOST_SAMPLES // shape[1])
        _FITTING[program] = 2 ** int(np.log2(max(fits, 1)))
    return devices * _FITTING[program]


def _bytes_per_chunk(shared: Traced, observation: Traced) -> int:
    """Returns the memory that sampling one chunk takes, by the compiler's count."""
    # This program never runs, and tuning its kernels would take most of the compiler's time.
    untuned: Any = {"xla_gpu_autotune_level": 0}
    compiled: Any = _one_level.lower(shared, observation).compile(untuned)
    needs = compiled.memory_analysis()
    return needs.temp_size_in_bytes + 4 * needs.output_size_in_bytes  # with the state between calls


@jax.jit
def _one_level(traced: Traced, traced_observation: Traced) -> Stems:
    """Samples one chunk with one noise level, which takes as much memory as with all of them."""
    shared: _Shared = traced.unwrap()
    observation = traced_observation.unwrap()
    if shared.method.gives_mean:
        return loop.posterior_mean(shared.prior, observation, shared.method)
    sigma_max = shared.levels.sigma[0]
    first = loop.first_noise(jax.random.key(0), observation.shape)
    state = loop.begin(first, shared.prior, observation, shared.method, sigma_max)
    return loop.descend(state, shared.prior, observation, shared.method, shared.levels).estimate


class _Noisy(NamedTuple):
    x: Stems
    sigma: Sigma


def denoise_all(prior: Denoiser, x: Batch, sigma: Float[np.ndarray, "batch *stem"]) -> Batch:
    """Returns D(x, sigma) for each example of a batch, computed over this host's devices."""
    batch = _Noisy(*parallel.scatter((x, sigma)))  # type: ignore[arg-type]
    return parallel.gather(_batched(_denoise)(Traced.of(prior), batch), len(x))


def _denoise(prior: Traced, example: _Noisy) -> Stems:
    return prior(example.x, example.sigma)
