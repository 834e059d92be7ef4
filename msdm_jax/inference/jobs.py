"""Separating many streams at once, so that their windows fill the devices' batches."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np

from msdm_jax.audio import stream
from msdm_jax.audio.decode import Block
from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.errors import MsdmError
from msdm_jax.inference.ahead import work_ahead
from msdm_jax.inference.batches import Progress
from msdm_jax.inference.engine import Engine
from msdm_jax.inference.separation import Separation, StemBlock, Window


@dataclasses.dataclass(eq=False)
class Job:
    """One stream to separate."""

    separation: Separation
    blocks: Iterable[Block]
    progress: Progress = lambda _: None
    dropped: bool = False  # whether nobody wants the rest of it


Piece = tuple[Job, Window | MsdmError]
Result = tuple[Job, StemBlock | MsdmError]


def job_for(
    engine: Engine,
    sampler: Sampler,
    seed: int,
    mixture: Block,
    rate: int,
    known: Mapping[str, Block],
    shifts: int = 1,
    progress: Progress = lambda _: None,
) -> Job:
    """Returns a job for audio that is all in memory."""
    measure = stream.measure([mixture], rate, centred=True)
    return Job(Separation(engine, sampler, seed, rate, measure, known, shifts), [mixture], progress)


def separate_whole(job: Job) -> StemBlock:
    (stems,) = (np.concatenate(list(blocks), axis=-1) for _, blocks in separate_all([job]))
    return stems


def separate_all(jobs: Iterable[Job]) -> Iterator[tuple[Job, Iterator[StemBlock]]]:
    """Yields each job in turn, with its stems. All jobs must share one engine and one sampler.

    If a job fails, its own blocks raise the error, and the later jobs go on.
    """
    jobs = iter(jobs)
    if (first := next(jobs, None)) is None:
        return
    groups = _groups(itertools.chain([first], jobs))
    done = work_ahead(_separate, groups, first.separation.engine.family.threads)
    for job, results in itertools.groupby(itertools.chain.from_iterable(done), lambda r: r[0]):
        yield job, stream.crossfade(map(_stems, results), job.separation.overlap)
        job.dropped = True


def _pieces(job: Job) -> Iterator[Piece]:
    try:
        for window in job.separation.windows(job.blocks):
            if job.dropped:
                return
            yield job, window
    except MsdmError as error:
        yield job, error


def _groups(jobs: Iterable[Job]) -> Iterator[list[Piece]]:
    """A batch has chunks of one length."""
    group: list[Piece] = []
    for job in jobs:
        separation = job.separation
        if group and group[0][0].separation.chunk != separation.chunk:
            yield group
            group = []
        size = separation.engine.batch_size(separation.sampler, separation.chunk)
        for piece in _pieces(job):
            group.append(piece)
            if len(group) == size:
                yield group
                group = []
    if group:
        yield group


def _separate(group: list[Piece], check: Callable[[], None]) -> list[Result]:
    def advance(done: float) -> None:
        check()
        for job, _ in group:
            job.progress(done / job.separation.window_count)

    try:
        asked = [job.separation.ask(_unless_failed(window)) for job, window in group]
        requests = [request for own, _ in asked for request in own]
        any_job = group[0][0].separation
        answers = iter(any_job.engine.sample(requests, any_job.sampler, advance))
    except MsdmError as error:
        if group[0][0] is group[-1][0]:
            return [(group[0][0], error)]
        by_job = itertools.groupby(group, lambda piece: piece[0])  # to find whose error it is
        return [result for _, own in by_job for result in _separate(list(own), check)]
    if not requests:
        advance(1)
    return [(job, finish(answers)) for (job, _), (_, finish) in zip(group, asked, strict=True)]


def _unless_failed(window: Window | MsdmError) -> Window:
    if isinstance(window, MsdmError):
        raise window
    return window


def _stems(result: Result) -> StemBlock:
    if isinstance(result[1], MsdmError):
        raise result[1]
    return result[1]
