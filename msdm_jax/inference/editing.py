"""Replacing stems over spans of time, and continuing a song: both fill in what a mask hides."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from msdm_jax.audio import stream
from msdm_jax.audio.decode import Block, downmix, fit, resample
from msdm_jax.errors import MsdmError
from msdm_jax.inference.batches import Chunk, Progress, observe_mask
from msdm_jax.inference.composition import MAX_SECONDS, Composition
from msdm_jax.inference.joins import splice
from msdm_jax.songs.music import timbres

Span = tuple[float, float | None]  # from and to, in seconds; None is the end of the song
Redo = Mapping[str, Span | Sequence[Span]]
Mask = Bool[np.ndarray, "stem time"]  # True where a sample is known

_CONTEXT = 3 / 8  # of a chunk: how much the model hears before a gap that is too long for one
_MARGIN = 1 / 8  # of a chunk: its end, which is made again if the gap goes on


def edit(
    composition: Composition,
    stems: Mapping[str, Block],
    rate: int,
    redo: Redo,
    seconds: float | None,
    progress: Progress,
) -> dict[str, Block]:
    """The stems that are given or redone, `seconds` long. The model hears the others as silent."""
    engine, own = composition.engine, composition.engine.sample_rate
    if not isinstance(redo, Mapping):
        raise MsdmError(f"redo: must be like {{'guitar': (2.0, 4.0)}}, not {redo!r:.60}")
    engine.check_stems([*stems, *redo])
    if not stems:
        raise MsdmError(f"to edit, give the song's stems, of {', '.join(engine.stems)}")
    channels, given = next(iter(stems.values())).shape
    frames = _frames(given, rate, seconds)
    if not redo and frames == given:
        raise MsdmError(
            f"nothing to edit: name a stem to redo, or more than {given / rate:g} seconds"
        )
    kept = {stem: np.arange(frames) < given for stem in stems}
    for stem, spans in redo.items():
        for gap in _gaps(stem, spans, rate, frames):
            kept.setdefault(stem, np.ones(frames, bool))[gap] = False
    silence = np.zeros((channels, frames), np.float32)
    song = {s: fit(stems.get(s, silence), frames) for s in engine.stems if s in kept}

    length = -(-frames * own // rate)
    heard = np.zeros((len(engine.stems), length), np.float32)
    known, placings = np.ones(heard.shape, bool), {}
    for stem, audio in song.items():
        row = engine.stems.index(stem)
        mono, *placings[stem] = _as_mono(audio, kept[stem], rate)
        heard[row] = resample(mono, rate, own, length)[0]
        known[row] = _stretch(kept[stem], own / rate, length)
    share = heard.any(axis=1).mean()
    gain = np.float32(engine.gain(stream.measure([heard.sum(axis=0)], own), share))
    made = _fill_in(composition, gain * heard, known, -(-given * own // rate), progress) / gain

    for stem, (pan, offset) in placings.items():
        if not kept[stem].all():
            new = resample(made[engine.stems.index(stem), None], own, rate, frames)
            song[stem] = splice(song[stem], pan * new + offset, kept[stem], rate)
    return song


def _frames(given: int, rate: int, seconds: float | None) -> int:
    """The length of the result. A length that is the song's, to the millisecond, is the song's."""
    seconds = given / rate if seconds is None else seconds
    if not given / rate - 1e-3 < seconds <= MAX_SECONDS:
        raise MsdmError(
            f"seconds: is the length of the result, so it must be from the song's {given / rate:g}"
            f" to {MAX_SECONDS}, not {seconds:g}"
        )
    return max(given, round(seconds * rate))


def _gaps(stem: str, spans: Any, rate: int, frames: int) -> Iterator[slice]:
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
        yield slice(int(first), int(last))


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
    composition: Composition, song: Chunk, known: Mask, given: int, progress: Progress
) -> Chunk:
    """From left to right, at the model's rate and level. The song was `given` samples long."""
    engine, sampler = composition.engine, composition.sampler
    chunk = engine.chunk_for(song.shape[1], sampler)
    windows = list(_windows(np.logical_and.reduce(known), chunk))
    score = composition.score(0, song[:, :given], [row.any() for row in song], song.shape[1])
    sound = _timbres(composition, song, known) if score and engine.palette is not None else None
    for number, (start, stop) in enumerate(windows):
        here = slice(start, start + chunk)
        # Past the song's end, a stem is known only if it is known throughout.
        mask = np.tile(known[:, here].all(axis=1, keepdims=True), chunk)
        mask[:, : song.shape[1] - start] = known[:, here]
        observation = observe_mask(engine.fill(song[:, here], chunk) * mask, mask)
        cues = composition.cues(score, start, chunk, sound)
        request = (composition.seed, 0, number), observation._replace(hints=cues)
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


def _timbres(composition: Composition, song: Chunk, known: Mask) -> timbres.Timbres:
    """A stem goes on as it sounded. One that has not been heard is drawn from the palette."""
    engine, sound = composition.engine, np.array(composition.timbres(0))
    for stem, row, heard in zip(engine.stems, song, known, strict=True):
        if row[heard].any():
            sound[engine.denoiser.learnt.index(stem)] = timbres.describe(row[None, heard])[0]
    return sound
