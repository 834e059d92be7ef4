"""Which files to separate, and a folder for each that no other file's stems have."""

import collections
import itertools
import os
from collections.abc import Sequence
from pathlib import Path

from msdm_jax.audio import decode
from msdm_jax.errors import MsdmError
from msdm_jax.storage import files, outputs

_STEMS_OF = "stems of "


def plan_outputs(inputs: Sequence[Path], output: Path) -> dict[Path, Path]:
    """Returns a folder for each file. Subfolders of an input folder are mirrored."""
    parents: dict[Path, Path] = {}  # for each file, the folder that will hold its folder
    for root in inputs:
        paths = _scan(root, output)
        if not paths:  # It is a file, or a mistake that is reported when it is opened.
            parents[root] = output
        for path in paths:
            parents[path] = output / path.relative_to(root).parent

    preferred = {path: parent / _folder_name(path.stem) for path, parent in parents.items()}
    demand = collections.Counter(map(_caseless, preferred.values()))
    taken = {_caseless(path) for path in parents} | {_caseless(path.parent) for path in parents}
    plan = {}
    for path, parent in parents.items():
        uncontested = demand[_caseless(preferred[path])] == 1
        candidates = itertools.chain(
            [preferred[path]] if uncontested else [],
            [parent / _folder_name(path.name)],
            (parent / f"{path.name} ({number})" for number in itertools.count(2)),
        )
        plan[path] = next(folder for folder in candidates if _is_free(folder, path, taken))
        taken.add(_caseless(plan[path]))
    return plan


def _caseless(path: Path) -> str:
    """Returns a path as a file system that ignores case would compare it."""
    return str(path.resolve()).casefold()


def _is_free(folder: Path, song: Path, taken: set[str]) -> bool:
    """Returns whether a song's stems may go here. Those of `a.mp3` never replace `a.wav`'s."""
    if _caseless(folder) in taken or folder.is_file():
        return False
    return _song_of(folder) in ("", song.name)


def label(song: Path) -> str:
    """Returns the text by which a later run knows whose stems a folder holds."""
    return f"{_STEMS_OF}{song.name}/"


def _song_of(folder: Path) -> str:
    """Returns the name of the file whose stems were written to this folder, or ""."""
    _, _, after_prefix = outputs.origin_of(folder).partition(_STEMS_OF)
    name, _, _ = after_prefix.partition("/")
    return name


def _scan(root: Path, output: Path) -> list[Path]:
    """Returns the audio files under `root`, without the results of earlier runs.

    A folder that cannot be read is among them, so that it fails as a bad file does.
    """
    source = root.resolve()
    results = output.resolve()
    found: list[Path] = []
    earlier_results = 0
    tree = files.walk(root, on_error=lambda error: found.append(Path(error.filename)))
    for folder, paths in tree:
        if folder.resolve().is_relative_to(results) and not source.is_relative_to(results):
            continue
        beside_song = (folder.parent / _song_of(folder)).is_file()
        may_hold_results = folder != root and (beside_song or source == results)
        for path in paths:
            if may_hold_results and outputs.is_ours(path):
                earlier_results += 1
            elif decode.is_audio(path) and not path.is_fifo():
                found.append(path)
            elif path.is_fifo() or _decodes(path):
                print(f"{path}: left out; to separate it, name it in --input")
    if earlier_results:
        print(f"{root}: left out {earlier_results} files that earlier runs wrote")
    return found


def _decodes(path: Path) -> bool:
    try:
        return next(decode.probe(path).blocks(), None) is not None
    except MsdmError:
        return False


def _folder_name(name: str) -> str:
    """Returns a usable folder name. Windows drops trailing dots and spaces, and `..` is taken."""
    trimmed = name.rstrip(". ")
    if not trimmed:
        return "unnamed"
    return trimmed if os.name == "nt" else name
