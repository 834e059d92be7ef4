"""Checking a bare stream of frames, such as MP3 or ADTS, which has no timestamps to show a hole.

FFmpeg skips whatever is not a frame, and the sound after it then comes early. So each frame must
begin where the one before it ended, or after a tag.
"""

import contextlib
import dataclasses
import re
from collections.abc import Iterator
from typing import NamedTuple

import av
from av.container import InputContainer

from msdm_jax.audio import damage, ffmpeg, tags
from msdm_jax.audio.span import Span

FORMATS = ("mp3", "aac", "ac3", "eac3", "dts", "loas")
_XING = re.compile(rb"(?:Xing|Info)\0\0\0[\3\7\13\17](?P<frames>.{4})(?P<size>.{4})", re.DOTALL)
_VBRI = re.compile(rb"VBRI.{6}(?P<size>.{4})(?P<frames>.{4})", re.DOTALL)
_HEAD = 64  # bytes of the first frame, in which an MP3 may state its length
_HEADER_SIZE = 4  # bytes at the start of each frame


class _Header(NamedTuple):
    """The bits of a frame's header that are the same throughout a recording."""

    sync: int  # the pattern that begins every frame
    format: int  # the sample rate and the channels

    @classmethod
    def of(cls, format_name: str, frame: bytes) -> "_Header":
        bits = int.from_bytes(frame[:_HEADER_SIZE])
        if format_name == "mp3":
            is_mono = bits & 0xC0 == 0xC0
            return cls(sync=bits >> 21, format=bits & 0x1E0C00 | is_mono)
        if format_name == "aac":
            return cls(sync=bits >> 20, format=bits & 0x3DC0)
        return cls(sync=bits >> 24, format=0)


@dataclasses.dataclass
class _Run:
    """Frames of one format, with nothing between them. Positions and sizes are in bytes."""

    start: int = 0
    end: int = 0
    frames: int = 0
    seconds: float = 0
    largest_frame: int = 0
    last_frame: bytes = b""
    is_complete: bool = True  # whether the last frame is as long as its header says
    format_changes: bool = False  # whether a frame of another format follows


def recordings(file: Span) -> list[Span]:
    """Returns each of the recordings that were joined end to end, without the tags after it."""
    found: list[Span] = []
    span = tags.without_end_tags(file)
    was_tagged = span != file  # So it ended here when it was tagged, and no copy has cut it.
    while span.size:
        run = _first_run(span)
        if not run.frames:
            return [*found, span]
        if run.frames == 1 and (found or run.format_changes):
            raise damage.damaged(f"at byte {span.start}, where one frame has another format")
        states_length = _check_stated_length(span, run)
        is_capture = not states_length and _check_start(span, run)
        rest = span.after(run.end)
        may_end_anywhere = states_length or was_tagged or is_capture
        if may_end_anywhere and rest.size < run.largest_frame:
            incomplete = 0 if run.is_complete else len(run.last_frame)
            return [*found, span.before(run.end - incomplete)]
        found.append(span.before(run.end))
        span = _next_recording(rest, run, states_length)
    return found


def _next_recording(rest: Span, run: _Run, states_length: bool) -> Span:
    """Returns what follows the tags or padding after a run, and raises an error at damage there."""
    if not run.is_complete:
        raise damage.damaged("or cut short: it ends in the middle of a frame")
    if rest.size < _HEADER_SIZE and rest.head(1) != run.last_frame[:1]:  # such as a line break
        return rest.after(rest.size)
    following = tags.skip_tags(rest)
    has_tag = following != tags.skip_zeros(rest)
    # Zeros that replace the last frames begin inside one. Those that pad the file do not.
    is_padding = not following.size and (states_length or not run.last_frame.endswith(b"\0"))
    if not (has_tag or is_padding or run.format_changes):
        raise damage.damaged(f"or cut short at byte {rest.start}, where a frame should begin")
    return following


def without_tag(packet: bytes) -> bytes:
    """Returns a frame without the tag before it, which FFmpeg leaves in an MP3's packet."""
    return packet[tags.tag_size(packet) :]


def _first_run(span: Span) -> _Run:
    """Reads frames, without decoding them, until something else comes."""
    run = _Run()
    with span.open() as file, ffmpeg.open_track(span, None) as (container, track):
        format_name = container.format.name
        for packet in _packets(container, track):
            frame = without_tag(bytes(packet))
            if not run.frames:
                run.start = file.seek(packet.pos or 0)
                run.end = run.start
            # A radio stream has tags among its frames, and each frame depends on the one before.
            tag = tags.tag_size(file.read(tags.TAG_HEAD))
            file.seek(run.end + tag)
            if not frame or file.read(len(frame)) != frame or (tag and _stated_length(frame)):
                break
            header = _Header.of(format_name, frame)
            last_header = _Header.of(format_name, run.last_frame or frame)
            if header != last_header:
                run.format_changes = header.sync == last_header.sync
                break
            run.end = file.tell()
            run.frames += 1
            run.seconds += float((packet.duration or 0) * (packet.time_base or 0))
            run.largest_frame = max(run.largest_frame, len(frame))
            run.last_frame = frame
        # A parser cuts frames to the sizes that their headers give.
        parser = av.CodecContext.create(track.codec_context.name, "r")
        parsed = parser.parse(3 * run.last_frame)
        run.is_complete = bool(parsed) and parsed[0].size <= len(run.last_frame)
    return run


def _packets(container: InputContainer, track: av.AudioStream) -> Iterator[av.Packet]:
    """Yields packets until FFmpeg finds no more. `recordings` checks the bytes that are left."""
    with contextlib.suppress(av.InvalidDataError):
        yield from container.demux(track)


def _stated_length(frame: bytes) -> re.Match[bytes] | None:
    """Returns the counts of frames and bytes, if this is an MP3's first frame and it has them."""
    return _XING.search(frame[:_HEAD]) or _VBRI.search(frame[:_HEAD])


def _check_stated_length(span: Span, run: _Run) -> bool:
    """Returns whether an MP3 states its length, and raises an error if it is shorter than that."""
    for sound in (tags.skip_tags(span), span.after(run.start)):
        header = _stated_length(sound.head(_HEAD))
        if header:
            break
    else:
        return False
    frames = int.from_bytes(header["frames"])
    lacks_bytes = span.start + run.end - sound.start < int.from_bytes(header["size"])
    least_frames = frames if lacks_bytes else frames - 1  # Some encoders count the header's frame.
    if run.frames >= least_frames:
        return True
    if tags.skip_tags(span.after(run.end)).size > run.largest_frame:
        raise damage.damaged_at(run.seconds)
    raise damage.cut_short(run.seconds, run.seconds * frames / run.frames)


def _check_start(span: Span, run: _Run) -> bool:
    """Returns whether the file begins inside a frame, as the capture of a broadcast does.

    It raises an error if anything else comes before the first frame, other than tags and zeros.
    """
    before = span.before(run.start)
    unread = tags.skip_tags(before)
    if not unread.size:
        return False
    follows_zeros = before.head(_HEADER_SIZE) == bytes(_HEADER_SIZE)
    holds_a_frame = before.size >= run.largest_frame - 1  # Frames of one bit rate differ by a byte.
    if tags.tag_size(before.head(tags.TAG_HEAD)) or follows_zeros or holds_a_frame:
        raise damage.damaged("at its start")
    return True
