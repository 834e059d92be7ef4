"""Reading any audio file as blocks of samples. A file's sound is whole and in time, or refused."""

import contextlib
import itertools
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path

import av
import numpy as np
from jaxtyping import Float

from msdm_jax.audio import bare, ffmpeg, ogg, player, tags
from msdm_jax.audio.arrays import (
    Block,
    pad_channels,
    to_mono,
)
from msdm_jax.audio.limits import check_limits, checked_samples
from msdm_jax.audio.span import Span
from msdm_jax.audio.stream import resampled
from msdm_jax.errors import MsdmError, one_line

_SUFFIXES = (
    "wav wave bwf rf64 w64 flac aif aiff aifc au snd caf voc sph mp1 mp2 mp3 mpa mpga ogg oga ogx"
    " opus spx m4a m4b m4r aac adts ac3 eac3 ec3 dts thd mlp wma wv ape tta tak shn mpc dsf dff oma"
    " ra amr awb mka weba mp4 m4v mov qt mkv webm ogv ogm avi divx wmv asf flv f4a f4v mpg mpeg vob"
    " ts mts m2ts m2t mxf dv rm rmvb wtv nut 3gp 3g2 3ga"
)


def is_audio(path: Path) -> bool:
    """Returns whether a file's extension is one that audio or video files have."""
    _, dot, extension = path.name.rpartition(".")
    return bool(dot) and extension.strip().lower() in _SUFFIXES.split()


class AudioFile:
    """A file whose header and framing have been checked. Nothing is decoded until `blocks`.

    Damage raises an `MsdmError` here or in `blocks`, whichever is first able to see it.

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
        self.rate = 0
        self.channels = 0
        with _errors_naming(path):
            self._seekable_path = self._make_seekable()
            self._recordings = _recordings(self._seekable_path)
            for recording in self._recordings:
                with ffmpeg.open_track(recording, stream) as (container, track):
                    self.rate = max(self.rate, track.codec_context.rate)
                    self.channels = max(self.channels, track.codec_context.channels)
                    self.seconds += ffmpeg.header_seconds(container)
                    found = {**track.metadata, **container.metadata}
                    self.tags = {name.lower(): text for name, text in found.items()} | self.tags
                    is_wave = container.format.name in ("wav", "w64")
        check_limits(path, self.rate, self.channels, self.seconds * self.rate)
        stamp = self.tags.get("time_reference", "")
        self.start = int(stamp) / self.rate if is_wave and stamp.isdecimal() else None

    def blocks(self) -> Iterator[Block]:
        """Yields the samples. Damage raises an `MsdmError`, which may follow the last block."""
        frames = 0
        for block in checked_samples(self.path, self._decoded(), self.rate):
            frames += block.shape[1]
            check_limits(self.path, self.rate, self.channels, frames)
            yield block
        if not frames:
            raise MsdmError(f"{self.path}: holds no audio samples")

    def _decoded(self) -> Iterator[Block]:
        """Yields every recording at the file's rate and channel count."""
        pieces = (piece for span in self._recordings for piece in player.play(span, self._stream))
        with _errors_naming(self.path):
            for (rate, channels), run in itertools.groupby(pieces, _rate_and_channels):
                if rate > self.rate or channels > self.channels:
                    raise MsdmError(
                        f"changes from {self.channels} channel(s) at {self.rate} Hz to {channels}"
                        f" at {rate} Hz; split it there, or convert it to WAV in the larger format"
                    )
                blocks = (piece.block for piece in run)
                for block in resampled(blocks, channels, rate, self.rate):
                    yield pad_channels(block, self.channels)

    def _make_seekable(self) -> Path:
        """Returns the file, or a temporary copy of a pipe that lasts as long as this object."""
        if self.path.is_char_device() or self.path.is_block_device():
            raise MsdmError("is a terminal or a device, not a file or a pipe")
        with self.path.open("rb") as file:
            if not self.path.is_fifo():
                return self.path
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


def _recordings(path: Path) -> list[Span]:
    """Returns the file's recordings. Only Ogg files and bare streams can be joined end to end."""
    span = Span(path, 0, path.stat().st_size)
    if span.head(3) == b"ID3":
        content = tags.skip_tags(span)
        is_container = content.head(4)[1:].isalnum()  # It begins with a name such as RIFF or fLaC.
        if is_container or not content.size:
            span = content
    if not span.size:
        raise MsdmError("the file is empty")
    if span.head(4) == ogg.MAGIC:
        return ogg.recordings(span)
    with ffmpeg.open_track(span, None) as (container, _):
        format_name = container.format.name
    return bare.recordings(span) if format_name in bare.FORMATS else [span]


def _rate_and_channels(piece: player.Piece) -> tuple[int, int]:
    return piece.rate, len(piece.block)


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
