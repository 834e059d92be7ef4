"""Separate a stream of any rate, level and channel count into stems that sum to it."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
from jaxtyping import Float

from msdm_jax import parallel
from msdm_jax.audio import stream
from msdm_jax.audio.decode import Block, fit, resample
from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.errors import MsdmError
from msdm_jax.inference.engine import Chunk, Progress, Request
from msdm_jax.inference.runner import Runner

StemBlock = Float[np.ndarray, "stem channel time"]

_OVERLAP = 1 / 8
_SMOOTHING = 128  # samples, at the model's rate, over which a stem's share of the treble is judged


@dataclasses.dataclass(frozen=True)
class Separation:
    """The model is mono, so each channel is separated by itself, on the same noise."""

    runner: Runner
    sampler: Sampler
    seed: int
    rate: int
    measure: stream.Measure  # of the whole input
    known: Mapping[str, Block]  # stems that the user has, shaped like the whole input

    def __post_init__(self) -> None:
        self.runner.check_stems(list(self.known))
        if len(self.known) == len(self.runner.stems):
            raise MsdmError("every stem is known already, so there is nothing to separate")

    @property
    def _chunk(self) -> int:
        length = -(-self.measure.frames * self.runner.rate // self.rate)
        return self.runner.chunk_for(length, self.sampler)

    def run(self, blocks: Iterable[Block], progress: Progress) -> Iterator[StemBlock]:
        size = max(1, self._chunk * self.rate // self.runner.rate)
        overlap = int(size * _OVERLAP)
        total = max(1, -(-(self.measure.frames - overlap) // (size - overlap)))

        def separated() -> Iterator[StemBlock]:
            numbered = enumerate(stream.windows(blocks, size, overlap))
            while group := dict(itertools.islice(numbered, parallel.inference_batch())):
                yield from self._windows(
                    group, size - overlap, lambda done: progress(done * len(group) / total)
                )

        return stream.crossfade(separated(), overlap)

    def _windows(
        self, group: dict[int, Block], hop: int, progress: Progress
    ) -> Iterator[StemBlock]:
        runner, gain = self.runner, np.float32(self.runner.gain(self.measure))
        given = [stem in self.known for stem in runner.stems]
        known, twins, requests = {}, {}, {}
        for number, window in group.items():
            known[number] = np.zeros((len(given), *window.shape), np.float32)
            for stem, audio in self.known.items():
                known[number][runner.stems.index(stem)] = fit(
                    audio[:, number * hop :], window.shape[1]
                )
            # Silent channels and copies of an earlier channel need no network.
            twins[number] = [_first_twin(window, known[number], c) for c in range(len(window))]
            for channel in sorted(c for c in set(twins[number]) if window[c].any()):
                mixture = self._to_model(window[[channel]] * gain)[0]
                stems = self._to_model(known[number][:, channel] * gain)
                requests[number, channel] = Request((self.seed, 0, number), stems, given, mixture)
        results = runner.engine.sample(list(requests.values()), self.sampler, progress)
        if not requests:
            progress(1)
        estimates = dict(zip(requests, results, strict=True))
        for number, window in group.items():
            stems = known[number]
            for channel, twin in enumerate(twins[number]):
                if twin != channel:
                    stems[:, channel] = stems[:, twin]
                elif (number, channel) in estimates:
                    free = ~np.array(given)
                    rest = window[channel] - stems[:, channel].sum(axis=0)
                    stems[free, channel] = self._from_model(
                        estimates[number, channel][free], rest, gain
                    )
            yield stems

    def _to_model(self, audio: Block) -> Block:
        if not audio.any():
            return np.zeros((len(audio), self._chunk), np.float32)
        return resample(audio, self.rate, self.runner.rate, self._chunk)

    def _from_model(
        self, stems: Chunk, total: Float[np.ndarray, " time"], gain: np.float32
    ) -> Chunk:
        """Back at the input's rate and level, and summing to `total`.

        What is left over lies mostly above the model's Nyquist frequency. It goes to the stems that
        are brightest just below it, moment by moment.
        """
        restored = resample(stems, self.runner.rate, self.rate, len(total)) / gain
        leftover = total - restored.sum(axis=0)
        if self.rate <= self.runner.rate:
            return restored + leftover / len(stems)
        frames = -(-stems.shape[1] // _SMOOTHING)
        treble = fit(np.diff(stems, n=4), frames * _SMOOTHING).reshape(len(stems), frames, -1)
        energy = np.mean(treble**2, axis=-1) + np.float32(1e-20)
        place = np.arange(len(total)) * (self.runner.rate / self.rate / _SMOOTHING) - 0.5
        for row, share in zip(restored, energy / energy.sum(axis=0), strict=True):
            row += np.interp(place, np.arange(frames), share) * leftover
        return restored


def _first_twin(window: Block, known: StemBlock, channel: int) -> int:
    return next(
        other
        for other in range(channel + 1)
        if np.array_equal(window[other], window[channel])
        and np.array_equal(known[:, other], known[:, channel])
    )
