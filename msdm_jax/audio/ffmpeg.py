"""Decoding with FFmpeg as a player does: the default track, kept in time through any damage."""

import contextlib
import dataclasses
import math
import mmap
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import av
import numpy as np
from av.container import InputContainer
from av.format import Flags
from av.stream import Disposition
from jaxtyping import Float

from msdm_jax.errors import MsdmError

Block = Float[np.ndarray, "channel time"]

BLOCK = 1 << 16  # samples
_SCALES = {"s16": 2**-15, "s32": 2**-31, "flt": 1, "fltp": 1}
_UNTIMED = ("mp3", "aac", "ac3", "eac3", "dts")  # bare packets, whose times FFmpeg only counts up
_GUESSED = (*_UNTIMED, "mpeg", "mpegts", "amr", "asf")  # formats whose length FFmpeg estimates
_CHECKSUMMED = ("flac", "wavpack", "tta", "tak", "ape", "ac3", "eac3")
_TAGS = (b"ID3", b"TAG", b"APETAGEX", b"LYRICS")  # which some formats hand over as packets
_OPEN_ENDED = re.compile(rb"RIFF|caff.*data\xff{8}", re.DOTALL)  # whose last packet may look cut
_FIRST_PAGE = re.compile(rb"OggS\x00\x02\x00{8}")  # of a stream in an Ogg file
_LAST_PAGE = re.compile(rb"OggS\0[\4-\7]")
_HEAD = 1 << 13  # bytes at the start of a file that tell its format
_AVI_HEAD = 1 << 27  # bytes in which to look for the start of the sound
_JITTER = 0.015  # seconds by which timestamps may stray
_LONGEST_GAP = 10  # seconds; in a broadcast format, a longer jump is a new clock
_SHORTFALL = 0.2  # seconds by which a whole file may fall short of its header


def skip_id3(file: IO[bytes]) -> bytes:
    """Seeks past any ID3v2 tags and the zeros that pad them, and returns what begins there."""
    start = file.seek(0)
    head = file.read(_HEAD)
    while head.startswith(b"ID3"):
        size = 0
        for byte in head[6:10]:  # The tag's size has seven bits to a byte.
            size = (size << 7) + byte
        tag_end = file.seek(start + 10 + size)
        following = file.read(BLOCK)
        padding = len(following) - len(following.lstrip(b"\0"))
        start = file.seek(tag_end + padding)
        head = file.read(_HEAD)
    file.seek(start)
    return head


def chain_starts(path: Path) -> list[int]:
    """Returns the byte at which each recording of a chained Ogg file begins; for others, [0]."""
    with path.open("rb") as file:
        if not _FIRST_PAGE.match(file.read(16)):
            return [0]
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            pages = [page.start() for page in _FIRST_PAGE.finditer(content)]
            # A recording's picture and sound have a first page each, with no page between.
            return [start for start in pages if content.rfind(b"OggS", 0, start) not in pages]


def header_seconds(container: InputContainer) -> float:
    """Returns the length that FFmpeg gives for a file, or 0 if it gives none."""
    return (container.duration or 0) / av.time_base


