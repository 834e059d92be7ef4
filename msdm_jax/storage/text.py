"""Text files, in whichever encoding an editor saved them."""

from pathlib import Path

import charset_normalizer

from msdm_jax.errors import MsdmError

# Our files are too short, and too unlike prose, for a guess among all encodings.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]


def read_text(path: Path) -> str:
    """Returns the text of a file that is in UTF-8, UTF-16, UTF-32 or Windows-1252."""
    found = charset_normalizer.from_path(path, cp_isolation=_ENCODINGS, threshold=100).best()
    if found is None:
        raise MsdmError(f"{path}: not readable as text; save it as UTF-8")
    return str(found)
