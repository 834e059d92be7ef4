"""Where every mode's results go, so that nothing is lost.

A result is made in a hidden draft, and takes its place only once it is whole. Then:

- A file that we did not write, or that has changed since, is never touched. If one has a name that
  the result needs, the result goes to `NAME (msdm)`.
- An earlier result is replaced if the new one has the same origin, or holds all of it byte for
  byte. Otherwise it moves to `NAME (earlier)`.
- Whenever a run is stopped, the earlier result is whole in one of those two folders.

A hidden list beside a result's files holds its origin, and a checksum of each.
"""

import contextlib
import dataclasses
import itertools
import os
import shutil
import tempfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

import filelock

from msdm_jax.errors import MsdmError, one_line
from msdm_jax.storage import files, lock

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
def result(folder: Path, origin: str = "", shared: str = "", label: str = "") -> Iterator[Result]:
    """Yields a draft, whose files and subfolders go to `folder` if the block succeeds.

    Args:
        folder: Where the result should go.
        origin: All that decides the result, for one whose bytes differ from run to run.
        shared: This kind of result's name, such as "metrics", if others may lie in `folder` too.
        label: Text for the start of the recorded origin, by which a later run can know the result.
    """
    if not shared and folder.name in ("", ".."):
        folder = folder.resolve()
    named = folder / shared  # Its labelled folders lie beside this.
    try:
        with _hidden_folder(named.parent) as hidden:
            draft = hidden / "draft" / named.name
            draft.mkdir(parents=True)
            made = Result(draft, folder)
            yield made
            paths = sorted(path for path in draft.rglob("*") if path.is_file())
            checksums = {path.relative_to(draft).as_posix(): files.crc32(path) for path in paths}
            manifest = _Manifest(label + (origin or str(checksums)), checksums)
            files.write_json(draft / _manifest_name(shared), manifest)
            with lock.turn(named.parent):
                made.folder = _publish(draft, folder, shared, scratch=hidden / "earlier")
    except OSError as error:
        raise MsdmError(f"{folder}: cannot write there ({one_line(error)})") from error


def is_ours(path: Path) -> bool:
    """Returns whether a result with a folder of its own wrote this file, changed since or not."""
    return path.name in _read_manifest(path.parent, "").checksums


def origin_of(folder: Path) -> str:
    """Returns what the result that has this folder to itself was made from, or ""."""
    return str(_read_manifest(folder, "").origin)


def _publish(draft: Path, requested: Path, shared: str, scratch: Path) -> Path:
    """Moves a draft to a folder where it harms no file of the user's, and returns that folder.

    The earlier result is copied aside before any of it is touched. So an error or Ctrl-C can put it
    back, and a kill leaves the copy. `scratch` is an unused path beside the draft.
    """
    new = _read_manifest(draft, shared)
    folder, old = _free_folder(requested, shared, new.checksums)
    same_origin = old.origin == new.origin
    if same_origin and new.checksums.items() < old.checksums.items():
        return folder  # It is a part of the result that is there already.

    named = requested / shared if folder == requested else folder
    aside = next(path for path in _labelled(named, "earlier") if not os.path.lexists(path))
    # A list arrives before its files and leaves after them, so none is ever taken for the user's.
    new_names = [_manifest_name(shared), *new.checksums]
    old_names = [_manifest_name(shared), *old.checksums] if old.checksums else []
    if old_names:
        _copy(old_names, folder, scratch)
        scratch.rename(aside)
    try:
        _delete(old_names, folder)
        _move(new_names, draft, folder)
    except BaseException:
        _delete(new_names, folder)
        _move(old_names, aside, folder)
        files.remove(aside)
        raise

    if not old_names:
        return folder
    if same_origin or old.checksums.items() <= new.checksums.items():
        aside.rename(scratch)  # It is deleted from there, so that no part of it stays in sight.
    else:
        print(f"Moved the earlier result in {folder} to {aside}")
    return folder


def _free_folder(requested: Path, shared: str, names: Collection[str]) -> tuple[Path, _Manifest]:
    """Returns the first folder in which no file of the user's has one of these names.

    The manifest of the earlier result in that folder comes with it.
    """
    obstacle = None
    for folder in itertools.chain([requested], _labelled(requested / shared, "msdm")):
        old = _replaceable(folder, shared)
        added = [name for name in names if name not in old.checksums]
        conflicts = [folder / name for name in added if _taken(folder, name)]
        if not conflicts:
            break
        obstacle = obstacle or conflicts[0]
    if obstacle:
        print(f"{obstacle} is yours, or you have changed it, so the result goes to {folder}")
    return folder, old


def _replaceable(folder: Path, shared: str) -> _Manifest:
    """Returns the manifest of an earlier result, without the files that have changed since."""
    manifest = _read_manifest(folder, shared)
    unchanged = {
        name: checksum
        for name, checksum in manifest.checksums.items()
        if _unchanged(folder, name, checksum)
    }
    return _Manifest(manifest.origin, unchanged)


def _copy(names: Collection[str], source: Path, target: Path) -> None:
    """Copies files as hard links, which take no time or room, where the disk has them."""
    for name in names:
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        try:
            os.link(source / name, target / name)
        except OSError:
            shutil.copy2(source / name, target / name)


def _move(names: Collection[str], source: Path, target: Path) -> None:
    for name in names:
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.move(source / name, target / name)


def _delete(names: list[str], folder: Path) -> None:
    """Deletes files, and the subfolders that this empties. The first name goes last."""
    for name in reversed(names):
        (folder / name).unlink(missing_ok=True)
        for parent in Path(name).parents[:-1]:
            with contextlib.suppress(OSError):  # It goes only if it is empty.
                (folder / parent).rmdir()


def _manifest_name(shared: str) -> str:
    return f".{shared or 'result'}.msdm"


def _read_manifest(folder: Path, shared: str) -> _Manifest:
    try:
        origin, checksums = files.read_json(folder / _manifest_name(shared))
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
        with lock.turn(parent):
            for left in parent.glob(".msdm-*.partial"):
                with contextlib.suppress(OSError), filelock.FileLock(left / ".lock", timeout=0):
                    shutil.rmtree(left)
            hidden = Path(tempfile.mkdtemp(".partial", ".msdm-", parent))
            stack.callback(shutil.rmtree, hidden, ignore_errors=True)
            stack.enter_context(filelock.FileLock(hidden / ".lock"))
        yield hidden
