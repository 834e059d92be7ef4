"""A range of a file's bytes, which FFmpeg can read as if it were a whole file."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator
from pathlib import Path
from typing import IO


@dataclasses.dataclass(frozen=True)
class Span:
    """The bytes of `path` from `start` to `end`. The methods count their offsets from `start`."""

    path: Path
    start: int
    end: int

    @property
    def size(self) -> int:
        return self.end - self.start

    def before(self, offset: int) -> "Span":
        return Span(self.path, self.start, min(self.start + offset, self.end))

    def after(self, offset: int) -> "Span":
        return Span(self.path, min(self.start + offset, self.end), self.end)

    def head(self, size: int) -> bytes:
        """Returns the first `size` bytes, or all of them if there are fewer."""
        with self.open() as reader:
            return reader.read(size)

    @contextlib.contextmanager
    def open(self) -> Iterator["Reader"]:
        with self.path.open("rb") as file:
            file.seek(self.start)
            yield Reader(file, self)


@dataclasses.dataclass
class Reader:
    """An open span. It has no name, so FFmpeg can tell its format only by its content."""

    file: IO[bytes]
    span: Span

    def read(self, size: int) -> bytes:
        left = max(0, self.span.end - self.file.tell())
        return self.file.read(min(size, left))

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self.tell(), os.SEEK_END: self.span.size}
        target = origins[whence] + offset
        if not 0 <= target < 2**40:  # A damaged file can point anywhere.
            return -1
        self.file.seek(self.span.start + target)
        return target

    def tell(self) -> int:
        return self.file.tell() - self.span.start
