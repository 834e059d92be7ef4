"""Opening a track with FFmpeg, and turning its frames into blocks of samples."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import av
import numpy as np
from av.container import InputContainer
from av.stream import Disposition

from msdm_jax.audio.arrays import Block
from msdm_jax.audio.span import Span
from msdm_jax.errors import MsdmError

BLOCK = 1 << 16  # samples
_SCALES = {"s16": 2**-15, "s32": 2**-31, "flt": 1, "fltp": 1}


class FrameFormat(NamedTuple):
    """What frames must share to be joined. A broadcast may change it at any frame."""

    rate: int
    channels: int
    sample_type: str

    @classmethod
    def of(cls, frame: av.AudioFrame) -> "FrameFormat":
        return cls(frame.rate, frame.layout.nb_channels, frame.format.name)


def header_seconds(container: InputContainer) -> float:
    """Returns the length that FFmpeg gives for a file, or 0 if it gives none."""
    return (container.duration or 0) / av.time_base


@contextlib.contextmanager
def open_track(span: Span, number: int | None) -> Iterator[tuple[InputContainer, av.AudioStream]]:
    """Opens one audio track. Without a number, it is the one that a player would choose."""
    # With no protocol allowed, a playlist cannot make FFmpeg open other files or the network.
    options = {"protocol_whitelist": "none"}
    if span.head(12).endswith(b"WAVE"):  # Or FFmpeg searches its samples for another codec.
        options |= {"max_probe_packets": "1", "probesize": "32", "max_size": "32768"}
    with (
        span.open() as file,
        av.open(file, "r", options=options, metadata_errors="replace") as container,
    ):
        tracks = container.streams.audio
        if (number or 0) >= len(tracks):
            raise MsdmError("has no audio stream" + (f" {number}" if number else ""))
        if number is None:
            defaults = (track for track in tracks if track.disposition & Disposition.default)
            track = next(defaults, tracks[0])
        else:
            track = tracks[number]
        if track.codec_context is None or not track.codec_context.rate:
            raise MsdmError("not audio in any format that can be decoded")
        yield container, track


def to_blocks(frames: Iterable[av.AudioFrame]) -> Iterator[Block]:
    """Yields frames of one format as float32. They are joined first, since converting is slow."""
    fifo = av.AudioFifo()
    for frame in frames:
        frame.pts = None
        fifo.write(frame)
        if fifo.samples >= BLOCK:
            yield _to_block(fifo.read())
    if fifo.samples:
        yield _to_block(fifo.read())


def silence(channels: int, frames: int) -> Iterator[Block]:
    """Yields blocks of zeros that are `frames` long in all."""
    for start in range(0, frames, BLOCK):
        yield np.zeros((channels, min(BLOCK, frames - start)), np.float32)


def _to_block(frame: Any) -> Block:
    channels = frame.layout.nb_channels
    numpy_can_convert = channels <= 2 and frame.format.name in _SCALES
    if not numpy_can_convert:
        (frame,) = av.AudioResampler("flt", frame.layout, frame.rate).resample(frame)
    samples = frame.to_ndarray()
    if not frame.format.is_planar:
        samples = samples.reshape(-1, channels).T
    # NumPy is many times slower on a channel whose samples are interleaved with another's.
    return np.multiply(samples, _SCALES[frame.format.name], dtype="f", order="C")
