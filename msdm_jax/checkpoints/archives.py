"""Find `.ckpt` files in what the user gives: files, folders, and tar or zip archives."""

import contextlib
import dataclasses
import errno
import functools
import shutil
import tarfile
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import IO

from msdm_jax import files
from msdm_jax.checkpoints.pytorch import Allowance, open_member
from msdm_jax.errors import MsdmError, one_line

_ARCHIVES = (".tar", ".tgz", ".tar.gz", ".tar.bz2", ".tar.xz", ".zip")
_MOST_MEMBERS = 100_000


@dataclasses.dataclass(frozen=True)
class File:
    path: Path  # inside an archive, it is only a label: ARCHIVE/MEMBER
    copy_to: Callable[[IO[bytes]], None] | None = None

    def open(self, scratch: Path) -> IO[bytes]:
        """An archive's member is copied to a nameless file in `scratch`, so as to be seekable."""
        if self.copy_to is None:
            return self.path.open("rb")
        with contextlib.ExitStack() as stack:
            self.copy_to(copy := stack.enter_context(tempfile.TemporaryFile(dir=scratch)))
            stack.pop_all()
        return copy


def find(paths: Sequence[Path]) -> list[File]:
    """In the order given, and by name within each folder or archive."""
    found = []
    for path in paths:
        if not path.exists():
            raise MsdmError(f"{path}: no such file or folder")
        if not (inside := _in_folder(path) if path.is_dir() else _in_file(path)):
            raise MsdmError(f"{path}: holds no .ckpt file")
        found += sorted(inside, key=lambda file: file.path)
    return found


def _in_folder(folder: Path) -> list[File]:
    """Archives count only if none has been unpacked."""
    paths = [path for _, children in files.walk(folder) for path in children if path.is_file()]
    unpacked = [File(path) for path in paths if _is_checkpoint(path.name)]
    return unpacked or [file for p in paths if p.name.endswith(_ARCHIVES) for file in _in_file(p)]


def _in_file(path: Path) -> list[File]:
    """Told by content, since a download may have any name."""
    if not path.is_file():
        raise MsdmError(f"{path}: not an ordinary file")
    with _reading(path), path.open("rb") as file:
        # A checkpoint is itself a zip file, so a tar file of them can pass for one too.
        if file.read(2) == b"PK":
            return _in_zip(path) or [File(path)]
        if tarfile.is_tarfile(path):
            return _in_tar(path)
        if path.name.endswith(_ARCHIVES):
            raise ValueError("not an archive")
    return [File(path)]


def _in_tar(path: Path) -> list[File]:
    def copy(member: tarfile.TarInfo, target: IO[bytes]) -> None:
        with _reading(path), tarfile.open(path) as tar:
            if content := tar.extractfile(member):
                shutil.copyfileobj(content, target)

    allowance, found = Allowance(path.stat().st_size), []
    with tarfile.open(path) as tar:
        for count, member in enumerate(tar):
            allowance.spend(member.size)
            if count > _MOST_MEMBERS:
                raise ValueError(f"over {_MOST_MEMBERS:,} files")
            if (member.isfile() or member.islnk()) and _is_checkpoint(member.name):
                found.append(File(_label(path, member.name), functools.partial(copy, member)))
    return found


def _in_zip(path: Path) -> list[File]:
    def copy(member: zipfile.ZipInfo, target: IO[bytes]) -> None:
        with _reading(path), zipfile.ZipFile(path) as archive:
            shutil.copyfileobj(open_member(archive, member), target)

    with zipfile.ZipFile(path) as archive:
        members = [m for m in archive.infolist() if _is_checkpoint(m.filename) and not m.is_dir()]
    Allowance(path.stat().st_size).spend(sum(member.file_size for member in members))
    return [File(_label(path, m.filename), functools.partial(copy, m)) for m in members]


def _is_checkpoint(name: str) -> bool:
    return name.lower().endswith(".ckpt") and not any(
        map(files.is_clutter, PurePosixPath(name).parts)
    )


def _label(archive: Path, member: str) -> Path:
    return archive / member.lstrip("/")


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # Each kind of compression has errors of its own.
        if isinstance(error, OSError) and (error.filename or error.errno == errno.ENOSPC):
            raise  # No fault of the archive's
        cause = one_line(error)[:200]
        raise MsdmError(f"{path}: truncated or damaged ({cause}); fetch it again") from error
