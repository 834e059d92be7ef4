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


def origin(source: Path) -> str:
    """The tag for stems made from this file."""
    return f"from {source.name!a}"


def _scan(root: Path, output: Path) -> list[Path]:
    """The audio files under `root`, without the results of earlier runs."""
    inside, results = root.resolve(), output.resolve()
    paths = [
        path
        for folder, paths in files.walk(root)
        if inside.is_relative_to(results) or not folder.resolve().is_relative_to(results)
        for path in paths
    ]
    songs = {(path.parent, origin(path)) for path in paths}

    def is_result(path: Path) -> bool:
        """Stems beside their song, or any result of ours if new ones are to go among them."""
        tag = encode.read_tag(path)
        if inside == results:
            return bool(tag) or outputs.is_ours(path)
        return (path.parent.parent, tag) in songs

    found, ours = [], 0
    for path in paths:
        if not decode.is_audio(path):
            if path.is_file() and _decodes(path):
                print(f"{path}: left out for its extension; to separate it, name it in --input")
        elif path.exists() and not path.is_file():
            print(f"{path}: left out, since it is a pipe; to read it, name it in --input")
        elif path.parent != root and is_result(path):
            ours += 1
        else:
            found.append(path)
    if ours:
        print(f"{root}: left out {ours} files that earlier runs wrote")
    return found


def _decodes(path: Path) -> bool:
    try:
        return next(decode.probe(path).blocks(), None) is not None
    except MsdmError:
        return False


def _is_free(folder: Path, source: Path) -> bool:
    """`a.mp3` leaves the folder `a` to the stems of `a.wav`."""
    if not os.path.lexists(folder):
        return True
    welcome = {"", encode.GIVEN, origin(source)}
    return folder.is_dir() and set(map(encode.read_tag, folder.iterdir())) <= welcome


def _folder_name(name: str) -> str:
    """Windows drops trailing dots and spaces, and everywhere `..` is taken."""
    trimmed = name.rstrip(". ")
    return (trimmed if os.name == "nt" else name) if trimmed else "unnamed"
