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
        """Yields the sum of the files. The rate and channel count default to the stem's."""
        rate = rate or self.rate
        channels = channels or self.channels
        placed = [self._place(file, rate, channels) for file in self.starts]
        if len(placed) == 1:
            return placed[0]
        return (stacked.sum(axis=0) for stacked in _stack(placed))

    def read(self, rate: int | None = None, channels: int | None = None) -> Block:
        """Returns all of `blocks` as one array of [channel, time]."""
        return np.concatenate(list(self.blocks(rate, channels)), axis=1)

    def read_mono(self, rate: int) -> Float[np.ndarray, " time"]:
        """Mixes each recording down by itself, so that none cancels between its channels."""
        recordings = [[file] for file in self.starts if file not in self.sides]
        if self.sides:
            recordings.append(list(self.sides))
        total = np.zeros(0, np.float32)
        for files in recordings:
            part = Stem({file: self.starts[file] for file in files}, self.sides)
            mono = decode.to_mono(part.read(), part.rate, rate)
            total = decode.fit(total, max(len(total), len(mono)))
            total[: len(mono)] += mono
        return total

    def _place(self, file: AudioFile, rate: int, channels: int) -> Iterator[Block]:
        """Yields a file on its channels, after the silence that comes before its start."""
        if file in self.sides:
            decode.check_channels(file.path, 2, channels)
            gains = np.eye(2, dtype=np.float32)[self.sides[file]]
        else:
            decode.check_channels(file.path, file.channels, channels)
            gains = np.ones(channels, np.float32)
        yield from ffmpeg.silence(channels, round(self.starts[file] * rate))
        for block in stream.resampled(file.blocks(), file.channels, file.rate, rate):
            yield block if file.channels == channels else block * gains[:, None]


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
    return _stack([stem.blocks(rate, channels) for stem in stems.values()])


def _stack(streams: Sequence[Iterable[Block]]) -> Iterator[Float[np.ndarray, "row channel time"]]:
    """Yields the streams side by side. One that ends early is continued with zeros."""
    windowed = [stream.windows(blocks, ffmpeg.BLOCK) for blocks in streams]
    for windows in itertools.zip_longest(*windowed):
        longest = max((window for window in windows if window is not None), key=np.size)
        length = longest.shape[1]
        rows = [0 * longest if window is None else decode.fit(window, length) for window in windows]
        yield np.stack(rows)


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
    """Returns where Broadcast WAV time stamps put the files, or nothing if they start together."""
    if mixture:  # A stem that is as long as its mixture can only start with it.
        files = [file for file in files if abs(file.seconds - mixture.seconds) > decode.PADDING]
        if mixture.start is not None:
            files = [*files, mixture]
    stamps = {file: file.start for file in files if file.start is not None}
    if not any(stamps.values()):
        return {}
    in_order = sorted(stamps, key=lambda file: stamps[file])
    first = in_order[0]
    starts = {file: stamps[file] - stamps[first] for file in in_order}
    longest = max(file.seconds for file in files)
    full_length = {file for file in files if file.seconds > longest - decode.PADDING}
    if full_length >= set(in_order) and not any(starts.values()):
        return {}  # Every stamp marks the song's start.
    unstamped = [file for file in files if file not in stamps]
    if unstamped:
        raise MsdmError(
            f"{unstamped[0].path}: has no time stamp, as {first.path.name} has, so its place in the"
            " song is unknown; export all the stems from one starting point"
        )
    end = first.seconds  # of all the files so far
    for file in in_order[1:]:
        after_long_pause = starts[file] > end + _LONGEST_PAUSE
        is_late_mixture = file is mixture and starts[file] > 0
        if after_long_pause or is_late_mixture:
            if len(full_length) == len(files):  # Such stamps tell the time of day.
                return {}
            raise MsdmError(
                f"{file.path}: its time stamp is {starts[file]:g} s after {first.path.name}'s, so"
                " they do not fit one song; export all the stems from one starting point"
            )
        end = max(end, starts[file] + file.seconds)
    return starts