@contextlib.contextmanager
def open_track(path: Path, number: int | None) -> Iterator[tuple[InputContainer, av.AudioStream]]:
    """Opens one audio track. The content decides the format, since FFmpeg is shown no name."""
    # With no protocol allowed, a playlist cannot make FFmpeg open other files or the network.
    options = {"protocol_whitelist": "none"}
    lenient: dict[str, Any] = {}
    if int(av.__version__.split(".")[0]) < 19:  # These versions stop at a tag that is not UTF-8.
        lenient["metadata_errors"] = "replace"
    with path.open("rb") as file:
        if file.read(12).endswith(b"WAVE"):  # Or FFmpeg searches its samples for another codec.
            options |= {"max_probe_packets": "1", "probesize": "32", "max_size": "32768"}
    with (
        path.open("rb") as file,
        open(file.fileno(), "rb", closefd=False) as unnamed,
        av.open(unnamed, "r", options=options, **lenient) as container,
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


def blocks(path: Path, number: int | None, faults: list[str]) -> Iterator[Block]:
    """Yields a track's samples, and adds to `faults` any damage that does not stop the decoding."""
    with open_track(path, number) as (container, track):
        codec = track.codec_context
        rate = codec.rate
        channels = codec.channels
        buffer = _FrameBuffer(rate, channels, codec.layout)
        if codec.name in _CHECKSUMMED:
            codec.options = {"err_detect": "crccheck+explode"}
        player = _Player(path, container, track, faults)
        for gap, frame in player.frames():
            if gap or buffer.is_full():
                yield from buffer.drain()
                yield from silence(channels, round(gap * rate))
            if _FrameFormat.of(frame) != buffer.format:
                # This is the first frame, or a broadcast has changed its format.
                yield from buffer.drain()
                buffer.set_format(frame)
            buffer.write(frame)
        yield from buffer.drain()
        missing = header_seconds(container) - player.played
        if codec.name == "vorbis" and missing < _JITTER:  # FFmpeg trims a short file too far.
            yield from silence(channels, round(missing * rate))


def silence(channels: int, frames: int) -> Iterator[Block]:
    """Yields blocks of zeros that are `frames` long in all."""
    for start in range(0, frames, BLOCK):
        yield np.zeros((channels, min(BLOCK, frames - start)), np.float32)


class _FrameFormat(NamedTuple):
    rate: int
    channels: int
    sample_type: str

    @classmethod
    def of(cls, frame: av.AudioFrame) -> "_FrameFormat":
        return cls(frame.rate, frame.layout.nb_channels, frame.format.name)


class _FrameBuffer:
    """Collects frames and converts them to float32 together, since each conversion costs time."""

    def __init__(self, rate: int, channels: int, layout: av.AudioLayout) -> None:
        self.format: _FrameFormat | None = None  # of the frames that it takes now
        self._rate = rate
        self._channels = channels
        self._layout = layout
        self._fifo = av.AudioFifo()
        self._resampler: av.AudioResampler | None = None

    def set_format(self, frame: av.AudioFrame) -> None:
        """Prepares the drained buffer for frames like this one."""
        self.format = _FrameFormat.of(frame)
        self._fifo = av.AudioFifo()
        same_channels = self.format.channels == self._channels
        same_rate = self.format.rate == self._rate
        numpy_can_convert = self._channels <= 2 and self.format.sample_type in _SCALES
        if same_channels and same_rate and numpy_can_convert:
            self._resampler = None
        else:
            layout = frame.layout if same_channels else self._layout
            self._resampler = av.AudioResampler("flt", layout, self._rate)

    def is_full(self) -> bool:
        return self._fifo.samples >= BLOCK

    def write(self, frame: av.AudioFrame) -> None:
        frame.pts = None
        self._fifo.write(frame)

    def drain(self) -> Iterator[Block]:
        """Yields all that has been written, at the track's rate and channel count."""
        joined = self._fifo.read()
        if not joined:
            return
        frames = self._resampler.resample(joined) if self._resampler else [joined]
        for frame in frames:
            samples = np.multiply(frame.to_ndarray(), _SCALES[frame.format.name], dtype="f")
            yield samples if frame.format.is_planar else samples.reshape(-1, self._channels).T


@dataclasses.dataclass
class _Player:
    """Decodes packets, finds how much silence keeps each frame at its time, and notes damage."""

    path: Path
    container: InputContainer
    track: av.AudioStream
    faults: list[str]
    played: float = 0  # seconds so far, with the silences
    origin: float | None = None  # the timestamp at which `played` was zero
    last_end: float = 0  # the timestamp at which the last frame ended
    longest_frame: float = 0  # so far, in seconds

    def frames(self) -> Iterator[tuple[float, av.AudioFrame]]:
        """Yields the seconds of silence that go before each frame, and the frame."""
        with self.path.open("rb") as file:
            head = skip_id3(file)
        format_name = self.container.format.name
        other_streams_end = 0.0  # A picture may outlast its sound.
        good_packets = 0
        bad_packets = 0
        decoded_bytes = 0
        lost_bytes = 0  # since the last frame
        for packet in self.container.demux():
            if packet.stream.index != self.track.index:
                if packet.pts is not None and format_name != "avi":
                    end = (packet.pts + (packet.duration or 0)) * (packet.time_base or 0)
                    other_streams_end = max(other_streams_end, float(end))
                continue
            if packet.is_corrupt and not _OPEN_ENDED.match(head):
                self._note_damage()
            try:
                frames: list[Any] = packet.decode()
            except av.FFmpegError:
                is_tag = bytes(packet).lstrip(b"\0").startswith(_TAGS)
                if not is_tag:
                    self._note_damage()
                    bad_packets += 1
                    lost_bytes += packet.size
                continue
            good_packets += 1
            decoded_bytes += packet.size
            for frame in frames:
                seconds = frame.samples / frame.rate
                if format_name in _UNTIMED:
                    # Without timestamps, lost bytes count as that many packets of the usual size.
                    lost_packets = round(lost_bytes * good_packets / max(decoded_bytes, 1))
                    gap = lost_packets * seconds
                else:
                    gap = self._gap_before(frame)
                self.played += gap + seconds
                self.longest_frame = max(self.longest_frame, seconds)
                lost_bytes = 0
                yield gap, frame
        if bad_packets > max(3, good_packets):
            total = good_packets + bad_packets
            raise MsdmError(f"damaged, {bad_packets} of {total} packets do not decode")
        self._check_end(max(other_streams_end, self.played, self.last_end), head)

    def _gap_before(self, frame: av.AudioFrame) -> float:
        """Returns the seconds of silence that the frame's timestamp asks for."""
        expected = self.last_end
        time = expected if frame.time is None else frame.time
        self.last_end = time + frame.samples / frame.rate
        if self.origin is None:
            lead = self._video_lead(time)
            self.origin = time - lead if lead > _JITTER else time
            return time - self.origin
        jump = time - expected
        if abs(jump) < _JITTER:
            return 0
        clock_may_restart = Flags.ts_discont in Flags(self.container.format.flags)
        length = (self.container.duration or math.inf) / av.time_base
        longest_gap = _LONGEST_GAP if clock_may_restart else length
        if jump < -_SHORTFALL or jump > longest_gap:
            self.origin = time - self.played
            return 0
        delay = time - self.origin - self.played
        if min(jump, delay) > max(_JITTER, 0.75 * self.longest_frame):
            self._note_damage()
            return delay
        return 0

    def _video_lead(self, time: float) -> float:
        """Returns how long the picture runs before the sound, which begins at this timestamp."""
        if self.container.format.name == "avi" and len(self.track.index_entries) > 1:
            # AVI has no timestamps. Late sound has empty chunks before its second packet.
            with self.path.open("rb") as file:
                head = file.read(min(self.track.index_entries[1].pos, _AVI_HEAD))
            _, _, chunks = head.partition(b"movi")
            empty_chunks = chunks.count(b"%02dwb\0\0\0\0" % self.track.index)
            return float(empty_chunks * (self.track.time_base or 0))
        videos = self.container.streams.video
        moving = [video for video in videos if not video.disposition & Disposition.attached_pic]
        starts = [(video.start_time or 0) * (video.time_base or 0) for video in moving]
        return time - min(starts, default=time)

    def _note_damage(self) -> None:
        self.faults.append(
            f"damaged, first at {round(self.played, 2):g} s; silence stands in for what is lost"
        )

    def _check_end(self, reached: float, head: bytes) -> None:
        """Notes a file that is cut short. FFmpeg takes the end of the bytes for a proper end."""
        with self.path.open("rb") as file:
            size = file.seek(0, os.SEEK_END)
            file.seek(max(0, size - BLOCK))
            tail = file.read()
        format_name = self.container.format.name
        promised = self._promised_seconds(reached, head, size)
        tolerance = _JITTER if format_name == "wav" else _SHORTFALL
        if reached < promised - tolerance:
            self.faults.append(
                f"holds {round(self.played, 2):g} s, but its header promises"
                f" {round(promised, 2):g} s"
            )
        elif format_name == "ogg" and not _LAST_PAGE.search(tail):
            self.faults.append("cut short, or damaged at its end")

    def _promised_seconds(self, reached: float, head: bytes, file_size: int) -> float:
        """Returns the length that the header really states, or 0 if it states none."""
        format_name = self.container.format.name
        if format_name in _GUESSED and not re.search(rb"Xing|Info|VBRI", head[:64]):
            return 0
        if format_name == "wav" and head.startswith(b"RIFF"):  # FFmpeg goes by the file's size.
            stated_size = int.from_bytes(head[4:8], "little") + 8
            # A program that writes to a pipe cannot know the size, and states about 2 or 4 GB.
            piped = any(0.99 < stated_size / 2**bits < 1.001 for bits in (31, 32))
            return 0 if piped else reached * stated_size / file_size
        return header_seconds(self.container)
