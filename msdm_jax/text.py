"""Text files, in whichever encoding an editor saved them."""

import codecs
from pathlib import Path

_MARKS = {  # UTF-32's begin with UTF-16's, so they come first.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path) -> str:
    """By its byte-order mark, or else as UTF-8, or else as Windows-1252.

    Only ASCII carries meaning in the files that we read, so a wrong code page does no harm.
    """
    content = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    try:
        return content.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        return content.decode(encoding or "cp1252", errors="replace")
