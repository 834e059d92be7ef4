"""Separate the windows of a stream of any rate, level and channel count into stems."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from msdm_jax.audio import stream
from msdm_jax.audio.decode import Block, fit, resample
from msdm_jax.diffusion.observation import Observation
from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.errors import MsdmError
from msdm_jax.families.family import Passage, Signal
from msdm_jax.inference.batches import Chunk, Identity, observe
from msdm_jax.inference.engine import Engine

StemBlock = Float[np.ndarray, "stem channel time"]
Request = tuple[Identity, Observation]

_MOST_SHIFTS = 16
_SEMITONES = 2  # the widest shift
_OVERLAP = 1 / 16
_SMOOTHING = 128  # samples, at the model's rate, over which a stem's share of the treble is judged


class Window(NamedTuple):
    number: int
    audio: Block
    stems: StemBlock  # the known ones, and zeros until the rest are found

    def twins(self) -> list[int]:
        """For each channel, the first one that is identical to it."""
        rows = [(audio, self.stems[:, channel]) for channel, audio in enumerate(self.audio)]
        return [
            next(i for i, other in enumerate(rows) if all(map(np.array_equal, row, other)))
            for row in rows
        ]


@dataclasses.dataclass(frozen=True)
class Separation:
    """The model is mono. It hears the mean of a stereo pair, or else each channel on one noise."""

    engine: Engine
    sampler: Sampler
    seed: int
    rate: int
    measure: stream.Measure  # of the whole input, centred
    known: Mapping[str, Block]  # stems that the user has, shaped like the whole input
    shifts: int = 1  # how many pitches it is heard at; their errors differ, and partly cancel

    def __post_init__(self) -> None:
        check_shifts(self.shifts)
        object.__setattr__(self, "known", self.engine.with_groups(self.known))
        if len(self.known) == len(self.engine.stems):
            raise MsdmError("every stem is known already, so there is nothing to separate")

    @property
    def _rates(self) -> list[int]:
        """Audio at a higher rate than the model's own sounds lower to it."""
        semitones = np.linspace(-_SEMITONES, _SEMITONES, self.shifts) if self.shifts > 1 else [0]
        return [round(self.engine.sample_rate * 2 ** (shift / 12)) for shift in semitones]

    @property
    def chunk(self) -> int:
        length = -(-self.measure.frames * max(self._rates) // self.rate)
        return self.engine.chunk_for(length, self.sampler)

    @property
    def _gain(self) -> np.float32:
        return np.float32(self.engine.gain(self.measure))

    @property
    def _given(self) -> list[bool]:
        return [stem in self.known for stem in self.engine.stems]

    @property
    def _lowest(self) -> int:
        """The stem that takes a DC offset, which the model never sees: the bass, if it can."""
        free = [stem for stem in self.engine.stems if stem not in self.known]
        return self.engine.stems.index("bass" if "bass" in free else free[-1])

    @property
    def _size(self) -> int:
        """A window's samples, at the input's rate."""
        return max(1, self.chunk * self.rate // max(self._rates))

    @property
    def overlap(self) -> int:
        return int(self._size * _OVERLAP)

    @property
    def window_count(self) -> int:
        return max(1, -(-(self.measure.frames - self.overlap) // (self._size - self.overlap)))

    def windows(self, blocks: Iterable[Block]) -> Iterator[Window]:
        for number, audio in enumerate(stream.windows(blocks, self._size, self.overlap)):
            yield Window(number, audio, self._known_in(audio, number * (self._size - self.overlap)))

    def ask(self, window: Window) -> tuple[list[Request], Callable[[Iterator[Chunk]], StemBlock]]:
        """Returns what to sample for a window, and a function that makes stems of the answers.

        Silent channels and copies of an earlier channel need no network.
        """
        twins = window.twins()
        takes = [
            (channels, [self._hear(window, channels, shift) for shift in range(self.shifts)])
            for channels in self._together(window, sorted(set(twins)))
        ]

        def finish(answers: Iterator[Chunk]) -> StemBlock:
            for channels, shifts in takes:
                passes = [
                    functools.reduce(np.add, [passage.undo(next(answers)) for _, passage in parts])
                    for parts in shifts
                ]
                self._deliver(window, channels, self._average(passes))
            return self.engine.merge(window.stems[:, twins])

        return [ask for _, shifts in takes for parts in shifts for ask, _ in parts], finish

    def _known_in(self, audio: Block, start: int) -> StemBlock:
        known = np.zeros((len(self._given), *audio.shape), np.float32)
        for stem, whole in self.known.items():
            known[self.engine.stems.index(stem)] = fit(whole[:, start:], audio.shape[1])
        return known

    def _together(self, window: Window, channels: list[int]) -> list[list[int]]:
        """Returns the groups of channels that the network hears as one."""
        sounding = [c for c in channels if window.audio[c].any() or window.stems[:, c].any()]
        pair = len(sounding) == len(window.audio) == 2
        if pair and self.engine.family.should_downmix(window.audio, self.rate, self.sampler):
            return [sounding]
        return [[channel] for channel in sounding]

    def _hear(
        self, window: Window, channels: list[int], shift: int
    ) -> list[tuple[Request, Passage]]:
        """For each passage, what the network is asked, and what was done to the audio."""
        engine, rate, given = self.engine, self._rates[shift], np.array(self._given)
        parts = [window.audio[None, channels], window.stems[given][:, channels]]
        audio = self._to_model(np.concatenate(parts).mean(axis=1), rate)[:, : self.chunk]

        def request(passage: Passage) -> Request:
            mixture, *rows = engine.family.fill(passage.apply(audio), self.chunk)
            known = np.zeros((len(given), self.chunk), np.float32)
            known[given] = np.reshape(rows, (-1, self.chunk))
            return (self.seed, shift, window.number), observe(known, self._given, mixture)

        passages = engine.family.passages(audio[0], engine.level)
        return [(request(passage), passage) for passage in passages]

    def _to_model(self, audio: Block, rate: int) -> Block:
        return resample((audio - stream.offset(audio)) * self._gain, self.rate, rate)

    def _average(self, passes: list[Chunk]) -> Chunk:
        if self.shifts == 1:
            return passes[0]
        own, pairs = self.engine.sample_rate, zip(passes, self._rates, strict=True)
        return np.mean([resample(stems, rate, own, self.chunk) for stems, rate in pairs], axis=0)

    def _deliver(self, window: Window, channels: list[int], estimate: Chunk) -> None:
        """Write the free stems of these channels into the window."""
        free = ~np.array(self._given)
        totals = window.audio[channels] - window.stems[~free][:, channels].sum(axis=0)
        estimates = estimate[free, None]
        if len(channels) == 2:
            mixture = self._to_model(totals, self.engine.sample_rate)
            heard = fit(estimate[free, : mixture.shape[1]], self.chunk)
            estimates = self.engine.family.spread(heard, fit(mixture, self.chunk))
        for index, (channel, total) in enumerate(zip(channels, totals, strict=True)):
            stems, offset = window.stems[:, channel], stream.offset(total)
            self._restore(
                estimates[:, index], total - offset, list(itertools.compress(stems, free))
            )
            stems[self._lowest] += offset

    def _restore(self, stems: Chunk, total: Signal, rows: list[Signal]) -> None:
        """Write stems into `rows`, back at the input's rate and level, and summing to `total`.

        What is left over lies mostly above the model's Nyquist frequency. It goes to the stems that
        are brightest just below it, moment by moment. All this is fastest one row at a time.
        """
        own, leftover = self.engine.sample_rate, total.copy()
        for row, stem in zip(rows, stems, strict=True):
            row[:] = resample(stem[None] / self._gain, own, self.rate, len(total))[0]
            leftover -= row
        if self.rate <= min(self._rates):
            shares: Iterable[Signal | float] = [1 / len(rows)] * len(rows)
        else:
            treble = np.stack([_treble(stem) for stem in stems])
            shares = _stretch(treble / treble.sum(axis=0), _SMOOTHING * self.rate / own, len(total))
        for row, share in zip(rows, shares, strict=True):
            row += share * leftover


def check_shifts(shifts: int) -> None:
    if not isinstance(shifts, int | np.integer) or not 1 <= shifts <= _MOST_SHIFTS:
        raise MsdmError(f"shifts: must be a whole number from 1 to {_MOST_SHIFTS}, not {shifts!r}")


def _treble(stem: Signal) -> Float[np.ndarray, " frame"]:
    frames = fit(np.diff(stem, n=4), len(stem) + -len(stem) % _SMOOTHING).reshape(-1, _SMOOTHING)
    return np.einsum("ft,ft->f", frames, frames) + np.float32(1e-18)


def _stretch(rows: Float[np.ndarray, "row frame"], hop: float, length: int) -> Iterator[Signal]:
    """Straight lines between the centres of frames `hop` samples long. `np.interp` is slower."""
    centres = np.ceil((np.arange(rows.shape[1]) + 0.5) * hop).astype(int)
    edges = np.concatenate([[0], np.minimum(centres, length), [length]])
    spans = np.diff(edges)
    along = np.arange(length, dtype=np.float32) - np.repeat(edges[:-1].astype(np.float32), spans)
    for row in np.pad(rows, ((0, 0), (1, 1)), "edge"):
        yield np.repeat(row[:-1], spans) + np.repeat(np.diff(row) / np.float32(hop), spans) * along
