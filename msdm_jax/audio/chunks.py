"""Checking that the header of a WAV file, or of one like it, states the size of its sound."""

import re
import struct

from msdm_jax.audio import damage, tags
from msdm_jax.audio.span import Span
from msdm_jax.errors import MsdmError

# The name and the size that begin a chunk in each format. An AU file has no chunks.
HEADERS = {
    "wav": ("<4sI", ">4sI"),
    "aiff": (">4sI",),
    "caf": (">4sQ",),
    "w64": ("<4s12xQ",),
    "au": (),
}
_NAME = re.compile(rb"(?!RIFF|RF64|FORM|riff)[ -~]{4}")  # Those four would begin another file.
_LONGEST_HEADER = 24
_STRAY_SECONDS = 0.01  # Fewer bytes than this would take are left over from writing, and not sound.


def check_size(span: Span, format_name: str, sound: range, seconds: float) -> None:
    """Raises an error if the file has less sound than its header states, or more.

    Args:
        span: The file.
        format_name: A key of `HEADERS`.
        sound: The bytes that FFmpeg read as sound.
        seconds: How long those last.
    """
    seconds_per_byte = seconds / len(sound)
    chunk_header = span.before(sound.start).after(sound.start - 8).head(8)
    if span.head(4) == b"RIFF" and chunk_header.startswith(b"data"):
        stated = int.from_bytes(chunk_header[4:], "little")
        if stated > len(sound) and not is_placeholder(stated):
            raise damage.cut_short(seconds, stated * seconds_per_byte)
    rest = tags.skip_tags(tags.without_end_tags(span).after(sound.stop))
    unread_seconds = rest.size * seconds_per_byte
    if unread_seconds > _STRAY_SECONDS and not _begins_chunk(rest, format_name):
        raise MsdmError(
            f"is damaged: its header states {round(seconds, 2):g} s, but about"
            f" {round(unread_seconds, 2):g} s more follow; import it into an editor as raw audio"
        )


def is_placeholder(size: float) -> bool:
    """Returns whether a size is about 2 or 4 GB, which a program that writes to a pipe states."""
    return any(0.99 < size / 2**bits < 1.001 for bits in (31, 32))


def _begins_chunk(span: Span, format_name: str) -> bool:
    head = span.head(_LONGEST_HEADER).ljust(_LONGEST_HEADER, b"\0")
    headers = (struct.unpack_from(layout, head) for layout in HEADERS[format_name])
    return any(_NAME.match(name) and size <= span.size for name, size in headers)
