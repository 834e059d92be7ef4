"""Ogg's pages, read to find where one recording follows another, and where pages are lost.

libsndfile stops after the first recording of a chain, and FFmpeg at one with another rate. Neither
says that Vorbis pages are missing. RFC 3533 describes the format.
"""

import itertools
import mmap
import struct
import zlib
from collections.abc import Iterator, Sequence
from typing import IO, NamedTuple

from msdm_jax.audio.source import Part, damaged

MAGIC = b"OggS"

_HEADER = struct.Struct("<4sxBqIIIB")
_FIRST, _LAST = 2, 4
_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


class _Page(NamedTuple):
    start: int
    end: int
    flags: int
    granule: int  # the samples up to its end; 0 in a header, and -1 if no packet ends in it
    serial: int
    number: int
    opening: bytes


def parts(file: IO[bytes], start: int) -> list[Part]:
    """Each unbroken run of pages, behind the headers that it needs."""
    recordings: list[list[_Page]] = []
    with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        size, opening = len(data), False
        for page in _pages(data, start):
            if not recordings or (page.flags & _FIRST and not opening):
                recordings.append([])
            opening = bool(page.flags & _FIRST)
            recordings[-1].append(page)
    found = [part for pages in recordings for part in _runs(pages)]
    if len(found) == 1 and found[0].spans == ((0, size),):
        return [found[0]._replace(spans=())]
    return found


def _pages(data: mmap.mmap, start: int) -> Iterator[_Page]:
    """Those whose checksum is right."""
    while 0 <= (start := data.find(MAGIC, start)) <= len(data) - _HEADER.size:
        _, flags, granule, serial, number, checksum, segments = _HEADER.unpack_from(data, start)
        body = start + _HEADER.size + segments
        end = body + sum(data[body - segments : body])
        if _checksum(data[start : start + 22] + bytes(4) + data[start + 26 : end]) == checksum:
            yield _Page(start, end, flags, granule, serial, number, data[body : body + 32])
            start = end
        else:
            start += 1


def _checksum(page: bytes) -> int:
    """Ogg's CRC is zlib's with the bits in the other order, and no inversions."""
    mirrored = zlib.crc32(page.translate(_MIRRORED), 0xFFFFFFFF) ^ 0xFFFFFFFF
    return int(f"{mirrored:032b}"[::-1], 2)


def _runs(pages: Sequence[_Page]) -> list[Part]:
    """The parts of one recording."""
    audio = next((i for i, page in enumerate(pages) if page.granule > 0), 0)
    while audio and pages[audio - 1].granule < 0:
        audio -= 1
    whole, clock = ((pages[0].start, pages[-1].end),), _clock(pages[0].opening)
    fault = "" if pages[-1].flags & _LAST else "cut short, or damaged at its end"
    if not clock or not audio or len({page.serial for page in pages}) > 1:
        # A video, or a rare codec. FFmpeg's timestamps keep its time.
        if any(page.start != before.end for before, page in itertools.pairwise(pages)):
            fault = "damaged, so parts of it are missing"
        return [Part(whole, fault=fault)]

    def seconds(run: Sequence[_Page]) -> float:
        return max(0, max(page.granule for page in run) - origin - clock[1]) / clock[0]

    # A recording of a broadcast begins in mid-stream, with no bytes between headers and sound.
    live = pages[audio].number != audio and pages[audio].start == pages[audio - 1].end
    breaks = [
        i for i in range(audio + live, len(pages)) if pages[i].number != pages[i - 1].number + 1
    ]
    if not breaks:
        return [Part(whole, fault=fault)]
    origin, headers = pages[audio].granule * live, (pages[0].start, pages[audio - 1].end)
    fault, found = damaged(seconds(pages[: breaks[0]])), []
    for first, end in itertools.pairwise(sorted({audio, *breaks, len(pages)})):
        run = pages[first:end]
        spans = headers, (run[0].start, run[-1].end)
        found.append(Part(spans, first > audio, seconds(run) if first in breaks else None, fault))
    return found


def _clock(opening: bytes) -> tuple[int, int] | None:
    """From a recording's first packet: its granules a second, and how many precede the sound."""
    if opening.startswith(b"\x01vorbis") and (rate := int.from_bytes(opening[12:16], "little")):
        return rate, 0
    if opening.startswith(b"OpusHead"):
        return 48_000, int.from_bytes(opening[10:12], "little")
    return None
