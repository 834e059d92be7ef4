"""Where every mode's results go, so that nothing is lost.

A result is made in a hidden draft, and takes its place only once it is whole. Then:

- A file that we did not write, or that has changed since, is never touched. If one has a name that
  the result needs, the result goes to `NAME (msdm)`.
- An earlier result is replaced if it has the same origin, and otherwise moves to `NAME (earlier)`.

A hidden list beside a result's files holds its origin, and a checksum of each.
"""

import contextlib
import dataclasses
import itertools
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import filelock

from msdm_jax.errors import MsdmError, one_line
from msdm_jax.storage import files

Checksums = dict[str, int]  # by each file's path within its result


class _Manifest(NamedTuple):
    """The hidden list beside a result's files."""

    origin: str
    checksums: Checksums


@dataclasses.dataclass
class Result:
    """A result that is being written."""

    draft: Path  # an empty folder, in which to write the result
    folder: Path  # where it is, once the block has ended


@contextlib.contextmanager
def result(folder: Path, origin: str = "", shared: str = "") -> Iterator[Result]:
    """Yields a draft, whose files and subfolders go to `folder` if the block succeeds.

    `origin` says what the result is made from; by default, only an equal result is replaced.
    If other kinds of result may lie in `folder` too, `shared` names this one, such as "metrics".
    """
    if not shared and folder.name in ("", ".."):
        folder = folder.resolve()
    named = folder / shared  # Its labelled folders lie beside this.
    try:
        with _hidden_folder(named.parent) as hidden:
            draft = hidden / named.name
            draft.mkdir()
            made = Result(draft, folder)
            yield made
            paths = sorted(path for path in draft.rglob("*") if path.is_file())
            checksums = {path.relative_to(draft).as_posix(): files.crc32(path) for path in paths}
            manifest = _Manifest(origin or str(checksums), checksums)
            with _folder_lock(named.parent):
                made.folder = _publish(draft, manifest, folder, shared)
    except OSError as error:
        raise MsdmError(f"{folder}: cannot write there ({one_line(error)})") from error


def is_ours(path: Path) -> bool:
    """Returns whether a result with a folder of its own wrote this file, changed since or not."""
    return path.name in _read_manifest(path.parent, "").checksums


def origin_of(folder: Path) -> str:
    """Returns what the result that has this folder to itself was made from, or ""."""
    return str(_read_manifest(folder, "").origin)


def _publish(draft: Path, new: _Manifest, requested: Path, shared: str) -> Path:
    """Moves a draft to the first folder where it harms no file of the user's, and returns that."""
    obstacle = None
    for folder in itertools.chain([requested], _labelled(requested / shared, "msdm")):
        old = _replaceable(folder, shared)
        added = [name for name in new.checksums if name not in old.checksums]
        conflicts = [folder / name for name in added if _taken(folder, name)]
        if not conflicts:
            break
        obstacle = obstacle or conflicts[0]
    if obstacle:
        print(f"{obstacle} is yours, or you have changed it, so the result goes to {folder}")

    if old.checksums and old.origin != new.origin:
        named = requested / shared if folder == requested else folder
        aside = next(path for path in _labelled(named, "earlier") if not os.path.lexists(path))
        _move(folder, aside, old, shared)
        print(f"Moved the earlier result in {folder} to {aside}")
    for name in old.checksums:
        (folder / name).unlink(missing_ok=True)
        for parent in Path(name).parents[:-1]:
            with contextlib.suppress(OSError):  # It goes only if it is empty.
                (folder / parent).rmdir()
    _move(draft, folder, new, shared)
    return folder


def _replaceable(folder: Path, shared: str) -> _Manifest:
    """Returns the manifest of an earlier result, without the files that have changed since."""
    manifest = _read_manifest(folder, shared)
    unchanged = {
        name: checksum
        for name, checksum in manifest.checksums.items()
        if _unchanged(folder, name, checksum)
    }
    return _Manifest(manifest.origin, unchanged)


def _move(source: Path, target: Path, manifest: _Manifest, shared: str) -> None:
    """Writes a manifest in `target`, and then moves the files that it lists there."""
    files.write_json(_manifest_path(target, shared), [manifest.origin, manifest.checksums])
    for name in manifest.checksums:
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.move(source / name, target / name)


def _manifest_path(folder: Path, shared: str) -> Path:
    return folder / f".{shared or 'result'}.msdm"


def _read_manifest(folder: Path, shared: str) -> _Manifest:
    try:
        origin, checksums = files.read_json(_manifest_path(folder, shared))
        return _Manifest(origin, dict(checksums))
    except (ValueError, TypeError):  # Without a whole list, every file counts as the user's.
        return _Manifest("", {})


def _unchanged(folder: Path, name: str, checksum: int) -> bool:
    """Returns whether a file is as we wrote it. A link, or a path outside the folder, is not."""
    path = folder / name
    real = Path(os.path.realpath(path))
    inside = folder.resolve() in real.parents and real == folder.resolve() / name
    return inside and path.is_file() and files.crc32(path) == checksum


def _taken(folder: Path, name: str) -> bool:
    """Returns whether something has this name, or stands where one of its folders should be."""
    parents = [folder / parent for parent in Path(name).parents]
    blocked = any(os.path.lexists(parent) and not parent.is_dir() for parent in parents)
    return blocked or os.path.lexists(folder / name)


def _labelled(path: Path, label: str) -> Iterator[Path]:
    """Yields `song (label)`, `song (label 2)`, and so on, within 255 bytes."""
    name = os.fsencode(path.name)[:230].decode(errors="ignore")
    yield path.with_name(f"{name} ({label})")
    for number in itertools.count(2):
        yield path.with_name(f"{name} ({label} {number})")


@contextlib.contextmanager
def _hidden_folder(parent: Path) -> Iterator[Path]:
    """Yields a temporary folder, after deleting any that killed runs left behind.

    A run holds a lock in its folder, so one that can be locked is abandoned.
    """
    with contextlib.ExitStack() as stack:
        with _folder_lock(parent):
            for left in parent.glob(".msdm-*.partial"):
                with contextlib.suppress(OSError), filelock.FileLock(left / ".lock", timeout=0):
                    shutil.rmtree(left)
            hidden = Path(tempfile.mkdtemp(".partial", ".msdm-", parent))
            stack.callback(shutil.rmtree, hidden, ignore_errors=True)
            stack.enter_context(filelock.FileLock(hidden / ".lock"))
        yield hidden


def _folder_lock(parent: Path) -> filelock.SoftFileLock:
    """Returns the lock that a run holds to change a folder. This kind leaves no file behind."""
    return filelock.SoftFileLock(parent / ".msdm.lock", timeout=600)
