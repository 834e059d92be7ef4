"""A mark inside each file of a result, by which a later run knows the file as ours and unchanged.

It holds a digest of what the result was made from, and a checksum of the file's name and bytes.
Being inside the file, it goes wherever the file goes, and leaves nothing else in the folder.
"""

import os
import re
import zlib
from pathlib import Path

BLANK = f"msdm-jax {'0' * 16} {'0' * 8}"  # what a file is written with, and `stamp` fills in

_SEAL = re.compile(rb"msdm-jax ([0-9a-f]{16}) ([0-9a-f]{8})")
_HEAD = 1 << 16


def stamp(path: Path, origin: str) -> None:
    """`origin` is 16 hexadecimal digits."""
    with path.open("r+b") as file:
        found = _SEAL.search(file.read(_HEAD))
        assert found, f"{path} was written without a blank seal"
        file.seek(found.start(1))
        file.write(origin.encode())
        file.flush()
        file.write(b" " + _checksum(path, found.start(2)))


def origin(path: Path) -> str | None:
    """What `stamp` was given, unless the file has been changed or renamed since."""
    found = _find(path)
    return found[1].decode() if found and found[2] == _checksum(path, found.start(2)) else None


def is_marked(path: Path) -> bool:
    """Whether the file began as one of ours, whatever has been done to it since."""
    return _find(path) is not None


def head(path: Path) -> bytes:
    """The start of a regular file that can be read, and nothing for anything else."""
    if not (path.is_file() and os.access(path, os.R_OK)):
        return b""
    with path.open("rb") as file:
        return file.read(_HEAD)


def _find(path: Path) -> re.Match[bytes] | None:
    return _SEAL.search(head(path))


def _checksum(path: Path, own_place: int) -> bytes:
    with path.open("rb") as file:
        checksum = zlib.crc32(os.fsencode(path.name) + file.read(own_place))
        file.seek(8, os.SEEK_CUR)
        while block := file.read(1 << 20):
            checksum = zlib.crc32(block, checksum)
    return b"%08x" % checksum
