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
    places: dict[Path, Path] = {}
    for root in inputs:
        found = {path: output / path.parent.relative_to(root) for path in _scan(root, output)}
        places |= found or {root: output}

    def fold(path: Path) -> str:
        return str(path.resolve()).casefold()

    controls = {path: place / _folder_name(path.stem) for path, place in places.items()}
    demand = collections.Counter(map(fold, controls.values()))
    taken = {fold(path) for path in places} | {fold(path.parent) for path in places}
    plan = {}
    for path, wish in controls.items():
        choices = itertools.chain(
            [wish] if demand[fold(wish)] == 1 else [],
            [places[path] / _folder_name(path.name)],
            (places[path] / f"{path.name} ({number})" for number in itertools.count(2)),
        )
        free = (c for c in choices if fold(c) not in taken and not c.is_file())
        folder = next(c for c in free if _song_of(c) in ("", path.name))  # `a.mp3` spares `a.wav`.
        taken.add(fold(folder))
        plan[path] = folder
    return plan


def origin(song: decode.AudioFile) -> str:
    """Returns what the stems of this file are recorded to be made from."""
    return f"{_STEMS_OF}{song.path.name}/{song.identity().hex()}"


def _song_of(folder: Path) -> str:
    """Returns the name of the file whose stems were written to this folder, or ""."""
    return outputs.origin_of(folder).partition(_STEMS_OF)[2].partition("/")[0]


def _scan(root: Path, output: Path) -> list[Path]:
    """Returns the audio files under `root`, without the results of earlier runs."""
    inside, results = root.resolve(), output.resolve()
    found, ours = [], 0
    for folder, paths in files.walk(root):
        if folder.resolve().is_relative_to(results) and not inside.is_relative_to(results):
            continue
        beside_song = (folder.parent / _song_of(folder)).is_file()
        for path in paths:
            if folder != root and (beside_song or inside == results) and outputs.is_ours(path):
                ours += 1
            elif decode.is_audio(path) and not path.is_fifo():
                found.append(path)
            elif path.is_fifo() or _decodes(path):
                print(f"{path}: left out; to separate it, name it in --input")
    if ours:
        print(f"{root}: left out {ours} files that earlier runs wrote")
    return found


def _decodes(path: Path) -> bool:
    try:
        return next(decode.probe(path).blocks(), None) is not None
    except MsdmError:
        return False


def _folder_name(name: str) -> str:
    """Windows drops trailing dots and spaces, and everywhere `..` is taken."""
    trimmed = name.rstrip(". ")
    return (trimmed if os.name == "nt" else name) if trimmed else "unnamed"
