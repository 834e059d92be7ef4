"""Separate a stream of any rate, level and channel count into stems that sum to it."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from msdm_jax import parallel
from msdm_jax.audio import stream
from msdm_jax.audio.decode import Block, fit, resample
from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.errors import MsdmError
from msdm_jax.inference.ahead import work_ahead
from msdm_jax.inference.engine import Chunk, Progress, Request
from msdm_jax.inference.runner import Runner

StemBlock = Float[np.ndarray, "stem channel time"]
_Estimates = dict[tuple[int, int], Chunk]  # by window and channel

_OVERLAP = 1 / 16
_SMOOTHING = 128  # samples, at the model's rate, over which a stem's share of the treble is judged


class _Window(NamedTuple):
    number: int
    audio: Block
    known: StemBlock  # zeros for the stems to find

    def twin(self, channel: int) -> int:
        """The first channel that is identical to this one."""
        return next(
            other
            for other in range(channel + 1)
            if other == channel
            or (
                np.array_equal(self.audio[other], self.audio[channel])
                and np.array_equal(self.known[:, other], self.known[:, channel])
            )
        )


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

    @property
    def _gain(self) -> np.float32:
        return np.float32(self.runner.gain(self.measure))

    @property
    def _given(self) -> list[bool]:
        return [stem in self.known for stem in self.runner.stems]

    def run(self, blocks: Iterable[Block], progress: Progress) -> Iterator[StemBlock]:
        size = max(1, self._chunk * self.rate // self.runner.rate)
        overlap = int(size * _OVERLAP)
        total = max(1, -(-(self.measure.frames - overlap) // (size - overlap)))
        windows = (
            _Window(number, audio, self._known_in(audio, number * (size - overlap)))
            for number, audio in enumerate(stream.windows(blocks, size, overlap))
        )
        groups = iter(lambda: list(itertools.islice(windows, parallel.inference_batch())), [])

        def estimate(group: list[_Window], check: Callable[[], None]) -> _Estimates:
            def advance(done: float) -> None:
                check()
                progress(done * len(group) / total)

            return self._estimate(group, advance)

        pieces = (
            self._assemble(window, estimates)
            for group, estimates in work_ahead(estimate, groups)
            for window in group
        )
        return stream.crossfade(pieces, overlap)

    def _known_in(self, audio: Block, start: int) -> StemBlock:
        known = np.zeros((len(self._given), *audio.shape), np.float32)
        for stem, whole in self.known.items():
            known[self.runner.stems.index(stem)] = fit(whole[:, start:], audio.shape[1])
        return known

    def _estimate(self, group: list[_Window], progress: Progress) -> _Estimates:
        """Silent channels and copies of an earlier channel need no network."""
        requests = {}
        for window in group:
            for channel, audio in enumerate(window.audio):
                known = window.known[:, channel]
                if window.twin(channel) == channel and (audio.any() or known.any()):
                    mixture = self._to_model(audio[None])[0]
                    requests[window.number, channel] = Request(
                        (self.seed, 0, window.number), self._to_model(known), self._given, mixture
                    )
        results = self.runner.engine.sample(list(requests.values()), self.sampler, progress)
        if not requests:
            progress(1)
        return dict(zip(requests, results, strict=True))

    def _assemble(self, window: _Window, estimates: _Estimates) -> StemBlock:
        stems, free = window.known.copy(), ~np.array(self._given)
        for channel, audio in enumerate(window.audio):
            if (window.number, channel) in estimates:
                rest = audio - stems[:, channel].sum(axis=0)
                estimate = estimates[window.number, channel][free]
                stems[free, channel] = self._from_model(estimate, rest)
            else:
                stems[:, channel] = stems[:, window.twin(channel)]
        return stems

    def _to_model(self, audio: Block) -> Block:
        if not audio.any():
            return np.zeros((len(audio), self._chunk), np.float32)
        return resample(audio * self._gain, self.rate, self.runner.rate, self._chunk)

    def _from_model(self, stems: Chunk, total: Float[np.ndarray, " time"]) -> Chunk:
        """Back at the input's rate and level, and summing to `total`.

        What is left over lies mostly above the model's Nyquist frequency. It goes to the stems that
        are brightest just below it, moment by moment.
        """
        rows = np.split(stems / self._gain, len(stems))  # soxr is faster one row at a time
        restored = np.concatenate(
            [resample(r, self.runner.rate, self.rate, len(total)) for r in rows]
        )
        leftover = total - restored.sum(axis=0)
        if self.rate <= self.runner.rate:
            return restored + leftover / len(stems)
        frames = -(-stems.shape[1] // _SMOOTHING)
        treble = fit(np.diff(stems, n=4), frames * _SMOOTHING).reshape(len(stems), frames, -1)
        energy = np.mean(treble**2, axis=-1) + np.float32(1e-20)
        place = np.arange(len(total)) * (self.runner.rate / self.rate / _SMOOTHING) - 0.5
        for row, share in zip(restored, energy / energy.sum(axis=0), strict=True):
            row += np.interp(place, np.arange(frames), share).astype(np.float32) * leftover
        return restored
