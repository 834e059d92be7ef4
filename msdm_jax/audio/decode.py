"""Reading any audio file as blocks of samples, and changing their rate, length and channels."""

import contextlib
import hashlib
import io
import itertools
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, NamedTuple

import av
import numpy as np
import soxr
from jaxtyping import Float

from msdm_jax.audio import ffmpeg
from msdm_jax.audio.ffmpeg import Block as Block
from msdm_jax.audio.stream import resampled
from msdm_jax.errors import MsdmError, one_line, warn

_SUFFIXES = (
    "wav wave bwf rf64 w64 flac aif aiff aifc au snd caf voc sph mp1 mp2 mp3 mpa mpga ogg oga ogx"
    " opus spx m4a m4b m4r aac adts ac3 eac3 ec3 dts thd mlp wma wv ape tta tak shn mpc dsf dff oma"
    " ra amr awb mka weba mp4 m4v mov qt mkv webm ogv ogm avi divx wmv asf flv f4a f4v mpg mpeg vob"
    " ts mts m2ts m2t mxf dv rm rmvb wtv nut 3gp 3g2 3ga"
)
MAX_HOURS = 12
MAX_CHANNELS = 32
MIN_RATE = 1_000
MAX_RATE = 768_000
PADDING = 0.05  # seconds that a codec may add to a file


def is_audio(path: Path) -> bool:
    """Returns whether a file's extension is one that audio or video files have."""
    _, dot, extension = path.name.rpartition(".")
    return bool(dot) and extension.strip().lower() in _SUFFIXES.split()


def check_limits(name: object, rate: float, channels: int, frames: float) -> None:
    """Raises an error about `name` if its rate, channel count or length is out of range."""
    if not MIN_RATE <= rate <= MAX_RATE:
        raise MsdmError(f"{name}: sample rate {rate} Hz is outside {MIN_RATE} to {MAX_RATE} Hz")
    if not 1 <= channels <= MAX_CHANNELS:
        raise MsdmError(f"{name}: {channels} channels; the limit is 1 to {MAX_CHANNELS}")
    if frames > MAX_HOURS * 3600 * rate:
        raise MsdmError(f"{name}: {frames / rate / 3600:.1f} hours long; the limit is {MAX_HOURS}")


def check_channels(name: object, channels: int, wanted: int) -> None:
    """Raises an error about `name` unless it is mono or has the `wanted` number of channels."""
    if channels not in (1, wanted):
        raise MsdmError(f"{name}: has {channels} channels, where {wanted} or 1 would fit")


class _Part(NamedTuple):
    """One recording in a file. Only a chained Ogg file has more than one."""

    path: Path
    rate: int
    channels: int


class AudioFile:
    """A file whose header has been read and checked. Nothing is decoded until `blocks`.

    Args:
        path: A file or a named pipe.
        stream: The index of an audio track. Without it, the track that a player chooses is read.

    Attributes:
        rate: The sample rate in Hz.
        channels: The number of channels.
        seconds: The length that the header gives. In some formats, this is a guess.
        tags: The artist, album and so on, under FFmpeg's names.
        start: Where a Broadcast WAV file lay in its session, in seconds. Others have None.
    """

    def __init__(self, path: Path, stream: int | None = None) -> None:
        self.path = path
        self.seconds = 0.0
        self.tags: dict[str, str] = {}
        self._stream = stream
        self._faults: list[str] = []
        self._parts: list[_Part] = []
        with _errors_naming(path):
            self._seekable_path = self._make_seekable()
            for part in self._split_chain():
                with ffmpeg.open_track(part, stream) as (container, track):
                    self._parts.append(_Part(part, track.rate, track.codec_context.channels))
                    self.seconds += ffmpeg.header_seconds(container)
                    tags = {**track.metadata, **container.metadata}
                    self.tags = {name.lower(): text for name, text in tags.items()} | self.tags
                    is_wave = container.format.name in ("wav", "w64")
        self.rate = max(part.rate for part in self._parts)
        self.channels = max(part.channels for part in self._parts)
        check_limits(path, self.rate, self.channels, self.seconds * self.rate)
        stamp = self.tags.get("time_reference", "")
        self.start = int(stamp) / self.rate if is_wave and stamp.isdecimal() else None

    def blocks(self) -> Iterator[Block]:
        """Yields the samples. Damage becomes silence, and gets a warning the first time."""
        frames = 0
        warned = bool(self._faults)
        for block in self._decoded():
            if not np.isfinite(block).all():
                raise MsdmError(f"{self.path}: holds NaN or infinite samples")
            frames += block.shape[1]
            check_limits(self.path, self.rate, self.channels, frames)
            yield block
        if not frames:
            raise MsdmError(f"{self.path}: holds no audio samples")
        if self._faults and not warned:
            warn(f"{self.path}: {self._faults[0]}")

    def identity(self) -> bytes:
        """Returns the file's absolute path and a digest of its bytes. A pipe has no path here."""
        location = os.fsencode(self.path.resolve()) if self.path.is_file() else b""
        with self._seekable_path.open("rb") as file:
            return location + hashlib.file_digest(file, "sha256").digest()

    def _decoded(self) -> Iterator[Block]:
        """Yields each part at the file's rate and channel count."""
        with _errors_naming(self.path):
            for part in self._parts:
                blocks = ffmpeg.blocks(part.path, self._stream, self._faults)
                for block in resampled(blocks, part.channels, part.rate, self.rate):
                    yield _pad_channels(block, self.channels)

    def _split_chain(self) -> list[Path]:
        """Returns the file, or a copy of each part of a chain, since FFmpeg stops at a new rate."""
        path = self._seekable_path
        starts = ffmpeg.chain_starts(path)
        if len(starts) == 1:
            return [path]
        spans = itertools.pairwise([*starts, path.stat().st_size])
        with path.open("rb") as file:
            return [self._copy(io.BytesIO(file.read(end - start))) for start, end in spans]

    def _make_seekable(self) -> Path:
        """Returns the file, or a copy of a pipe, or of a container that an ID3 tag hides."""
        if self.path.is_char_device() or self.path.is_block_device():
            raise MsdmError("is a terminal or a device, not a file or a pipe")
        with self.path.open("rb") as file:
            path = self._copy(file) if self.path.is_fifo() else self.path
        with path.open("rb") as file:
            head = ffmpeg.skip_id3(file)
            if not head:
                raise MsdmError("the file is empty")
            behind_tag = file.tell() > 0
            is_container = head[1:4].isalnum()  # It begins with a name such as RIFF or fLaC.
            return self._copy(file) if behind_tag and is_container else path

    def _copy(self, file: IO[bytes]) -> Path:
        """Copies the rest of `file` to a temporary one, which lasts as long as this object."""
        with tempfile.NamedTemporaryFile(prefix="msdm-", delete=False) as copy:
            weakref.finalize(self, Path(copy.name).unlink, missing_ok=True)
            shutil.copyfileobj(file, copy)
        return Path(copy.name)


