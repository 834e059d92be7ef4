"""Checking an Ogg file's pages, since FFmpeg drops a bad one without an error (RFC 3533)."""

import struct
import zlib

from msdm_jax.audio import damage, tags
from msdm_jax.audio.span import Span

MAGIC = b"OggS"
_HEADER = struct.Struct("<4sxB8xIIIB")  # magic, flags, stream, page number, checksum, segments
_CHECKSUM = slice(22, 26)
_FIRST_PAGE = 2
_LAST_PAGE = 4
_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


def _first_recording(span: Span) -> Span:
    """Returns the first recording, and raises an error if one of its pages is bad or missing.

    A live recording, such as a voice message, does not mark its last page. So a file may end after
    any whole page. One that was cut in copying ends in the middle of a page.
    """
    next_pages: dict[int, int] = {}  # for each stream that has begun and not ended
    may_begin = True  # The first pages of all the streams come before any other page.
    with span.open() as file:
        while file.tell() < span.size:
            position = span.start + file.tell()
            page = bytearray(file.read(_HEADER.size))
            if len(page) < _HEADER.size:
                raise damage.damaged("or cut short in its last Ogg page")
            magic, flags, stream, number, checksum, segments = _HEADER.unpack(page)
            sizes = file.read(segments)
            page += sizes + file.read(sum(sizes))
            page[_CHECKSUM] = bytes(4)
            if magic != MAGIC or _checksum(page) != checksum:
                raise damage.damaged(f"or cut short in the Ogg page at byte {position}")
            may_begin = may_begin and bool(flags & _FIRST_PAGE)
            if may_begin and stream not in next_pages:
                next_pages[stream] = number
            if next_pages.pop(stream, None) != number:
                raise damage.damaged(f"at byte {position}, where an Ogg page is missing")
            if not flags & _LAST_PAGE:
                next_pages[stream] = number + 1
            if not next_pages:
                break
        return span.before(file.tell())


def recordings(span: Span) -> list[Span]:
    """Returns each recording of a chain. FFmpeg would stop at the first that has a new rate."""
    found: list[Span] = []
    span = tags.without_end_tags(span)
    while span.size >= _HEADER.size or not found:
        found.append(_first_recording(span))
        span = tags.skip_tags(span.after(found[-1].size))
    return found


def _checksum(page: bytearray) -> int:
    """Returns Ogg's CRC-32. It is zlib's with the bits in reverse order, and no inversions."""
    reversed_sum = zlib.crc32(page.translate(_REVERSED_BITS), 0xFFFFFFFF) ^ 0xFFFFFFFF
    return int(f"{reversed_sum:032b}"[::-1], 2)
