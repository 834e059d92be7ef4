"""Replacing stems over spans of time, and continuing a song: both fill in what a mask hides."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from msdm_jax.audio import stream
from msdm_jax.audio.arrays import Block, resample
from msdm_jax.audio.channels import as_channels, as_rows, by_stem, end_to_end
from msdm_jax.diffusion.observation import observe_mask
from msdm_jax.errors import MsdmError
from msdm_jax.inference.batches import Progress, Request
from msdm_jax.inference.composition import MAX_SECONDS, Composition, check_length
from msdm_jax.inference.joins import splice

Span = tuple[float, float | None]  # from and to, in seconds; None is the end of the song
Redo = Mapping[str, Span | Sequence[Span]]
Mask = Bool[np.ndarray, "stem time"]  # True where a sample is known
Song = Float[np.ndarray, "stem channel time"]

_AROUND = 30  # seconds on each side of a gap, from which the song's level and music are taken
_CONTEXT = 3 / 8  # of a chunk: how much the model gets before a gap that is too long for one
_MARGIN = 1 / 8  # of a chunk: its end, which is made again if the gap goes on


class _Gap(NamedTuple):
    """Samples of one stem that are to be made anew."""

    stem: str
    start: int
    stop: int


class _Piece(NamedTuple):
    """Audio that lies between two cuts of a stream."""

    section: int  # how many cuts come before it
    audio: Song


class _Placement(NamedTuple):
    """How to put the model's audio in the channels of a stem."""

    pan: Float[np.ndarray, "channel model_channel"]  # a mixing matrix
    offset: Float[np.ndarray, "channel 1"]  # each channel's DC offset


class _Window(NamedTuple):
    start: int  # of its chunk
    stop: int  # how far its result is kept


