"""Any audio file as blocks of samples, and what brings blocks to one rate, length and width."""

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
from typing import IO, Any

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
MIN_RATE, MAX_RATE = 1_000, 768_000
PADDING = 0.05  # seconds that a codec may add to a file


def is_audio(path: Path) -> bool:
    """Whether a file met in a folder is worth trying, by its name."""
    return "." in path.name and path.name.rsplit(".")[-1].strip().lower() in _SUFFIXES.split()


def check_limits(name: object, rate: float, channels: int, frames: float) -> None:
    if not MIN_RATE <= rate <= MAX_RATE:
        raise MsdmError(f"{name}: sample rate {rate} Hz is outside {MIN_RATE} to {MAX_RATE} Hz")
    if not 1 <= channels <= MAX_CHANNELS:
        raise MsdmError(f"{name}: {channels} channels; the limit is 1 to {MAX_CHANNELS}")
    if frames > MAX_HOURS * 3600 * rate:
        raise MsdmError(f"{name}: {frames / rate / 3600:.1f} hours long; the limit is {MAX_HOURS}")


class AudioFile:
    """A file whose header has been read and checked. Nothing is decoded until `blocks`."""

    def __init__(self, path: Path, stream: int | None = None) -> None:
        """`stream` counts the audio tracks. Without it, a player's choice is read."""
        self.path, self._stream = path, stream
        self._faults: list[str] = []
        self._parts: list[tuple[Path, int, int]] = []  # each recording, with its rate and channels
        self.seconds = 0.0  # In some formats, this is a guess.
        self.tags: dict[str, str] = {}  # the artist, album and so on, under FFmpeg's names
        with _blame(path):
            self._stored = self._seekable()
            for part in self._recordings():
                with ffmpeg.open_track(part, stream) as (container, track):
                    self._parts.append((part, track.rate, track.codec_context.channels))
                    self.seconds += (container.duration or 0) / av.time_base
                    tags = {**track.metadata, **container.metadata}
                    self.tags = {name.lower(): text for name, text in tags.items()} | self.tags
                    wave = container.format.name in ("wav", "w64")
        self.rate = max(rate for _, rate, _ in self._parts)
        self.channels = max(channels for _, _, channels in self._parts)
        check_limits(path, self.rate, self.channels, self.seconds * self.rate)
        stamp = self.tags.get("time_reference", "")
        # Where a Broadcast WAV file lay in its session, in seconds.
        self.start = int(stamp) / self.rate if wave and stamp.isdecimal() else None

    def blocks(self) -> Iterator[Block]:
        """Yields the samples. Damage becomes silence, and gets a warning the first time."""
        frames, warned = 0, bool(self._faults)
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
        """Returns the same for the same bytes in the same place. A pipe has no place."""
        place = os.fsencode(self.path.resolve()) if self.path.is_file() else b""
        with self._stored.open("rb") as file:
            return place + hashlib.file_digest(file, "sha256").digest()

    def _decoded(self) -> Iterator[Block]:
        """Yields each recording at the file's rate and width. A mono one fills every channel."""
        with _blame(self.path):
            for part, rate, channels in self._parts:
                blocks = ffmpeg.blocks(part, self._stream, self._faults)
                for block in resampled(blocks, channels, rate, self.rate):
                    more = [(0, self.channels - channels), (0, 0)]
                    filling: Any = "edge" if channels == 1 else "constant"
                    yield block if channels == self.channels else np.pad(block, more, filling)

    def _recordings(self) -> list[Path]:
        """Returns the file, or a copy of each part of a chain, since FFmpeg stops at a new rate."""
        if len(starts := ffmpeg.chain(self._stored)) == 1:
            return [self._stored]
        spans = itertools.pairwise([*starts, self._stored.stat().st_size])
        with self._stored.open("rb") as file:
            return [self._copy(io.BytesIO(file.read(end - start))) for start, end in spans]

    def _seekable(self) -> Path:
        """Returns the file, or a copy of a pipe, or of a container that an ID3 tag hides."""
        if self.path.is_char_device() or self.path.is_block_device():
            raise MsdmError("is a terminal or a device, not a file or a pipe")
        with self.path.open("rb") as file:
            path = self._copy(file) if self.path.is_fifo() else self.path
        with path.open("rb") as file:
            if not (head := ffmpeg.skip_id3(file)):
                raise MsdmError("the file is empty")
            return self._copy(file) if file.tell() and head[1:4].isalnum() else path

    def _copy(self, file: IO[bytes]) -> Path:
        """Copies the rest of `file` to a temporary one, which lasts as long as this object."""
        with tempfile.NamedTemporaryFile(prefix="msdm-", delete=False) as copy:
            weakref.finalize(self, Path(copy.name).unlink, missing_ok=True)
            shutil.copyfileobj(file, copy)
        return Path(copy.name)


