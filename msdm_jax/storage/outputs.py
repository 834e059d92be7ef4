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

import filelock

from msdm_jax.errors import MsdmError, one_line
from msdm_jax.storage import files

Checksums = dict[str, int]  # by each file's path within its result


@dataclasses.dataclass
class Result:
    draft: Path  # an empty folder, in which to write the result
    folder: Path  # where it is, once the block has ended


@contextlib.contextmanager
def result(folder: Path, origin: str = "", shared: str = "") -> Iterator[Result]:
    """Yields a draft, whose files and subfolders go to `folder` if the block succeeds.

    `origin` says what the result is made from; by default, only an equal result is replaced.
    If other kinds of result may lie in `folder` too, `shared` names this one, such as "metrics".
    """
    folder = folder if shared or folder.name not in ("", "..") else folder.resolve()
    named = folder / shared  # Its labelled folders lie beside this.
    try:
        with _hidden_folder(named.parent) as hidden:
            (draft := hidden / named.name).mkdir()
            yield (made := Result(draft, folder))
            paths = sorted(path for path in draft.rglob("*") if path.is_file())
            new = {path.relative_to(draft).as_posix(): files.crc32(path) for path in paths}
            with _turn(named.parent):
                made.folder = _place(draft, new, origin or f"{new}", folder, shared)
    except OSError as error:
        raise MsdmError(f"{folder}: cannot write there ({one_line(error)})") from error


def is_ours(path: Path) -> bool:
    """Whether a result with a folder of its own wrote this file, changed since or not."""
    return path.name in _read_list(path.parent, "")[1]


def origin_of(folder: Path) -> str:
    """Returns what the result that has this folder to itself was made from, or ""."""
    return str(_read_list(folder, "")[0])


def _place(draft: Path, new: Checksums, origin: str, wish: Path, shared: str) -> Path:
    obstacle = None
    for folder in itertools.chain([wish], _labelled(wish / shared, "msdm")):
        old_origin, listed = _read_list(folder, shared)
        old = {name: own for name, own in listed.items() if _unchanged(folder, name, own)}
        if not (theirs := [folder / n for n in new if n not in old and _taken(folder, n)]):
            break
        obstacle = obstacle or theirs[0]
    if obstacle:
        print(f"{obstacle} is yours, or you have changed it, so the result goes to {folder}")
    if old and old_origin != origin:
        named = wish / shared if folder == wish else folder
        aside = next(p for p in _labelled(named, "earlier") if not os.path.lexists(p))
        _move(folder, aside, old, old_origin, shared)
        print(f"Moved the earlier result in {folder} to {aside}")
    for name in old:
        (folder / name).unlink(missing_ok=True)
        for parent in Path(name).parents[:-1]:
            with contextlib.suppress(OSError):  # It goes only if it is empty.
                (folder / parent).rmdir()
    _move(draft, folder, new, origin, shared)
    return folder


def _move(source: Path, target: Path, checksums: Checksums, origin: str, shared: str) -> None:
    files.write_json(target / f".{shared or 'result'}.msdm", [origin, checksums])
    for name in checksums:
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.move(source / name, target / name)


def _read_list(folder: Path, shared: str) -> tuple[str, Checksums]:
    try:
        origin, checksums = files.read_json(folder / f".{shared or 'result'}.msdm")
        return origin, dict(checksums)
    except (ValueError, TypeError):  # Without a whole list, every file counts as the user's.
        return "", {}


def _unchanged(folder: Path, name: str, checksum: int) -> bool:
    """A link is the user's, and so is anything outside the folder."""
    path, real = folder / name, Path(os.path.realpath(folder / name))
    inside = folder.resolve() in real.parents and real == folder.resolve() / name
    return inside and path.is_file() and files.crc32(path) == checksum


def _taken(folder: Path, name: str) -> bool:
    """Whether something has this name, or stands where one of its folders should be."""
    parents = [folder / parent for parent in Path(name).parents]
    blocked = any(os.path.lexists(parent) and not parent.is_dir() for parent in parents)
    return blocked or os.path.lexists(folder / name)


def _labelled(path: Path, label: str) -> Iterator[Path]:
    """Yields `song (label)`, `song (label 2)`, and so on, within 255 bytes."""
    name = os.fsencode(path.name)[:230].decode(errors="ignore")
    yield path.with_name(f"{name} ({label})")
    yield from (path.with_name(f"{name} ({label} {number})") for number in itertools.count(2))


@contextlib.contextmanager
def _hidden_folder(parent: Path) -> Iterator[Path]:
    """A run holds a lock in its own, so one that can be locked was left by a killed run."""
    with contextlib.ExitStack() as stack:
        with _turn(parent):
            for left in parent.glob(".msdm-*.partial"):
                with contextlib.suppress(OSError), filelock.FileLock(left / ".lock", timeout=0):
                    shutil.rmtree(left)
            hidden = Path(tempfile.mkdtemp(".partial", ".msdm-", parent))
            stack.callback(shutil.rmtree, hidden, ignore_errors=True)
            stack.enter_context(filelock.FileLock(hidden / ".lock"))
        yield hidden


def _turn(parent: Path) -> filelock.SoftFileLock:
    """Runs take turns to change a folder. This kind of lock leaves no file behind."""
    return filelock.SoftFileLock(parent / ".msdm.lock", timeout=600)