class Edit:
    """An edit of the `given` stems, which are `length` samples long. It needs no audio yet.

    The result has `frames` samples of the stems in `names`: those that are given or redone.
    The model is told that the others are silent.
    """

    def __init__(
        self,
        composition: Composition,
        given: Sequence[str],
        rate: int,
        length: int,
        redo: Redo,
        seconds: float | None,
    ) -> None:
        if not isinstance(redo, Mapping):
            raise MsdmError(f"redo: must be like {{'guitar': (2.0, 4.0)}}, not {redo!r:.60}")
        self._composition = composition.around([*given, *redo])
        engine = self._composition.engine
        if not given:
            raise MsdmError(f"to edit, give the song's stems, of {', '.join(engine.stems)}")
        check_length(length, rate)
        self._engine = engine
        self._given = given
        self._rate = rate
        self._length = length
        self.frames = _result_length(length, rate, seconds)
        self.names = [stem for stem in engine.stems if stem in given or stem in redo]

        self._gaps: list[_Gap] = []
        if length < self.frames:
            self._gaps += [_Gap(stem, length, self.frames) for stem in given]
        for stem, spans in redo.items():
            self._gaps += _parse_gaps(stem, spans, rate, self.frames)
        if not self._gaps:
            raise MsdmError(
                f"nothing to edit: name a stem to redo, or more than {length / rate:g} seconds"
            )

    def run(self, blocks: Iterable[Song], progress: Progress) -> Iterator[Song]:
        """Yields the edited song, from blocks of the given stems.

        Only the excerpts around gaps are held whole.
        """
        edges = self._excerpt_edges()

        def advance(done: float) -> None:
            progress(2 * done / len(edges))  # Each excerpt has two edges.

        pieces = _cut(self._padded(blocks), edges)
        for section, group in itertools.groupby(pieces, key=lambda piece: piece.section):
            audio = (piece.audio for piece in group)
            if section % 2 == 0:  # It lies between excerpts.
                yield from audio
            else:
                excerpt = np.concatenate(list(audio), axis=-1)
                self._redo(excerpt, edges[section - 1], advance)
                yield excerpt

    def _excerpt_edges(self) -> list[int]:
        """Returns where each excerpt starts and stops, in turn."""
        reach = math.ceil(max(_AROUND, self._engine.chunk / self._engine.sample_rate) * self._rate)
        edges: list[int] = []
        for start, stop in sorted((gap.start - reach, gap.stop + reach) for gap in self._gaps):
            # What the user asks of the music, such as its tempo, counts from the song's start.
            start = 0 if self._composition.controls else max(start, 0)
            if edges and start <= edges[-1]:
                edges[-1] = max(stop, edges[-1])
            else:
                edges += [start, stop]
        return edges

    def _padded(self, blocks: Iterable[Song]) -> Iterator[Song]:
        """Adds silence for the stems and the time that are new."""
        rows = [self.names.index(stem) for stem in self._given]
        for block in blocks:
            song = np.zeros((len(self.names), *block.shape[1:]), np.float32)
            song[rows] = block
            yield song
        yield np.zeros((*song.shape[:2], self.frames - self._length), np.float32)

    def _redo(self, song: Song, first: int, progress: Progress) -> None:
        """Fills the gaps of an excerpt in place. It begins at sample `first` of the song."""
        engine = self._engine
        rate = self._rate
        model_rate = engine.sample_rate
        frames = song.shape[-1]
        kept = {stem: np.ones(frames, bool) for stem in self.names}
        for gap in self._gaps:
            kept[gap.stem][max(gap.start - first, 0) : max(gap.stop - first, 0)] = False

        length = -(-frames * model_rate // rate)
        stems = np.zeros((len(engine.stems), engine.channels, length), np.float32)
        known = np.ones((len(engine.stems), length), bool)
        placements = {}
        for stem, audio in zip(self.names, song, strict=True):
            row = engine.stems.index(stem)
            heard, placements[stem] = _for_model(audio, kept[stem], rate, engine.channels)
            stems[row] = resample(heard, rate, model_rate, length)
            known[row] = _resample_mask(kept[stem], model_rate / rate, length)

        measure = stream.measure([stems.sum(axis=0)], model_rate)
        gain = np.float32(engine.gain(measure, share=stems.any(axis=(1, 2)).mean()))
        given = -(-(self._length - first) * model_rate // rate)
        filled = _fill_in(self._composition, gain * stems, known, given, first, progress) / gain

        for stem, audio in zip(self.names, song, strict=True):
            if not kept[stem].all():
                new = resample(filled[engine.stems.index(stem)], model_rate, rate, frames)
                pan, offset = placements[stem]
                audio[:] = splice(audio, pan @ new + offset, kept[stem], rate)


def _cut(blocks: Iterable[Song], edges: Sequence[int]) -> Iterator[_Piece]:
    """Cuts a stream at these samples."""
    start = 0
    for block in blocks:
        cuts = np.subtract(edges, start).clip(0)
        for section, audio in enumerate(np.split(block, cuts, axis=-1)):
            if audio.size:
                yield _Piece(section, audio)
        start += block.shape[-1]


def _result_length(given: int, rate: int, seconds: float | None) -> int:
    """Returns the samples in the result. It is the song's length if that fits to a millisecond."""
    seconds = given / rate if seconds is None else seconds
    if not given / rate - 1e-3 < seconds <= MAX_SECONDS:
        raise MsdmError(
            f"seconds: is the length of the result, so it must be from the song's {given / rate:g}"
            f" to {MAX_SECONDS}, not {seconds:g}"
        )
    return max(given, round(seconds * rate))


def _parse_gaps(stem: str, spans: Any, rate: int, frames: int) -> Iterator[_Gap]:
    """Yields the gap of each span. A span may end after the song does, but must begin within it."""
    try:
        listed = [spans] if np.ndim(spans) == 1 else spans
        pairs = [(float(start), math.inf if end is None else float(end)) for start, end in listed]
    except (TypeError, ValueError):
        pairs = []
    if not pairs:
        raise MsdmError(f"redo: {stem} needs a start and an end in seconds, not {spans!r:.60}")
    for start, end in pairs:
        first, last = np.round(np.clip([start, end], -1, frames / rate) * rate)
        if not (start >= 0 and first < last):
            raise MsdmError(
                f"redo: {stem} from {start:g} s to {end:g} s is empty, or not within the"
                f" song's {frames / rate:g} s"
            )
        yield _Gap(stem, int(first), int(last))


def _for_model(
    audio: Block, kept: Bool[np.ndarray, " time"], rate: int, channels: int
) -> tuple[Block, _Placement]:
    """Returns a stem's kept audio as the model gets it, and how it lay in its channels."""
    offset = stream.offset(audio[:, kept]) if kept.any() else 0 * audio[:, :1]
    centred = splice(audio - offset, np.zeros_like(audio), kept, rate)
    heard = as_channels(centred, channels)
    energy = np.sum(heard**2)
    if len(audio) == channels:
        pan = np.eye(channels, dtype=np.float32)
    elif energy:
        pan = centred @ heard.T / energy
    else:
        pan = np.full((len(audio), channels), 1 / channels, np.float32)
    return heard, _Placement(pan, offset)


def _resample_mask(kept: Bool[np.ndarray, " time"], ratio: float, length: int) -> np.ndarray:
    """Returns the mask at another rate. A gap may grow by a sample, but never shrinks."""
    known = np.ones(length, bool)
    edges = np.flatnonzero(np.diff(kept, prepend=True, append=True))
    for start, stop in edges.reshape(-1, 2):
        known[math.floor(start * ratio) : math.ceil(stop * ratio)] = False
    return known


def _fill_in(
    composition: Composition, song: Song, known: Mask, given: int, place: int, progress: Progress
) -> Song:
    """Fills in the samples that are not known, from left to right, at the model's rate and level.

    The first `given` samples were there before. Each `place` in a longer song has its own noise.
    """
    engine = composition.engine
    length = song.shape[-1]
    chunk = engine.chunk_for(length, composition.sampler)
    windows = list(_windows(np.logical_and.reduce(known), chunk))

    given_stems = {}
    continued_stems = {}
    for stem, audio, mask in zip(engine.stems, song.mean(axis=1), known, strict=True):
        if audio.any():
            given_stems[stem] = audio[:given]
        if audio[mask].any():
            continued_stems[stem] = audio[mask]
    conditioning = composition.condition_song(0, length, given_stems, continued_stems)

    def advance(done: float) -> None:
        progress(done / len(windows))

    for number, (start, stop) in enumerate(windows):
        here = slice(start, start + chunk)
        # Past the song's end, a stem is known only if it is known throughout.
        mask = np.tile(known[:, here].all(axis=1, keepdims=True), chunk)
        mask[:, : length - start] = known[:, here]
        rows = engine.family.fill(np.concatenate(song[..., here]), chunk)
        mask = np.tile(mask, engine.channels)
        observation = observe_mask(end_to_end(rows, engine.channels) * mask, mask)
        observation = observation._replace(hints=conditioning.hints(start, chunk))
        request = Request((composition.seed, place, number), observation)
        (sample,) = engine.sample([request], composition.sampler, advance)
        made = by_stem(as_rows(sample, engine.channels), engine.channels)
        for row in np.flatnonzero(~known[:, start:stop].all(axis=1)):
            old = song[row, :, start:stop]
            new = made[row, :, : stop - start]
            old[:] = splice(old, new, known[row, start:stop], engine.sample_rate)
        known[:, start:stop] = True
    return song


def _windows(complete: Bool[np.ndarray, " time"], chunk: int) -> Iterator[_Window]:
    """Yields windows that cover every sample that is not `complete`. Gaps that fit are centred."""
    context = int(chunk * _CONTEXT)
    margin = int(chunk * _MARGIN)
    length = len(complete)
    stop = 0
    while not complete[stop:].all():
        first = stop + int(np.argmin(complete[stop:]))
        width = 1 + np.flatnonzero(~complete[first : first + chunk - margin])[-1]
        lead = (chunk - width) // 2 if width <= chunk - 2 * margin else context
        start = int(np.clip(first - lead, 0, max(0, length - chunk)))
        stop = length if start + chunk >= length else start + chunk - margin
        yield _Window(start, stop)
