"""Which folder each input file's stems go to, so that nothing overwrites anything else."""

import collections
import itertools
import os
from collections.abc import Sequence
from pathlib import Path

from msdm_jax import files
from msdm_jax.audio import decode, encode


def plan_outputs(inputs: Sequence[Path], output: Path) -> dict[Path, Path]:
    """Each file with a folder of its own. Subfolders of an input folder are mirrored."""
    places: dict[Path, Path] = {}
    results = output.resolve()
    for root in inputs:
        found = {
            path: output / folder.relative_to(root)
            for folder, paths in files.walk(root)
            if root.resolve().is_relative_to(results)
            or not folder.resolve().is_relative_to(results)
            for path in paths
            if decode.is_audio(path)
        }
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


def _is_free(folder: Path, source: Path) -> bool:
    """A rerun replaces its own stems, but `a.mp3` does not replace those of `a.wav`."""
    if not os.path.lexists(folder):
        return True
    return folder.is_dir() and set(map(encode.read_tag, folder.iterdir())) <= {"", origin(source)}


def _folder_name(name: str) -> str:
    """Windows drops trailing dots and spaces, and everywhere `..` is taken."""
    trimmed = name.rstrip(". ")
    return (trimmed if os.name == "nt" else name) if trimmed else "unnamed"
