"""Generation and accompaniment of any length. Each chunk continues the end of the one before."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from jaxtyping import Float

from msdm_jax.audio import stream
from msdm_jax.audio.decode import Block, downmix, fit, resample
from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.errors import MsdmError
from msdm_jax.inference.engine import Progress, Request
from msdm_jax.inference.runner import Runner

Songs = Float[np.ndarray, "song stem time"]

MAX_SECONDS = 3600
_OVERLAP = 1 / 4


def generate(
    runner: Runner,
    sampler: Sampler,
    seed: int,
    songs: Sequence[int],
    seconds: float,
    progress: Progress,
) -> Songs:
    """The songs of these numbers. Each depends on the seed and on its own number alone."""
    if not 0 < seconds <= MAX_SECONDS:
        raise MsdmError(f"seconds: must be above 0 and at most {MAX_SECONDS}, not {seconds}")
    shape = len(songs), len(runner.stems), max(1, round(seconds * runner.rate))
    nothing = [False] * len(runner.stems)
    return compose(runner, sampler, seed, songs, np.zeros(shape, np.float32), nothing, progress)


def accompany(
    runner: Runner,
    sampler: Sampler,
    seed: int,
    stems: Mapping[str, Block],
    rate: int,
    progress: Progress,
) -> dict[str, Block]:
    """Every stem, shaped like the given ones. New stems are the same in all channels."""
    runner.check_stems(list(stems))
    if not 0 < len(stems) < len(runner.stems):
        raise MsdmError(f"to accompany, give some but not all of {', '.join(runner.stems)}")
    channels, frames = next(iter(stems.values())).shape
    if frames > MAX_SECONDS * rate:
        raise MsdmError(f"the given stems last {frames / rate:.0f} s; the limit is {MAX_SECONDS}")
    length = -(-frames * runner.rate // rate)
    known = np.zeros((len(runner.stems), length), np.float32)
    for stem, audio in stems.items():
        mono = downmix(audio - stream.offset(audio))[None]
        known[runner.stems.index(stem)] = resample(mono, rate, runner.rate, length)[0]
    measure = stream.measure([known.sum(axis=0)], runner.rate)
    gain = np.float32(runner.gain(measure, len(stems) / len(known)))
    given = [stem in stems for stem in runner.stems]
    song = compose(runner, sampler, seed, [0], known[None] * gain, given, progress)[0] / gain
    rows = zip(runner.stems, resample(song, runner.rate, rate, frames), strict=True)
    return {
        stem: stems[stem] if stem in stems else np.tile(row, (channels, 1)) for stem, row in rows
    }


def compose(
    runner: Runner,
    sampler: Sampler,
    seed: int,
    songs: Sequence[int],
    known: Songs,
    given: Sequence[bool],
    progress: Progress,
) -> Songs:
    """Fill in the stems that are not given, at the model's rate and level."""
    chunk = runner.chunk_for(known.shape[-1], sampler)
    overlap = int(chunk * _OVERLAP)
    windows = list(stream.windows([known], chunk, overlap))

    def chunks() -> Iterator[Songs]:
        previous = None
        for number, window in enumerate(windows):
            stems, context = fit(window, chunk).copy(), 0
            if previous is not None:
                stems[..., :overlap], context = previous[..., -overlap:], overlap
            requests = [
                Request((seed, song, number), rows, given, context=context)
                for song, rows in zip(songs, stems, strict=True)
            ]
            previous = np.stack(
                runner.engine.sample(requests, sampler, lambda done: progress(done / len(windows)))
            )
            yield previous[..., : window.shape[-1]]

    return np.concatenate(list(stream.crossfade(chunks(), overlap)), axis=-1)
