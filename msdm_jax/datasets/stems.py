"""A song's stems, each the sum of its files, with every file on its channel and at its time."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from msdm_jax.audio import decode, ffmpeg, stream
from msdm_jax.audio.decode import AudioFile, Block
from msdm_jax.datasets.names import read_side
from msdm_jax.errors import MsdmError

_LONGEST_PAUSE = 60  # seconds in which no file of a song plays


class Stream(NamedTuple):
    """One audio stream of a file."""

    path: Path
    number: int | None = None  # None for the one that a player would choose

    def __repr__(self) -> str:
        """Prepared datasets store a digest of this, so it must not change."""
        return f"Stream(path={self.path!r}, number={self.number or 0})"


@dataclasses.dataclass
class Stem:
    """Files whose headers have been read. Nothing is decoded until it is asked for."""

    starts: Mapping[AudioFile, float]  # in seconds of the song
    sides: Mapping[AudioFile, int]  # the channel of each file that is half of a stereo pair

    def __post_init__(self) -> None:
        self.paths = [file.path for file in self.starts]
        self.rate = max(file.rate for file in self.starts)
        self.channels = max(2 if file in self.sides else file.channels for file in self.starts)
        self.seconds = max(start + file.seconds for file, start in self.starts.items())

    def blocks(self, rate: int | None = None, channels: int | None = None) -> Iterator[Block]:
        rate, channels = rate or self.rate, channels or self.channels
        placed = [self._placed(file, rate, channels) for file in self.starts]
        return placed[0] if len(placed) == 1 else (b.sum(axis=0) for b in _stacked(placed))

    def read(self, rate: int | None = None, channels: int | None = None) -> Block:
        return np.concatenate(list(self.blocks(rate, channels)), axis=1)

    def read_mono(self, rate: int) -> Float[np.ndarray, " time"]:
        """Mixes each recording down by itself, so that none cancels between its channels."""
        singles = [[file] for file in self.starts if file not in self.sides]
        total = np.zeros(0, np.float32)
        for files in filter(None, [*singles, list(self.sides)]):
            part = Stem({file: self.starts[file] for file in files}, self.sides)
            mono = decode.resample(decode.downmix(part.read())[None], part.rate, rate)[0]
            total = decode.fit(total, max(len(total), len(mono)))
            total[: len(mono)] += mono
        return total

    def _placed(self, file: AudioFile, rate: int, channels: int) -> Iterator[Block]:
        if (own := 2 if file in self.sides else file.channels) not in (1, channels):
            raise MsdmError(f"{file.path}: has {own} channels, where {channels} or 1 would fit")
        gains = np.eye(2)[self.sides[file]] if file in self.sides else np.ones(channels)
        yield from ffmpeg.silence(channels, round(self.starts[file] * rate))
        for block in stream.resampled(file.blocks(), file.channels, file.rate, rate):
            yield block if file.channels == channels else block * gains[:, None].astype(np.float32)


def open_song(
    song: Mapping[str, Sequence[Stream]], mixture: AudioFile | None = None
) -> dict[str, Stem]:
    """Reads the headers. Time counts from the start of `mixture`, or else of the earliest file."""
    files = {stem: [decode.probe(*own) for own in streams] for stem, streams in song.items()}
    starts = _starts([file for own in files.values() for file in own], mixture)
    return {
        stem: Stem({file: starts.get(file, 0) for file in own}, _sides(own))
        for stem, own in files.items()
    }


def together(stems: Mapping[str, Stem]) -> Iterator[Float[np.ndarray, "stem channel time"]]:
    """Yields the stems at their highest rate and channel count, padded to the longest."""
    rate, channels = np.max([(stem.rate, stem.channels) for stem in stems.values()], 0).tolist()
    return _stacked([stem.blocks(rate, channels) for stem in stems.values()])


def _stacked(streams: Sequence[Iterable[Block]]) -> Iterator[np.ndarray]:
    for blocks in itertools.zip_longest(*(stream.windows(own, ffmpeg.BLOCK) for own in streams)):
        longest = max((block for block in blocks if block is not None), key=np.size)
        yield np.stack(
            [0 * longest if b is None else decode.fit(b, longest.shape[1]) for b in blocks]
        )


def _sides(files: Sequence[AudioFile]) -> dict[AudioFile, int]:
    """Two mono files whose names differ only in left and right are one stereo recording."""
    names = {file: read_side(file.path.stem) for file in files}
    halves = {name for file, name in names.items() if file.channels == 1}
    pairs = {rest for rest, _ in halves if {(rest, 0), (rest, 1)} <= halves}
    for file, (rest, _) in names.items():
        if rest in pairs and file.channels > 1:
            raise MsdmError(f"{file.path}: its left and right lie beside it; keep it or them")
    return {f: side for f, (rest, side) in names.items() if rest in pairs and side is not None}


def _starts(files: Sequence[AudioFile], mixture: AudioFile | None) -> dict[AudioFile, float]:
    """Returns where Broadcast WAV time stamps put the files, or nothing if they start together."""
    if mixture:  # A stem that is as long as its mixture can only start with it.
        files = [file for file in files if abs(file.seconds - mixture.seconds) > decode.PADDING]
        files += [mixture] * (mixture.start is not None)
    stamps = {file: file.start for file in files if file.start is not None}
    if not any(stamps.values()):
        return {}
    order = sorted(stamps, key=stamps.__getitem__)
    first, longest = order[0], max(file.seconds for file in files)
    whole = {file for file in files if file.seconds > longest - decode.PADDING}
    starts = {file: stamps[file] - stamps[first] for file in order}
    if whole >= set(order) and not any(starts.values()):  # Every stamp marks the song's start.
        return {}
    for file in files:
        if file not in stamps:
            raise MsdmError(
                f"{file.path}: has no time stamp, as {first.path.name} has, so its place in the"
                " song is unknown; export all the stems from one starting point"
            )
    ends = itertools.accumulate((starts[file] + file.seconds for file in order), max)
    for file, end in zip(order[1:], ends, strict=False):
        if starts[file] > end + _LONGEST_PAUSE or (file is mixture and starts[file]):
            if len(whole) == len(files):  # Such stamps tell the time of day.
                return {}
            raise MsdmError(
                f"{file.path}: its time stamp is {starts[file]:g} s after {first.path.name}'s, so"
                " they do not fit one song; export all the stems from one starting point"
            )
    return starts
