"""Decoding a track's packets, and refusing a track that has lost some."""

import dataclasses
import itertools
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import av
from av.container import InputContainer

from msdm_jax.audio import bare, chunks, damage, ffmpeg
from msdm_jax.audio.arrays import Block
from msdm_jax.audio.clock import JITTER, SLACK, Clock
from msdm_jax.audio.span import Span

_BROADCASTS = ("mpeg", "mpegts")  # whose recordings begin and end in the middle of a packet
_NO_LENGTH = (*bare.FORMATS, *_BROADCASTS, "amr", "asf", "ogg")  # FFmpeg estimates theirs.
_EXACT_LENGTH = ("flac", "wv", "tta", "aiff", "au")
_CHECKSUMMED = ("flac", "wavpack", "tta", "tak", "ape", "ac3", "eac3")
_OPEN_ENDED = re.compile(rb"RIFF|caff.*data\xff{8}", re.DOTALL)  # whose last packet may look cut
# The start of a Matroska file that states its size. One that was streamed has all ones there.
_MATROSKA_SIZE = re.compile(rb"\x1aE\xdf\xa3.{0,64}\x18S\x80g\x01\0(?P<size>.{6})", re.DOTALL)
_HEAD = 1 << 13  # bytes at the start of a file that tell its format


class Piece(NamedTuple):
    """Samples, and their rate."""

    block: Block
    rate: int


def play(span: Span, number: int | None) -> Iterator[Piece]:
    """Yields a track's samples, with silence in its pauses. It raises an error at any damage."""
    with ffmpeg.open_track(span, number) as (container, track):
        codec = track.codec_context
        checks = "crccheck+explode" if codec.name in _CHECKSUMMED else "explode"
        codec.options = {"err_detect": checks}
        clock = Clock(span, container, track)
        reader = _Reader(span, container, track, clock)
        filled = 0.0  # seconds of pauses that have been yielded
        for (paused, form), frames in itertools.groupby(reader.frames(), clock.advance):
            silence = ffmpeg.silence(form.channels, round((paused - filled) * form.rate))
            filled = paused
            for block in itertools.chain(silence, ffmpeg.to_blocks(frames)):
                yield Piece(block, form.rate)
        reader.check_length()
        missing = ffmpeg.header_seconds(container) - clock.played
        if codec.name == "vorbis" and missing < JITTER:  # FFmpeg trims a short file too far.
            for block in ffmpeg.silence(codec.channels, round(missing * codec.rate)):
                yield Piece(block, codec.rate)


@dataclasses.dataclass
class _Reader:
    """Decodes a track's packets, and notes how far they reach."""

    span: Span
    container: InputContainer
    track: av.AudioStream
    clock: Clock
    first_byte: int = 0  # of the track's first packet
    size: int = 0  # of all its packets
    other_streams_end: float = 0  # A picture may outlast its sound.

    def frames(self) -> Iterator[av.AudioFrame]:
        """Yields the frames, and raises an error at a packet that FFmpeg finds fault with."""
        is_open_ended = _OPEN_ENDED.match(self.span.head(_HEAD))
        is_broadcast = self.container.format.name in _BROADCASTS
        has_failed = False
        for packet in self._packets():
            if has_failed and packet.pos is not None:  # So the fault was not in the last packet.
                raise damage.damaged_at(self.clock.played)
            try:
                frames = self._decode(packet)
                is_faulty = packet.is_corrupt and not is_open_ended
            except av.FFmpegError:
                frames = []
                is_faulty = True
            if is_faulty and not is_broadcast:
                raise damage.damaged_at(self.clock.played)
            if is_faulty and self.clock.played:
                has_failed = True
            yield from frames

    def check_length(self) -> None:
        """Raises an error if the file ended early, which FFmpeg takes for a proper end."""
        format_name = self.container.format.name
        played = self.clock.played
        if format_name in _NO_LENGTH:
            return
        promised = ffmpeg.header_seconds(self.container)
        if format_name == "avi":  # Its picture has no timestamps, so only this track is measured.
            promised = float((self.track.duration or 0) * (self.track.time_base or 0))
        if format_name in chunks.HEADERS and played:
            sound = range(self.first_byte, self.first_byte + self.size)
            chunks.check_size(self.span, format_name, sound, played)
            if chunks.is_placeholder(self.size * promised / played):
                return
        reached = max(played, self.clock.last_end, self.other_streams_end)
        half_a_sample = 0.5 / self.track.codec_context.rate
        tolerance = half_a_sample if format_name in _EXACT_LENGTH else SLACK
        if reached < promised - tolerance:
            raise damage.cut_short(played, promised)
        segment = _MATROSKA_SIZE.match(self.span.head(_HEAD))
        if segment and segment.end() + int.from_bytes(segment["size"]) > self.span.size:
            raise damage.damaged("or cut short: it has fewer bytes than its header states")

    def _decode(self, packet: av.Packet) -> list[Any]:
        if self.container.format.name == "mp3":
            frame = bare.without_tag(bytes(packet))
            if 0 < len(frame) < packet.size:
                return self.track.decode(av.Packet(frame))
        return packet.decode()

    def _packets(self) -> Iterator[av.Packet]:
        """Yields the track's packets, and takes note of those of every stream."""
        for packet in self.container.demux():
            self.clock.note_position(packet)
            if packet.stream.index == self.track.index:
                if not self.size:
                    self.first_byte = packet.pos or 0
                self.size += packet.size
                yield packet
            elif packet.pts is not None and self.container.format.name != "avi":
                end = (packet.pts + (packet.duration or 0)) * (packet.time_base or 0)
                self.other_streams_end = max(self.other_streams_end, float(end))
