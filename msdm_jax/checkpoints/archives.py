"""Finding `.ckpt` files in what the user gives: files, folders, and tar or zip archives."""

import tarfile
import tempfile
from collections.abc import Sequence
from pathlib import Path

from msdm_jax.errors import MsdmError
from msdm_jax.storage import download, files

_ARCHIVES = (".tar", ".tgz", ".tar.gz", ".tar.bz2", ".tar.xz", ".zip")


def find(paths: Sequence[Path], scratch: Path) -> dict[Path, Path]:
    """Returns where each `.ckpt` file is, by the name that the user knows it by.

    An archive is unpacked under `scratch`, and its members are named ARCHIVE/MEMBER.
    """
    found: dict[Path, Path] = {}
    for path in paths:
        if path.is_dir():  # Its archives count only if none has been unpacked.
            inside = _in_folder(path, path) or find(_files_ending_in(path, _ARCHIVES), scratch)
        elif not path.is_file():
            raise MsdmError(f"{path}: no such file or folder")
        elif path.name.lower().endswith(_ARCHIVES) or tarfile.is_tarfile(path):
            folder = Path(tempfile.mkdtemp(dir=scratch))
            download.unpack(path, folder)
            inside = _in_folder(folder, path)
        else:
            inside = {path: path}
        if not inside:
            raise MsdmError(f"{path}: holds no .ckpt file")
        found |= inside
    return found


def _in_folder(folder: Path, name: Path) -> dict[Path, Path]:
    """Returns the `.ckpt` files under a folder, named as if the folder were called `name`."""
    return {name / path.relative_to(folder): path for path in _files_ending_in(folder, (".ckpt",))}


def _files_ending_in(folder: Path, suffixes: tuple[str, ...]) -> list[Path]:
    paths = (path for _, children in files.walk(folder) for path in children)
    return [path for path in paths if path.name.lower().endswith(suffixes) and path.is_file()]