probe = AudioFile


def read(path: Path, stream: int | None = None) -> tuple[Block, int]:
    """Returns a whole file's samples as [channel, time], and its sample rate."""
    file = probe(path, stream)
    return np.concatenate(list(file.blocks()), axis=1), file.rate


def read_mono(path: Path, rate: int, stream: int | None = None) -> Float[np.ndarray, " time"]:
    """Returns a whole file's samples, mixed down to mono and resampled to `rate`."""
    audio, file_rate = read(path, stream)
    return to_mono(audio, file_rate, rate)


def to_mono(audio: Block, source: int, target: int) -> Float[np.ndarray, " time"]:
    """Mixes audio down to mono, and changes its rate from `source` to `target`."""
    return resample(downmix(audio)[None], source, target)[0]


def cancels(audio: Block) -> bool:
    """Returns whether most of the sound would be lost in the sum of the channels."""
    products = audio @ audio.T
    energy_of_sum = products.sum()
    sum_of_energies = products.trace()  # Unrelated channels would make the two equal.
    return bool(energy_of_sum < sum_of_energies / 4)


def downmix(audio: Block) -> Float[np.ndarray, " time"]:
    """Returns the channels' mean. If they would cancel, those out of phase are inverted first."""
    if len(audio) == 1 or not cancels(audio):
        return audio.mean(axis=0)
    energies = np.einsum("ct,ct->c", audio, audio)
    loudest = audio[energies.argmax()]
    signs = np.where(audio @ loudest < 0, -1, 1)
    weights = signs * signs[0] / len(audio)  # The first channel keeps its polarity.
    return weights.astype(audio.dtype) @ audio


def misfit(seconds: float, song: float) -> str:
    """Describes what happens to a stem of `seconds` in a song of another length, or returns ""."""
    if abs(seconds - song) <= PADDING:
        return ""
    action = "cut" if seconds > song else "padded with silence"
    return f"lasts {round(seconds, 2):g} s and the song {round(song, 2):g} s, so it is {action}"


def resample(audio: Block, source: int, target: int, length: int | None = None) -> Block:
    """Changes the rate of [channel, time] audio, then trims or pads it to `length` if given."""
    if source != target:
        audio = soxr.resample(np.ascontiguousarray(audio.T), source, target).T
    return audio if length is None else fit(audio, length)


def align(
    stems: Mapping[str, tuple[Block, int]], rate: int, shape: tuple[int, ...] | None = None
) -> dict[str, Block]:
    """Returns stems that are in memory at one rate, channel count and length.

    Args:
        stems: Each stem's [channel, time] samples, with their rate.
        rate: The rate to bring them to.
        shape: The (channel, time) to bring them to. The default is the largest of each.
    """
    blocks = {stem: resample(audio, stem_rate, rate) for stem, (audio, stem_rate) in stems.items()}
    shapes = [block.shape for block in blocks.values()]
    channels, frames = shape or np.max([(0, 0), *shapes], axis=0)
    aligned = {}
    for stem, block in blocks.items():
        check_channels(stem, len(block), channels)
        aligned[stem] = np.repeat(fit(block, frames), channels // len(block), axis=0)
    return aligned


def fit(audio: Float[np.ndarray, "*rows _"], length: int) -> Float[np.ndarray, "*rows length"]:
    """Trims the last axis to `length`, or pads its end with zeros."""
    missing = length - audio.shape[-1]
    if missing <= 0:
        return audio[..., :length]
    return np.pad(audio, [(0, 0)] * (audio.ndim - 1) + [(0, missing)])


def _pad_channels(block: Block, channels: int) -> Block:
    """Widens a block to `channels`. Mono fills every channel, and others gain silent ones."""
    if len(block) == channels:
        return block
    padding = [(0, channels - len(block)), (0, 0)]
    if len(block) == 1:
        return np.pad(block, padding, "edge")
    return np.pad(block, padding)


@contextlib.contextmanager
def _errors_naming(path: Path) -> Iterator[None]:
    """Turns any failure to read into an `MsdmError` that names the file."""
    try:
        yield
    except MsdmError as error:
        raise MsdmError(f"{path}: {error}") from error
    except av.FFmpegError as error:
        raise MsdmError(f"{path}: not audio, or damaged ({one_line(error)})") from error
    except OSError as error:
        raise MsdmError(f"{path}: cannot be read ({one_line(error)})") from error
