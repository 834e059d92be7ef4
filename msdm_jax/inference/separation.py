"""Separate the windows of a stream of any rate, level and channel count into stems.

`Separation.prepare` makes the observations of a window, the sampler draws stems for each, and
`Separation.assemble` brings those back to the form of the input.

For a mono model each channel is one observation, and for a stereo model a pair is. A family may
instead downmix a stereo pair, or cut a chunk into passages. Only the song model does either.
"""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from msdm_jax.audio import stream
from msdm_jax.audio.arrays import Block, fit, resample
from msdm_jax.audio.channels import as_rows, by_stem, end_to_end
from msdm_jax.diffusion.observation import observe
from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.errors import MsdmError, whole_number
from msdm_jax.families.family import Passage, Signal
from msdm_jax.inference.batches import Chunk, Request
from msdm_jax.inference.draws import check_draws
from msdm_jax.inference.engine import Engine
from msdm_jax.inference.treble import treble_shares

StemBlock = Float[np.ndarray, "stem channel time"]

_MOST_SHIFTS = 16
_SEMITONES = 2  # the widest shift
_OVERLAP = 1 / 16


class Window(NamedTuple):
    """A stretch of the input that becomes one chunk at the model's rate."""

    number: int
    audio: Block
    stems: StemBlock  # the known ones, and zeros until the rest are found

    def first_copies(self) -> list[int]:
        """Returns, for each channel, the first channel that is identical to it."""
        return [self._first_copy(channel) for channel in range(len(self.audio))]

    def is_silent(self, channel: int) -> bool:
        return not (self.audio[channel].any() or self.stems[:, channel].any())

    def _first_copy(self, channel: int) -> int:
        for earlier in range(channel):
            same_audio = np.array_equal(self.audio[channel], self.audio[earlier])
            if same_audio and np.array_equal(self.stems[:, channel], self.stems[:, earlier]):
                return earlier
        return channel


class ModelInput(NamedTuple):
    """One chunk to sample, and the part of its window that it came from."""

    request: Request
    channels: tuple[int, ...]  # one, or a pair
    draw: int
    shift: int  # which of the pitch shifts
    passage: Passage  # For the paper's models, this is the whole chunk, unchanged.


class PreparedWindow(NamedTuple):
    """A window, with the chunks that must be sampled for it."""

    window: Window
    inputs: list[ModelInput]
    first_copies: list[int]  # for each channel, the one whose stems it takes

    @property
    def requests(self) -> list[Request]:
        return [model_input.request for model_input in self.inputs]


