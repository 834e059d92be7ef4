"""The bytes of an input, which can be read again and in parts, and what the decoders share."""

import contextlib
import hashlib
import os
import shutil
import stat
import tempfile
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
from jaxtyping import Float

Block = Float[np.ndarray, "channel time"]
Complain = Callable[[str], None]  # told of damage that does not stop the decoding

BLOCK = 1 << 16


class Unreadable(Exception):
    """Why a decoder gives up on a file, whose name it does not know."""


class Header(NamedTuple):
    rate: int
    channels: int
    frames: float  # a guess, in some formats
    plain: bool  # whether libsndfile reads it


class Part(NamedTuple):
    """Bytes that decode as a file of their own. Most files are one part."""

    spans: tuple[tuple[int, int], ...] = ()  # or none, for the whole file
    continues: bool = False  # whether it belongs to the same recording as the part before
    ends_at: float | None = None  # in seconds of its recording, if what came before it is lost
    fault: str = ""


class Source:
    """A pipe is copied to a temporary file, which lasts as long as this object."""

    def __init__(self, path: Path) -> None:
        self.path = self._stored = path
        mode = path.stat().st_mode
        if stat.S_ISCHR(mode) or stat.S_ISBLK(mode):
            raise Unreadable("is a terminal or a device, not a file or a pipe")
        if stat.S_ISFIFO(mode):
            handle, name = tempfile.mkstemp(prefix="msdm-")
            self._stored = Path(name)
            weakref.finalize(self, self._stored.unlink, missing_ok=True)
            with open(handle, "wb") as copy, path.open("rb") as pipe:
                shutil.copyfileobj(pipe, copy)

    @contextlib.contextmanager
    def open(self, part: Part) -> Iterator[IO[bytes]]:
        """A real file without a buffer, since libsndfile moves its descriptor."""
        with self._stored.open("rb", buffering=0) as whole:
            if not part.spans:
                whole.seek(0)
                yield whole
                return
            with tempfile.TemporaryFile() as copy:
                for start, end in part.spans:
                    whole.seek(start)
                    copy.writelines(
                        whole.read(min(BLOCK, end - at)) for at in range(start, end, BLOCK)
                    )
                copy.seek(0)
                with open(copy.fileno(), "rb", buffering=0, closefd=False) as unbuffered:
                    yield unbuffered

    def identity(self) -> bytes:
        """The same for the same bytes in the same place. A pipe has no place."""
        place = os.fsencode(self.path.resolve()) if self._stored == self.path else b""
        with self._stored.open("rb") as file:
            file.seek(0)
            return place + hashlib.file_digest(file, "sha256").digest()


def skip_id3(file: IO[bytes]) -> int:
    """Seek past any ID3v2 tags at the start, and past the zeros that pad them."""
    start = file.seek(0)
    while len(head := file.read(10)) == 10 and head.startswith(b"ID3"):
        size = sum((byte & 0x7F) << 7 * place for place, byte in enumerate(reversed(head[6:])))
        footer = 10 if head[5] & 0x10 else 0
        end, after = file.seek(size + footer, os.SEEK_CUR), file.read(BLOCK)
        start = file.seek(end + len(after) - len(after.lstrip(b"\0")))
    return file.seek(start)


def silence(channels: int, frames: int) -> Iterator[Block]:
    for start in range(0, frames, BLOCK):
        yield np.zeros((channels, min(BLOCK, frames - start)), np.float32)


def cut_short(seconds: float, promised: float) -> str:
    return f"ends at {round(seconds, 2):g} s, but its header promises {round(promised, 2):g} s"


def damaged(seconds: float) -> str:
    return f"damaged, first at {round(seconds, 2):g} s; silence stands in for what is lost"
