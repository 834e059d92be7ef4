"""Replacing stems over spans of time, and continuing a song: both fill in what a mask hides."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from msdm_jax.audio import stream
from msdm_jax.audio.decode import Block, downmix, resample
from msdm_jax.errors import MsdmError
from msdm_jax.inference.batches import Chunk, Progress, observe_mask
from msdm_jax.inference.composition import MAX_SECONDS, Composition, check_length
from msdm_jax.inference.joins import splice

Span = tuple[float, float | None]  # from and to, in seconds; None is the end of the song
Redo = Mapping[str, Span | Sequence[Span]]
Mask = Bool[np.ndarray, "stem time"]  # True where a sample is known
Song = Float[np.ndarray, "stem channel time"]

_AROUND = 30  # seconds on each side of a gap, in which the song's level and music are heard
_CONTEXT = 3 / 8  # of a chunk: how much the model hears before a gap that is too long for one
_MARGIN = 1 / 8  # of a chunk: its end, which is made again if the gap goes on


class Edit:
    """An edit of the `given` stems, which are `length` samples long. It needs no audio yet.

    The result has `frames` samples of the stems in `names`: those that are given or redone.
    The model hears the others as silent.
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
        self._engine = engine = self._composition.engine
        if not given:
            raise MsdmError(f"to edit, give the song's stems, of {', '.join(engine.stems)}")
        check_length(length, rate)
        self._given, self._rate, self._length = given, rate, length
        self.frames = _frames(length, rate, seconds)
        self.names = [stem for stem in engine.stems if stem in given or stem in redo]
        self._gaps = [(stem, length, self.frames) for stem in given if length < self.frames]
        for stem, spans in redo.items():
            self._gaps += [(stem, *gap) for gap in _gaps(stem, spans, rate, self.frames)]
        if not self._gaps:
            raise MsdmError(
                f"nothing to edit: name a stem to redo, or more than {length / rate:g} seconds"
            )

    def run(self, blocks: Iterable[Song], progress: Progress) -> Iterator[Song]:
        """Takes blocks of the given stems. Only the excerpts around gaps are held whole."""
        edges = self._excerpts()
        pieces = _cut(self._padded(blocks), edges)
        for part, group in itertools.groupby(pieces, key=lambda piece: piece[0]):
            audio = (piece for _, piece in group)
            if part % 2 == 0:
                yield from audio
            else:
                song = np.concatenate(list(audio), axis=-1)
                self._redo(song, edges[part - 1], lambda done: progress(2 * done / len(edges)))
                yield song

    def _excerpts(self) -> list[int]:
        """Returns where each excerpt starts and stops, in turn."""
        reach = math.ceil(max(_AROUND, self._engine.chunk / self._engine.sample_rate) * self._rate)
        edges: list[int] = []
        for start, stop in sorted((start - reach, stop + reach) for _, start, stop in self._gaps):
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
        engine, rate, frames = self._engine, self._rate, song.shape[-1]
        kept = {stem: np.ones(frames, bool) for stem in self.names}
        for stem, start, stop in self._gaps:
            kept[stem][max(start - first, 0) : max(stop - first, 0)] = False

        own = engine.sample_rate
        length = -(-frames * own // rate)
        heard = np.zeros((len(engine.stems), length), np.float32)
        known, placings = np.ones(heard.shape, bool), []
        for stem, audio in zip(self.names, song, strict=True):
            row = engine.stems.index(stem)
            mono, pan, offset = _as_mono(audio, kept[stem], rate)
            heard[row] = resample(mono, rate, own, length)[0]
            known[row] = _stretch(kept[stem], own / rate, length)
            placings.append((row, pan, offset))
        share = heard.any(axis=1).mean()
        gain = np.float32(engine.gain(stream.measure([heard.sum(axis=0)], own), share))
        given = -(-(self._length - first) * own // rate)
        made = _fill_in(self._composition, gain * heard, known, given, first, progress) / gain

        for stem, audio, (row, pan, offset) in zip(self.names, song, placings, strict=True):
            if not kept[stem].all():
                new = resample(made[row, None], own, rate, frames)
                audio[:] = splice(audio, pan * new + offset, kept[stem], rate)


def _cut(blocks: Iterable[Song], edges: Sequence[int]) -> Iterator[tuple[int, Song]]:
    """Cuts a stream at these samples, and yields each piece with the count of edges before it."""
    start = 0
    for block in blocks:
        for part, piece in enumerate(np.split(block, np.subtract(edges, start).clip(0), axis=-1)):
            if piece.size:
                yield part, piece
        start += block.shape[-1]


def _frames(given: int, rate: int, seconds: float | None) -> int:
    """The length of the result. A length that is the song's, to the millisecond, is the song's."""
    seconds = given / rate if seconds is None else seconds
    if not given / rate - 1e-3 < seconds <= MAX_SECONDS:
        raise MsdmError(
            f"seconds: is the length of the result, so it must be from the song's {given / rate:g}"
            f" to {MAX_SECONDS}, not {seconds:g}"
        )
    return max(given, round(seconds * rate))


def _gaps(stem: str, spans: Any, rate: int, frames: int) -> Iterator[tuple[int, int]]:
    """A span may end after the song does, but must begin within it."""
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
        yield int(first), int(last)


def _as_mono(
    audio: Block, kept: Bool[np.ndarray, " time"], rate: int
) -> tuple[Block, Float[np.ndarray, "channel 1"], Float[np.ndarray, "channel 1"]]:
    """What the model hears of a stem, and each channel's gain and DC offset for new audio."""
    offset = stream.offset(audio[:, kept]) if kept.any() else 0 * audio[:, :1]
    centred = splice(audio - offset, np.zeros_like(audio), kept, rate)
    mono = downmix(centred)[None]
    energy = np.sum(mono**2)
    return mono, centred @ mono.T / energy if energy else np.ones_like(offset), offset


def _stretch(kept: Bool[np.ndarray, " time"], ratio: float, length: int) -> np.ndarray:
    """The mask at another rate. A gap may grow by a sample, but never shrinks."""
    known = np.ones(length, bool)
    for start, stop in np.flatnonzero(np.diff(kept, prepend=True, append=True)).reshape(-1, 2):
        known[math.floor(start * ratio) : math.ceil(stop * ratio)] = False
    return known


def _fill_in(
    composition: Composition, song: Chunk, known: Mask, given: int, place: int, progress: Progress
) -> Chunk:
    """From left to right, at the model's rate and level.

    The first `given` samples were there before. Each `place` in a longer song has its own noise.
    """
    engine, sampler = composition.engine, composition.sampler
    chunk = engine.chunk_for(song.shape[1], sampler)
    windows = list(_windows(np.logical_and.reduce(known), chunk))
    rows = list(zip(engine.stems, song, known, strict=True))
    heard = {stem: audio[:given] for stem, audio, _ in rows if audio.any()}
    continued = {stem: audio[mask] for stem, audio, mask in rows if audio[mask].any()}
    guide = composition.condition_song(0, song.shape[1], heard, continued)
    for number, (start, stop) in enumerate(windows):
        here = slice(start, start + chunk)
        # Past the song's end, a stem is known only if it is known throughout.
        mask = np.tile(known[:, here].all(axis=1, keepdims=True), chunk)
        mask[:, : song.shape[1] - start] = known[:, here]
        observation = observe_mask(engine.family.fill(song[:, here], chunk) * mask, mask)
        observation = observation._replace(hints=guide.hints(start, chunk))
        request = (composition.seed, place, number), observation
        (made,) = engine.sample([request], sampler, lambda done: progress(done / len(windows)))
        for row in np.flatnonzero(~known[:, start:stop].all(axis=1)):
            old, new = song[row, None, start:stop], made[row, None, : stop - start]
            old[:] = splice(old, new, known[row, start:stop], engine.sample_rate)
        known[:, start:stop] = True
    return song


def _windows(whole: Bool[np.ndarray, " time"], chunk: int) -> Iterator[tuple[int, int]]:
    """Where each chunk starts, and how far its result is kept. Gaps that fit are centred."""
    context, margin, stop = int(chunk * _CONTEXT), int(chunk * _MARGIN), 0
    while not whole[stop:].all():
        first = stop + int(np.argmin(whole[stop:]))
        width = 1 + np.flatnonzero(~whole[first : first + chunk - margin])[-1]
        lead = (chunk - width) // 2 if width <= chunk - 2 * margin else context
        start = int(np.clip(first - lead, 0, max(0, len(whole) - chunk)))
        stop = len(whole) if start + chunk >= len(whole) else start + chunk - margin
        yield start, stop
