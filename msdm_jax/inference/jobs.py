"""Separating many streams at once, so that their windows fill the devices' batches."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from msdm_jax.audio import stream
from msdm_jax.audio.arrays import Block
from msdm_jax.devices import parallel
from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.errors import MsdmError, one_line
from msdm_jax.inference.ahead import work_ahead
from msdm_jax.inference.batches import Chunk, Progress, Request
from msdm_jax.inference.engine import Engine
from msdm_jax.inference.separation import PreparedWindow, Separation, StemBlock, Window

# What the audio of one job can cause. Such an error ends only that job.
_AUDIO_FAULTS = (MsdmError, ArithmeticError, np.linalg.LinAlgError)


@dataclasses.dataclass(eq=False)
class Job:
    """One stream to separate."""

    separation: Separation
    blocks: Iterable[Block]
    progress: Progress = lambda _: None
    dropped: bool = False  # whether nobody wants the rest of it


class _Piece(NamedTuple):
    """One window of a job, or the error that reading it raised."""

    job: Job
    window: Window | MsdmError


class _Result(NamedTuple):
    """The stems of one window, or the error that ends its job."""

    job: Job
    stems: StemBlock | MsdmError


def job_for(
    engine: Engine,
    sampler: Sampler,
    seed: int,
    mixture: Block,
    rate: int,
    known: Mapping[str, Block],
    shifts: int = 1,
    progress: Progress = lambda _: None,
    draws: int = 1,
) -> Job:
    """Returns a job for audio that is all in memory."""
    measure = stream.measure([mixture], rate, centred=True)
    separation = Separation(engine, sampler, seed, rate, measure, known, shifts, draws)
    return Job(separation, [mixture], progress)


def separate_whole(job: Job, frames: int = 0) -> StemBlock:
    """Returns the stems of one job, in one piece. A job of an excerpt needs its `frames`."""
    frames = frames or job.separation.measure.frames
    whole = None
    start = 0
    for _, blocks in separate_all([job]):
        for block in blocks:  # Each is copied as it comes, so the stems are never held twice.
            if whole is None:
                whole = np.empty((*block.shape[:-1], frames), np.float32)
            stop = start + block.shape[-1]
            whole[..., start:stop] = block
            start = stop
    assert whole is not None
    return whole[..., :start]


def separate_all(jobs: Iterable[Job]) -> Iterator[tuple[Job, Iterator[StemBlock]]]:
    """Yields each job in turn, with its stems. All jobs must share one model and one sampler.

    If a job fails, its own blocks raise the error, and the later jobs go on.
    """
    jobs = iter(jobs)
    first = next(jobs, None)
    if first is None:
        return
    batches = _batches(itertools.chain([first], jobs))
    threads = first.separation.engine.threads
    results = itertools.chain.from_iterable(work_ahead(_separate_batch, batches, threads))
    for job, job_results in itertools.groupby(results, key=lambda result: result.job):
        yield job, stream.crossfade(map(_stems_or_raise, job_results), job.separation.overlap)
        job.dropped = True


def _separate_batch(batch: list[_Piece], check_cancelled: Callable[[], None]) -> list[_Result]:
    """Prepares each window, samples all of their chunks together, and makes stems of those."""

    def advance(done: float) -> None:
        check_cancelled()
        for piece in batch:
            piece.job.progress(done / piece.job.separation.window_count)

    first = batch[0].job.separation
    windows: list[PreparedWindow] = []
    requests: list[Request] = []
    try:
        for job, window in batch:
            if isinstance(window, MsdmError):
                raise window
            windows.append(job.separation.prepare(window))
            requests += windows[-1].requests
        samples = first.engine.sample(requests, first.sampler, advance)
        results = _assemble(batch, windows, samples)
    except _AUDIO_FAULTS as error:
        return _isolate_failure(batch, _as_refusal(error), check_cancelled)
    if not requests:
        advance(1)
    return results


def _as_refusal(error: Exception) -> MsdmError:
    if isinstance(error, MsdmError):
        return error
    return MsdmError(f"cannot be separated ({type(error).__name__}: {one_line(error)})")


def _assemble(
    batch: list[_Piece], windows: list[PreparedWindow], samples: list[Chunk]
) -> list[_Result]:
    """Makes each window's stems from its share of the samples."""
    results = []
    start = 0
    for piece, prepared in zip(batch, windows, strict=True):
        stop = start + len(prepared.inputs)
        stems = piece.job.separation.assemble(prepared, samples[start:stop])
        results.append(_Result(piece.job, stems))
        start = stop
    return results


def _isolate_failure(
    batch: list[_Piece], error: MsdmError, check_cancelled: Callable[[], None]
) -> list[_Result]:
    """Runs each job of a failed batch by itself, to find which one the error belongs to."""
    if batch[0].job is batch[-1].job:
        return [_Result(batch[0].job, error)]
    results = []
    for _, pieces in itertools.groupby(batch, key=lambda piece: piece.job):
        results += _separate_batch(list(pieces), check_cancelled)
    return results


def _batches(jobs: Iterable[Job]) -> Iterator[list[_Piece]]:
    """Yields the jobs' windows in batches. All chunks of a batch have one length."""
    batch: list[_Piece] = []
    sizes: dict[int, int] = {}  # by chunk; each is compiled, so a shorter job keeps the last one
    for job in jobs:
        chunk = job.separation.chunk
        if batch and batch[0].job.separation.chunk != chunk:
            yield batch
            batch = []
        sizes[chunk] = max(sizes.get(chunk, 1), _windows_per_batch(job.separation))
        for piece in _pieces(job):
            batch.append(piece)
            if len(batch) == sizes[chunk]:
                yield batch
                batch = []
    if batch:
        yield batch


def _windows_per_batch(separation: Separation) -> int:
    """Returns as many as fit, or on a CPU, fewer if that shares them evenly among the threads."""
    engine = separation.engine
    chunks = engine.batch_size(separation.sampler, separation.chunk)
    most = max(1, chunks // separation.draws)
    if parallel.platform() != "cpu" or engine.config.inference.batch:
        return most
    devices = len(parallel.devices())
    rounds = math.ceil(separation.window_count / (engine.threads * most))
    share = math.ceil(separation.window_count / (engine.threads * rounds * devices))
    return min(most, share * devices)


def _pieces(job: Job) -> Iterator[_Piece]:
    """Yields a job's windows, until it is dropped or reading fails."""
    try:
        for window in job.separation.windows(job.blocks):
            if job.dropped:
                return
            yield _Piece(job, window)
    except _AUDIO_FAULTS as error:
        yield _Piece(job, _as_refusal(error))


def _stems_or_raise(result: _Result) -> StemBlock:
    if isinstance(result.stems, MsdmError):
        raise result.stems
    return result.stems