probe = AudioFile


def read(path: Path, stream: int | None = None) -> tuple[Block, int]:
    file = probe(path, stream)
    return np.concatenate(list(file.blocks()), axis=1), file.rate


def read_mono(path: Path, rate: int, stream: int | None = None) -> Float[np.ndarray, " time"]:
    audio, own = read(path, stream)
    return resample(downmix(audio)[None], own, rate)[0]


def cancels(audio: Block) -> bool:
    """Whether most of the sound would be lost in the sum of the channels."""
    products = audio @ audio.T
    return bool(products.sum() < products.trace() / 4)  # Unrelated channels would make them equal.


def downmix(audio: Block) -> Float[np.ndarray, " time"]:
    """Returns the channels' mean. If they would cancel, those out of phase are turned over."""
    if len(audio) == 1 or not cancels(audio):
        return audio.mean(axis=0)
    loudest = audio[np.einsum("ct,ct->c", audio, audio).argmax()]
    signs = np.where(audio @ loudest < 0, -1, 1)
    return (signs * signs[0] / len(audio)).astype(audio.dtype) @ audio


def misfit(seconds: float, song: float) -> str:
    """Says what becomes of a stem that is not as long as its song, or "" if it is."""
    if abs(seconds - song) <= PADDING:
        return ""
    fate = "cut" if seconds > song else "padded with silence"
    return f"lasts {round(seconds, 2):g} s and the song {round(song, 2):g} s, so it is {fate}"


def resample(audio: Block, source: int, target: int, length: int | None = None) -> Block:
    """Changes the rate of [channel, time] audio, then trims or pads it to `length` if given."""
    if source != target:
        audio = soxr.resample(np.ascontiguousarray(audio.T), source, target).T
    return audio if length is None else fit(audio, length)


def align(
    stems: Mapping[str, tuple[Block, int]], rate: int, shape: tuple[int, ...] | None = None
) -> dict[str, Block]:
    """Brings stems from their own rates to `rate`, and to `shape` or else their largest."""
    blocks = {stem: resample(audio, own, rate) for stem, (audio, own) in stems.items()}
    channels, frames = shape or np.max([(0, 0), *(b.shape for b in blocks.values())], axis=0)
    for stem, block in blocks.items():
        if len(block) not in (1, channels):
            raise MsdmError(f"{stem}: has {len(block)} channels, where {channels} or 1 would fit")
    return {s: np.repeat(fit(b, frames), channels // len(b), axis=0) for s, b in blocks.items()}


def fit(audio: Float[np.ndarray, "*rows _"], length: int) -> Float[np.ndarray, "*rows length"]:
    if (missing := length - audio.shape[-1]) <= 0:
        return audio[..., :length]
    return np.pad(audio, [(0, 0)] * (audio.ndim - 1) + [(0, missing)])


@contextlib.contextmanager
def _blame(path: Path) -> Iterator[None]:
    try:
        yield
    except MsdmError as error:
        raise MsdmError(f"{path}: {error}") from error
    except av.FFmpegError as error:
        raise MsdmError(f"{path}: not audio, or damaged ({one_line(error)})") from error
    except OSError as error:
        raise MsdmError(f"{path}: cannot be read ({one_line(error)})") from error
