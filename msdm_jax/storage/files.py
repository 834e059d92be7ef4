"""Finding the user's files, and writing ours so that none is ever seen half-written."""

import contextlib
import fnmatch
import json
import os
import re
import shutil
import stat
import uuid
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import platformdirs

from msdm_jax.errors import MsdmError, one_line, warn
from msdm_jax.storage.text import read_text

# What operating systems, file servers and tools leave about. Other names may begin with a dot.
_CLUTTER = (
    "._* .ds_store __macosx .appledouble .spotlight-v100 .fseventsd .temporaryitems .trashes"
    " .documentrevisions-v100 .localized .*.icloud thumbs.db desktop.ini $recycle.bin"
    " system?volume?information lost+found .trash .trash-* .trashed-* .thumbnails .directory"
    " .nfs0* .fuse_hidden* @eadir .@__thumb .snapshot .snapshots .zfs .stfolder .stversions"
    " .syncthing.* .sync .dropbox .dropbox.* .git .gitignore .gitattributes .gitkeep .hg .svn .dvc"
    " .venv .tox .idea .vscode .ipynb_checkpoints .cache .*_cache .local .config .lock .*.lock"
    " .*.partial .*.msdm .*.tmp .*.swp"
)
_CLUTTER_NAME = re.compile("|".join(map(fnmatch.translate, _CLUTTER.split())))
_BLOCK_BYTES = 1 << 20
EXTRAS = ".extras.msdm"  # It names the subfolders that hold other versions of a song's stems.


def cache_folder() -> Path:
    """Returns this package's folder in the user's cache."""
    return platformdirs.user_cache_path("msdm-jax", appauthor=False)


def walk(root: Path, aliases: bool = False) -> Iterator[tuple[Path, list[Path]]]:
    """Yields each folder under `root` with its files, in order, without `.DS_Store` and the like.

    A folder that links give several names comes once, or with `aliases`, under each name. The
    subfolders that an `EXTRAS` file names are not songs of their own, so they are passed over.
    """

    def refused(error: OSError) -> None:
        if isinstance(error, PermissionError):
            warn(f"{error.filename}: left out, since it cannot be read ({one_line(error)})")

    seen: set[str] = set()
    for folder, children, names in os.walk(root, onerror=refused, followlinks=True):
        if aliases:  # Only a link to a folder above it, which would never end, is passed over.
            ancestors = Path(folder).relative_to(root).parents
            seen = {os.path.realpath(root / ancestor) for ancestor in ancestors}
        real = os.path.realpath(folder)
        if real in seen:
            children.clear()
            continue
        seen.add(real)
        extras = read_text(Path(folder, EXTRAS)).split() if EXTRAS in names else []
        children[:] = sorted(name for name in children if not (is_clutter(name) or name in extras))
        yield Path(folder), [Path(folder, name) for name in sorted(names) if not is_clutter(name)]


def is_clutter(name: str) -> bool:
    """Returns whether a system or a tool, and not the user, made the file with this name."""
    return _CLUTTER_NAME.match(name.lower()) is not None


@contextlib.contextmanager
def atomic(path: Path, contested: bool = False) -> Iterator[Path]:
    """Yields a hidden path for a file or folder, which becomes `path` if the block succeeds.

    If other runs may write the same file meanwhile, it is `contested`, and the last one wins.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    name = uuid.uuid4().hex if contested else path.name
    partial = path.with_name(f".{name}.partial")
    remove(partial)
    try:
        yield partial
        partial.replace(path)
    finally:
        remove(partial)


def remove(path: Path) -> None:
    """Deletes a file, a link or a whole folder, if there is one."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def empty(folder: Path) -> None:
    """Cuts a folder's files to nothing, since Google Drive keeps a deleted file in its bin.

    One that is also known by another name, as a link, is left whole.
    """
    if folder.is_symlink():
        return
    for path in folder.rglob("*"):
        with contextlib.suppress(OSError):
            status = path.lstat()
            if stat.S_ISREG(status.st_mode) and status.st_nlink == 1:
                os.truncate(path, 0)


def check_room(path: Path, size: int) -> None:
    """Makes a file this large, to raise the system's own error. Libraries hide a full disk."""
    with path.open("wb") as file:
        try:
            os.posix_fallocate(file.fileno(), 0, size)
        except (AttributeError, OSError):  # Some systems give space only to what is written.
            for done in range(0, size, _BLOCK_BYTES):
                file.write(bytes(min(size - done, _BLOCK_BYTES)))


def crc32(path: Path) -> int:
    checksum = 0
    with path.open("rb") as file:
        while block := file.read(_BLOCK_BYTES):
            checksum = zlib.crc32(block, checksum)
    return checksum


def write_text(path: Path, text: str) -> None:
    """Writes a UTF-8 file atomically, with its line ends as they are."""
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="replace", newline="")


def write_json(path: Path, value: Any) -> None:
    write_text(path, json.dumps(value, indent=1) + "\n")


def read_json(path: Path) -> Any:
    try:
        return json.loads(read_text(path))
    except (OSError, ValueError, RecursionError) as error:
        raise MsdmError(f"{path}: not readable as JSON ({one_line(error)})") from error


def read_versioned(path: Path, newest: int) -> dict[str, Any]:
    """Returns the description of a checkpoint or dataset, if this release knows its format."""
    description = read_json(path)
    version = description.get("format_version") if isinstance(description, dict) else None
    if not isinstance(version, int):
        raise MsdmError(f"{path}: damaged, it has no format_version")
    if version > newest:
        raise MsdmError(f"{path}: format version {version} needs a newer release of msdm-jax")
    return description
