"""Putting a finished result in its folder without losing anything that is there.

A file is ours while its seal is whole. Ours from the same origin are replaced, ours from another
are moved aside, and the user's are never touched: if one is in the way, the result goes elsewhere.
"""

import contextlib
import errno
import itertools
import os
import shutil
import sys
import tempfile
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

from msdm_jax import files
from msdm_jax.audio import seal
from msdm_jax.cli import unsealed

if sys.platform != "win32":
    import fcntl

_LONGEST_NAME = 230  # bytes, which leaves room for a label


@contextlib.contextmanager
def draft(folder: Path) -> Iterator[Path]:
    """A hidden place of the same name as `folder`, in which to make a result for `publish`."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        with _lock(folder.parent):
            _clear_abandoned(folder.parent)
            hidden = Path(tempfile.mkdtemp(".partial", ".msdm-", folder.parent))
            stack.enter_context(_lock(hidden))
            stack.callback(files.remove, hidden)
        yield hidden / folder.name


def publish(made: Path, wish: Path, origin: str) -> Path:
    """Seal a draft's files and move them to `wish`, or else beside it. Returns where they are."""
    paths = sorted(made.iterdir())
    for path in paths:
        seal.stamp(path, origin)
    with _lock(wish.parent):
        folder, earlier = _choose(wish, [path.name for path in paths])
        folder.mkdir(exist_ok=True)
        if others := [path for path, own in earlier.items() if own != origin]:
            aside = next(p for p in _labelled(folder, "earlier") if not os.path.lexists(p))
            for path in others:
                _move(path, aside)
            print(f"Moved the earlier result in {folder} to {aside}")
        for path in earlier.keys() - others:
            path.unlink()
        for path in paths:
            _move(path, folder)
    return folder


def _choose(wish: Path, names: Collection[str]) -> tuple[Path, Mapping[Path, str]]:
    """The first folder in which nothing of the user's has one of these names, and ours in it."""
    folders, obstacles = itertools.chain([wish], _labelled(wish, "msdm")), []
    for folder in folders:
        ours = _ours(folder, names) if folder.is_dir() else {}
        places = [folder / name for name in names] if folder.is_dir() else [folder]
        if not (theirs := [p for p in places if os.path.lexists(p) and p not in ours]):
            break
        obstacles += theirs
    if obstacles:
        print(f"{obstacles[0]} is yours, or you have changed it, so the result goes to {folder}")
    return folder, ours


def _ours(folder: Path, names: Collection[str]) -> dict[Path, str]:
    """Each file that we wrote, with its origin, or "" if it is too old to have one."""
    paths = [p for p in sorted(folder.iterdir()) if p.is_file() and not p.is_symlink()]
    if not any(map(seal.is_marked, paths)):
        return dict.fromkeys(unsealed.recognise(paths, names), "")
    return {path: own for path in paths if (own := seal.origin(path))}


def _labelled(folder: Path, label: str) -> Iterator[Path]:
    """`song (label)`, `song (label 2)`, and so on."""
    name = folder.name
    while len(os.fsencode(name)) > _LONGEST_NAME:
        name = name[:-1]
    yield folder.with_name(f"{name} ({label})")
    yield from (folder.with_name(f"{name} ({label} {number})") for number in itertools.count(2))


def _move(path: Path, folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    try:
        path.rename(folder / path.name)
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
        with files.atomic(folder / path.name) as partial:  # A link leads to another disk.
            shutil.copy2(path, partial)
        path.unlink()


def _clear_abandoned(parent: Path) -> None:
    """Remove the drafts of runs that were killed. A live run holds a lock on its own."""
    for hidden in parent.glob(".msdm-*.partial"):
        with contextlib.suppress(OSError), _lock(hidden, wait=False) as held:
            if held:
                files.remove(hidden)


@contextlib.contextmanager
def _lock(folder: Path, wait: bool = True) -> Iterator[bool]:
    """Keep other runs out, where the system can lock a folder. Yields whether it is held."""
    with contextlib.ExitStack() as stack:
        held = False
        if sys.platform != "win32":
            with contextlib.suppress(OSError):
                stack.callback(os.close, handle := os.open(folder, os.O_RDONLY))
                fcntl.flock(handle, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
                held = True
        yield held
