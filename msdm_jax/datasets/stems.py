"""A song's stems, each the sum of its files, with every file on its channel and at its time."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from msdm_jax.audio import arrays, decode, ffmpeg, stream
from msdm_jax.audio.arrays import Block, downmix_signs
from msdm_jax.audio.decode import AudioFile
from msdm_jax.datasets.names import read_side
from msdm_jax.errors import MsdmError

_EXPORT_ADVICE = "export all the stems from one starting point, and at one length"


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
        """Yields the sum of the files. The rate and channel count default to the stem's."""
        rate = rate or self.rate
        channels = channels or self.channels
        placed = {str(file.path): self._place(file, rate) for file in self.starts}
        return (stacked.sum(axis=0) for stacked in _stack(placed, rate, channels))

    def read(self, rate: int | None = None, channels: int | None = None) -> Block:
        """Returns all of `blocks` as one array of [channel, time]."""
        return np.concatenate(list(self.blocks(rate, channels)), axis=1)

    def blocks_for_model(self, rate: int, channels: int) -> Iterator[Block]:
        """Yields the stem for a model of this many channels. Any other count goes through mono.

        Each recording is mixed down by itself, so that none cancels between its channels.
        """
        if channels == self.channels > 1:
            return self.blocks(rate)
        recordings = [[file] for file in self.starts if file not in self.sides]
        if self.sides:
            recordings.append(list(self.sides))
        downmixed = {}
        for files in recordings:
            recording = Stem({file: self.starts[file] for file in files}, self.sides)
            downmixed[repr(files)] = recording._downmixed(rate)
        return (stacked.sum(axis=0) for stacked in _stack(downmixed, rate, channels))

    def _downmixed(self, rate: int) -> Iterator[Block]:
        """Yields one channel. A first reading of the whole stem finds the channels' weights."""
        products = np.zeros((self.channels, self.channels))
        if self.channels > 1:
            for block in self.blocks():
                products += block @ block.T
        weights = downmix_signs(products)[None] / self.channels
        return stream.resampled((weights @ block for block in self.blocks()), 1, self.rate, rate)

    def _place(self, file: AudioFile, rate: int) -> Iterator[Block]:
        """Yields a file on its side, if it has one, after the silence before its start."""
        silence = ffmpeg.silence(file.channels, round(self.starts[file] * rate))
        sound = stream.resampled(file.blocks(), file.channels, file.rate, rate)
        blocks = itertools.chain(silence, sound)
        if file not in self.sides:
            return blocks
        gains = np.eye(2, dtype=np.float32)[:, [self.sides[file]]]
        return (gains * block for block in blocks)


def open_song(
    song: Mapping[str, Sequence[Stream]], mixture: AudioFile | None = None
) -> dict[str, Stem]:
    """Reads the headers. Time counts from the start of `mixture`, or else of the earliest file."""
    files_by_stem = {}
    for name, streams in song.items():
        files_by_stem[name] = [decode.probe(path, number) for path, number in streams]
    all_files = list(itertools.chain.from_iterable(files_by_stem.values()))
    starts = _start_times(all_files, mixture)
    stems = {}
    for name, files in files_by_stem.items():
        stem_starts = {file: starts.get(file, 0) for file in files}
        stems[name] = Stem(stem_starts, _stereo_sides(files))
    return stems


def together(stems: Mapping[str, Stem]) -> Iterator[Float[np.ndarray, "stem channel time"]]:
    """Yields the stems at their highest rate and channel count, padded to the longest."""
    rate = max(stem.rate for stem in stems.values())
    channels = max(stem.channels for stem in stems.values())
    streams = {name: stem.blocks(rate, channels) for name, stem in stems.items()}
    return _stack(streams, rate, channels)


def _stack(
    streams: Mapping[str, Iterable[Block]], rate: int, channels: int
) -> Iterator[Float[np.ndarray, "row channel time"]]:
    """Yields streams of one rate side by side. `arrays.align` brings each block to one shape."""
    windowed = [stream.windows(blocks, ffmpeg.BLOCK) for blocks in streams.values()]
    ended = np.zeros((1, 0), np.float32)
    for windows in itertools.zip_longest(*windowed, fillvalue=ended):
        length = max(window.shape[1] for window in windows)
        named = {name: (window, rate) for name, window in zip(streams, windows, strict=True)}
        aligned = arrays.align(named, rate, (channels, length))
        yield np.stack(list(aligned.values()))


def _stereo_sides(files: Sequence[AudioFile]) -> dict[AudioFile, int]:
    """Returns the channel of each file that is half of a stereo pair.

    Two mono files whose names differ only in left and right are one stereo recording.
    """
    names = {file: read_side(file.path.stem) for file in files}
    mono_names = {name for file, name in names.items() if file.channels == 1}
    sides = {}
    for file, (base, side) in names.items():
        if (base, 0) not in mono_names or (base, 1) not in mono_names:
            continue
        if file.channels > 1:
            raise MsdmError(f"{file.path}: its left and right lie beside it; keep it or them")
        if side is not None:
            sides[file] = side
    return sides


def _start_times(files: Sequence[AudioFile], mixture: AudioFile | None) -> dict[AudioFile, float]:
    """Returns where Broadcast WAV time stamps put the files, or nothing if they start together.

    A stamp may give a file's place in its song, or only the time of its export. So files of one
    length start together, and others are placed only if all of them then lie within the longest.
    """
    if mixture:  # A stem that is as long as its mixture can only start with it.
        files = [file for file in files if not _equally_long(file, mixture)]
        if mixture.start is not None:
            files = [*files, mixture]
    stamps = {file: file.start for file in files if file.start is not None}
    if not any(stamps.values()):
        return {}
    longest = max(files, key=lambda file: file.seconds)
    shorter = [file for file in files if not _equally_long(file, longest)]
    if not any(file in stamps for file in shorter):
        return {}  # Only whole stems have stamps, and those tell nothing.

    first = min(stamps, key=lambda file: stamps[file])
    starts = {}
    for file in files:
        if file not in stamps:
            raise MsdmError(
                f"{file.path}: has no time stamp, as {first.path.name} has, so its place in the"
                f" song is unknown; {_EXPORT_ADVICE}"
            )
        starts[file] = stamps[file] - stamps[first]
    for file, start in starts.items():
        ends_late = start + file.seconds > longest.seconds + arrays.PADDING
        if ends_late or (file is mixture and start > 0):
            raise MsdmError(
                f"{file.path}: its time stamp is {start:g} s after {first.path.name}'s, which may"
                f" be its place in the song or the time of its export; {_EXPORT_ADVICE}"
            )
    return starts


def _equally_long(one: AudioFile, other: AudioFile) -> bool:
    return abs(one.seconds - other.seconds) <= arrays.PADDING
