"""Stepping over the tags and padding that programs put before and after a file's sound."""

from msdm_jax.audio.span import Span

TAG_HEAD = 32  # bytes at the start of a tag that give its size
_ID3V1_SIZE = 128
_ID3V2_HEADER = 10  # bytes, which a footer repeats
_ID3V2_HAS_FOOTER = 0x10
_APE_HEADER = 32  # bytes, in its footer too
_APE_HAS_HEADER = 0x80
_LOOKAHEAD = 1 << 16  # bytes


def skip_tags(span: Span) -> Span:
    """Returns what follows the tags that the span begins with, and any zeros among them."""
    while True:
        span = skip_zeros(span)
        size = tag_size(span.head(TAG_HEAD))
        if not size:
            return span
        span = span.after(size)


def skip_zeros(span: Span) -> Span:
    """Returns the span from its first byte that is not zero."""
    while span.size:
        head = span.head(_LOOKAHEAD)
        zeros = len(head) - len(head.lstrip(b"\0"))
        if not zeros:
            break
        span = span.after(zeros)
    return span


def tag_size(head: bytes) -> int:
    """Returns the size of the ID3 or APE tag that begins here, or 0 if none does."""
    if head.startswith(b"TAG"):
        return _ID3V1_SIZE
    if head.startswith(b"ID3") and len(head) >= _ID3V2_HEADER:
        size = 0
        for byte in head[6:10]:  # The size has seven bits to a byte.
            size = (size << 7) + byte
        footer = _ID3V2_HEADER if head[5] & _ID3V2_HAS_FOOTER else 0
        return _ID3V2_HEADER + size + footer
    if head.startswith(b"APETAGEX"):
        return _APE_HEADER + int.from_bytes(head[12:16], "little")
    return 0


def without_end_tags(span: Span) -> Span:
    """Returns what comes before the ID3v1, APE and Lyrics3 tags that the span ends with."""
    while True:
        tail = span.after(max(0, span.size - _LOOKAHEAD)).head(_LOOKAHEAD)
        footer = tail[-_APE_HEADER:]
        if footer.startswith(b"APETAGEX") and len(footer) == _APE_HEADER:
            header = _APE_HEADER if footer[23] & _APE_HAS_HEADER else 0
            size = header + max(_APE_HEADER, int.from_bytes(footer[12:16], "little"))
        elif tail.endswith((b"LYRICS200", b"LYRICSEND")) and b"LYRICSBEGIN" in tail:
            size = len(tail) - tail.rindex(b"LYRICSBEGIN")
        elif tail[-_ID3V1_SIZE:].startswith(b"TAG"):
            size = _ID3V1_SIZE
        else:
            return span
        if size >= span.size:
            return span
        span = span.before(span.size - size)
