"""Text files, in whichever encoding an editor saved them."""

from pathlib import Path

from bs4 import UnicodeDammit


def read_text(path: Path) -> str:
    """Returns the text of a file that is in UTF-8, UTF-16, UTF-32 or Windows-1252."""
    return UnicodeDammit(path.read_bytes(), user_encodings=["utf-8", "cp1252"]).unicode_markup or ""
