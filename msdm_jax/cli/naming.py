"""Which files to separate, and a folder for each that no other file's stems have."""

import collections
import itertools
import os
from collections.abc import Sequence
from pathlib import Path

from msdm_jax import files, outputs
from msdm_jax.audio import decode, encode
from msdm_jax.errors import MsdmError


def plan_outputs(inputs: Sequence[Path], output: Path) -> dict[Path, Path]:
    """Each file with a folder of its own. Subfolders of an input folder are mirrored."""
    places: dict[Path, Path] = {}
    for root in inputs:
        found = {path: output / path.parent.relative_to(root) for path in _scan(root, output)}
        places |= found or {root: output}

    def fold(path: Path) -> str:
        return str(path.resolve()).casefold()

    wishes = {path: place / _folder_name(path.stem) for path, place in places.items()}
    demand = collections.Counter(map(fold, wishes.values()))
    taken = {fold(path) for path in places} | {fold(path.parent) for path in places}
    plan = {}
    for path, wish in wishes.items():
        choices = itertools.chain(
            [wish] if demand[fold(wish)] == 1 else [],
            [places[path] / _folder_name(path.name)],
            (places[path] / f"{path.name} ({number})" for number in itertools.count(2)),
        )
        folder = next(c for c in choices if fold(c) not in taken and _is_free(c, path))
        taken.add(fold(folder))
        plan[path] = folder
    return plan


def note(source: Path) -> str:
    """Returns the note that stems of this file carry in their title."""
    return f"from {source.name!a}"


def _scan(root: Path, output: Path) -> list[Path]:
    """Returns the audio files under `root`, without the results of earlier runs."""
    inside, results = root.resolve(), output.resolve()
    paths = [
        path
        for folder, paths in files.walk(root)
        if inside.is_relative_to(results) or not folder.resolve().is_relative_to(results)
        for path in paths
    ]
    songs = {(path.parent, note(path)) for path in paths}

    def is_result(path: Path) -> bool:
        """Stems beside their song, or any result of ours if new ones are to go among them."""
        tag = encode.read_tag(path)
        if inside == results:
            return bool(tag) or outputs.is_ours(path)
        return (path.parent.parent, tag) in songs

    found = []
    for path in paths:
        if path.is_fifo() or (not decode.is_audio(path) and path.is_file() and _decodes(path)):
            print(f"{path}: left out; to separate it, name it in --input")
        elif decode.is_audio(path):
            found.append(path)
    songs_only = [path for path in found if path.parent == root or not is_result(path)]
    if ours := len(found) - len(songs_only):
        print(f"{root}: left out {ours} files that earlier runs wrote")
    return songs_only


def _decodes(path: Path) -> bool:
    try:
        return next(decode.probe(path).blocks(), None) is not None
    except MsdmError:
        return False


def _is_free(folder: Path, source: Path) -> bool:
    """`a.mp3` leaves the folder `a` to the stems of `a.wav`."""
    notes = set(map(encode.read_tag, folder.glob("*")))
    return not folder.is_file() and notes <= {"", encode.GIVEN, note(source)}


def _folder_name(name: str) -> str:
    """Windows drops trailing dots and spaces, and everywhere `..` is taken."""
    trimmed = name.rstrip(". ")
    return (trimmed if os.name == "nt" else name) if trimmed else "unnamed"