@dataclasses.dataclass(frozen=True)
class Separation:
    """How one stream is separated. Channels that are separated apart all get the same noise."""

    engine: Engine
    sampler: Sampler
    seed: int
    rate: int
    measure: stream.Measure  # of the whole input, centred
    known: Mapping[str, Block]  # stems that the user has, shaped like the whole input
    shifts: int = 1  # how many pitches it is separated at; their errors differ, and partly cancel
    draws: int = 1  # how many samples of the posterior; the stems of each follow those of the last

    def __post_init__(self) -> None:
        object.__setattr__(self, "shifts", check_shifts(self.shifts))
        check_draws(self.draws, self.sampler, self.shifts)
        object.__setattr__(self, "known", self.engine.with_groups(self.known))
        if len(self.known) == len(self.engine.stems):
            raise MsdmError("every stem is known already, so there is nothing to separate")

    @property
    def chunk(self) -> int:
        """The samples of a chunk, at the model's rate."""
        length = -(-self.measure.frames * max(self._shifted_rates) // self.rate)
        return self.engine.chunk_for(length, self.sampler)

    @property
    def overlap(self) -> int:
        """The samples that neighbouring windows share, at the input's rate."""
        return int(self._window_length * _OVERLAP)

    @property
    def window_count(self) -> int:
        return max(1, -(-(self.measure.frames - self.overlap) // self._hop))

    def windows(self, blocks: Iterable[Block]) -> Iterator[Window]:
        """Cuts the input into overlapping windows."""
        for number, audio in enumerate(stream.windows(blocks, self._window_length, self.overlap)):
            yield Window(number, audio, self._known_stems(audio, start=number * self._hop))

    def prepare(self, window: Window) -> PreparedWindow:
        """Returns what to sample for a window.

        Silence and copies of an earlier channel need no network.
        """
        first_copies = window.first_copies()
        if len(window.audio) == self.engine.channels:  # The model takes them all at once.
            first_copies = list(range(len(window.audio)))
        inputs = []
        for channels in self._channel_groups(window, sorted(set(first_copies))):
            for draw, shift in itertools.product(range(self.draws), range(self.shifts)):
                inputs += self._preprocess(window, channels, draw, shift)
        return PreparedWindow(window, inputs, first_copies)

    def assemble(self, prepared: PreparedWindow, samples: Sequence[Chunk]) -> StemBlock:
        """Returns a window's output stems, given one sample for each of its inputs."""
        if self.draws == 1:
            return self._assemble_draw(prepared, samples, 0)
        # Each draw is written into the window's own array, so it is copied before the next.
        by_draw = [self._assemble_draw(prepared, samples, n).copy() for n in range(self.draws)]
        return np.concatenate(by_draw)

    def _assemble_draw(
        self, prepared: PreparedWindow, samples: Sequence[Chunk], draw: int
    ) -> StemBlock:
        passages: dict[tuple[int, ...], list[list[Chunk]]]  # by channels, and then by shift
        passages = collections.defaultdict(lambda: [[] for _ in range(self.shifts)])
        for model_input, sample in zip(prepared.inputs, samples, strict=True):
            if model_input.draw == draw:
                stems = model_input.passage.undo(as_rows(sample, self.engine.channels))
                passages[model_input.channels][model_input.shift].append(stems)

        window = prepared.window
        for channels, by_shift in passages.items():
            estimates = [functools.reduce(np.add, parts) for parts in by_shift]
            self._postprocess(window, list(channels), self._average_shifts(estimates))
        for channel, first in enumerate(prepared.first_copies):
            if first != channel:
                window.stems[:, channel] = window.stems[:, first]
        return self.engine.merge(window.stems)

    @property
    def _shifted_rates(self) -> list[int]:
        """The rate to resample to, for each shift. A higher one sounds lower to the model."""
        semitones = np.linspace(-_SEMITONES, _SEMITONES, self.shifts) if self.shifts > 1 else [0]
        return [round(self.engine.sample_rate * 2 ** (shift / 12)) for shift in semitones]

    @property
    def _window_length(self) -> int:
        """A window's samples, at the input's rate."""
        return max(1, self.chunk * self.rate // max(self._shifted_rates))

    @property
    def _hop(self) -> int:
        return self._window_length - self.overlap

    @property
    def _gain(self) -> np.float32:
        return np.float32(self.engine.gain(self.measure))

    @property
    def _given(self) -> list[bool]:
        return [stem in self.known for stem in self.engine.stems]

    @property
    def _offset_row(self) -> int:
        """The stem that takes a DC offset, which the model never sees: the bass, if it can."""
        free = [stem for stem in self.engine.stems if stem not in self.known]
        return self.engine.stems.index("bass" if "bass" in free else free[-1])

    def _known_stems(self, audio: Block, start: int) -> StemBlock:
        """Returns the known stems of the window that begins at `start`, and zeros for the rest."""
        known = np.zeros((len(self.engine.stems), *audio.shape), np.float32)
        for stem, whole in self.known.items():
            known[self.engine.stems.index(stem)] = fit(whole[:, start:], audio.shape[1])
        return known

    def _channel_groups(self, window: Window, channels: list[int]) -> list[list[int]]:
        """Returns the groups of these channels that the network gets as one."""
        sounding = [channel for channel in channels if not window.is_silent(channel)]
        if sounding and len(window.audio) == self.engine.channels:
            return [channels]
        is_pair = len(sounding) == len(window.audio) == 2
        if is_pair and self.engine.family.should_downmix(window.audio, self.rate, self.sampler):
            return [sounding]
        return [[channel] for channel in sounding]

    def _preprocess(
        self, window: Window, channels: list[int], draw: int, shift: int
    ) -> list[ModelInput]:
        """Returns the inputs for these channels, at the model's rate, level and channel count."""
        model_channels = self.engine.channels
        # The first is the mixture, and the others are the known stems.
        known = window.stems[np.array(self._given)]
        audio = np.concatenate([window.audio[None, channels], known[:, channels]])
        if len(channels) != model_channels:
            audio = audio.mean(axis=1, keepdims=True).repeat(model_channels, axis=1)
        rows = audio.reshape(-1, audio.shape[-1])
        rows = self._to_model(rows, self._shifted_rates[shift])[:, : self.chunk]
        identity = (self.seed, draw * _MOST_SHIFTS + shift, window.number)

        inputs = []
        for passage in self.engine.family.passages(rows[0], self.engine.level):
            padded = self.engine.family.fill(passage.apply(rows), self.chunk)
            padded = end_to_end(padded, model_channels)
            stems = np.zeros((len(self.engine.stems), padded.shape[1]), np.float32)
            stems[np.array(self._given)] = padded[1:]
            observation = observe(stems, self._given, mixture=padded[0])
            # Streams that share a batch may each have a condition of their own.
            request = Request(identity, observation._replace(hints=self.engine.denoiser.hints))
            inputs.append(ModelInput(request, tuple(channels), draw, shift, passage))
        return inputs

    def _to_model(self, audio: Block, rate: int) -> Block:
        """Returns audio without its DC offset, at the training level and at this rate."""
        return resample((audio - stream.offset(audio)) * self._gain, self.rate, rate)

    def _average_shifts(self, estimates: list[Chunk]) -> Chunk:
        """Undoes each estimate's pitch shift, and returns their mean."""
        if self.shifts == 1:
            return estimates[0]
        unshifted = [
            resample(stems, rate, self.engine.sample_rate, self.chunk)
            for stems, rate in zip(estimates, self._shifted_rates, strict=True)
        ]
        return np.mean(unshifted, axis=0)

    def _postprocess(self, window: Window, channels: list[int], estimate: Chunk) -> None:
        """Writes the free stems of these channels into the window."""
        given = np.array(self._given)
        free = ~given
        # What the free stems must sum to, in each channel.
        totals = window.audio[channels] - window.stems[given][:, channels].sum(axis=0)
        by_channel = by_stem(estimate, self.engine.channels)[free]
        if len(channels) < self.engine.channels:
            by_channel = by_channel.mean(axis=1, keepdims=True)
        elif len(channels) > self.engine.channels:
            by_channel = self._spread_to_stereo(estimate[free], totals)

        for index, channel in enumerate(channels):
            stems = window.stems[:, channel]
            offset = stream.offset(totals[index])
            rows = list(itertools.compress(stems, free))
            self._to_input(by_channel[:, index], totals[index] - offset, rows)
            stems[self._offset_row] += offset

    def _spread_to_stereo(self, stems: Chunk, pair: Block) -> StemBlock:
        """Returns stereo stems, from the stems of a downmix and the pair that they must sum to."""
        mixture = self._to_model(pair, self.engine.sample_rate)
        unpadded = stems[:, : mixture.shape[1]]
        return self.engine.family.spread(fit(unpadded, self.chunk), fit(mixture, self.chunk))

    def _to_input(self, stems: Chunk, total: Signal, rows: list[Signal]) -> None:
        """Writes stems into `rows`, back at the input's rate and level, and summing to `total`.

        The residual lies mostly above the model's Nyquist frequency. It goes to the stems that are
        brightest just below it, moment by moment. All this is fastest one row at a time.
        """
        model_rate = self.engine.sample_rate
        residual = total.copy()
        for row, stem in zip(rows, stems, strict=True):
            row[:] = resample(stem[None] / self._gain, model_rate, self.rate, len(total))[0]
            residual -= row

        shares: Iterable[Signal | float]
        if self.rate <= min(self._shifted_rates):
            shares = [1 / len(rows)] * len(rows)
        else:
            shares = treble_shares(stems, model_rate, self.rate, len(total))
        for row, share in zip(rows, shares, strict=True):
            row += share * residual


def check_shifts(shifts: int) -> int:
    return whole_number("shifts", shifts, 1, _MOST_SHIFTS)
