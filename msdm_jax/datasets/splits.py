"""Assigning tracks to splits, by the folders that they lie in and by each dataset's custom."""

import collections
import os
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path

from msdm_jax.datasets import releases
from msdm_jax.datasets.tracks import SPLITS, Recording, held_out

_SPLIT_OF_FOLDER = {
    "train": "train",
    "training": "train",
    "validation": "validation",
    "valid": "validation",
    "val": "validation",
    "test": "test",
    "testing": "test",
    "omitted": "omitted",
}


def is_split(name: str) -> bool:
    """Returns whether a folder's name is that of a split."""
    return name.lower() in _SPLIT_OF_FOLDER


def folder_splits(places: Sequence[Path], root: Path) -> dict[Path, str]:
    """Returns the split of each place that lies in a split's folder, at or under `root`.

    A song or a band may be called Test too. So of several such folders, the nearest that stands
    beside another split decides, or else the outermost. A track's own name counts only where all
    its neighbours are splits.
    """
    paths = {place: (root.name, *place.relative_to(root).parts) for place in places}
    # The splits that each folder's children are named after. None stands for any other name.
    child_splits = collections.defaultdict(set)
    for parts in paths.values():
        for depth, part in enumerate(parts):
            child_splits[parts[:depth]].add(_SPLIT_OF_FOLDER.get(part.lower()))
    splits = {}
    for place, parts in paths.items():
        track_depth = len(parts) - 1
        depths = [*range(1, track_depth), 0]  # The root's own name comes last.
        named = [depth for depth in depths if is_split(parts[depth])]
        named_below_root = any(depth > 0 for depth in named)
        if not named_below_root and None not in child_splits[parts[:-1]]:
            named = [track_depth]
        if not named:
            continue
        beside_another = [depth for depth in named if len(child_splits[parts[:depth]] - {None}) > 1]
        deciding = max(beside_another, default=named[0])
        splits[place] = _SPLIT_OF_FOLDER[parts[deciding].lower()]
    return splits


def distinct(
    contents: Mapping[Path, Hashable], splits: Mapping[Path, str], skipped: list[str]
) -> set[Path]:
    """Returns one place for each content: the one in the most held-out of `splits`.

    The others get a line in `skipped`, unless they only store what the splits link to.
    """
    ranks = ("test", "validation", "train", "omitted", None)
    kept: dict[Hashable, Path] = {}
    for place in sorted(contents, key=lambda place: ranks.index(splits.get(place))):
        first = kept.setdefault(contents[place], place)
        if first != place and (place in splits or first not in splits):
            skipped.append(f"{place}: the same song is kept as {first}")
    return set(kept.values())


def named_splits(tracks: Sequence[Recording], root: Path, scheme: str) -> dict[Path, str]:
    """Returns the split of each track's folder, wherever the dataset itself names one."""
    named = folder_splits([track.folder for track in tracks], root)
    for track in tracks:
        number = releases.track_number(track.folder.name)
        if scheme == "paper" and track.layout == releases.SLAKH and number is not None:
            named[track.folder] = releases.paper_split(number)
    return named


def is_divided(named: Mapping[Path, str], root: Path) -> bool:
    """Returns whether `root` holds splits. A folder that is itself one split holds none."""
    own_split = _SPLIT_OF_FOLDER.get(root.name.lower())
    return any(split not in (own_split, "omitted") for split in named.values())


def assign(
    tracks: Sequence[Recording], named: Mapping[Path, str], scheme: str, skipped: list[str]
) -> list[Recording]:
    """Sets each track's split, and returns the tracks that are no duplicates."""
    contents = {track.folder: _real_paths(track) for track in tracks}
    places = distinct(contents, named, skipped)
    tracks = [track for track in tracks if track.folder in places]
    for track in tracks:
        track.split = named.get(track.folder, "train")
        if track.split == "train" and track.song in releases.MUSDB_VALIDATION:
            track.split = "validation"

    # Slakh renders some songs twice. Such a song stays only in the most held-out of its splits.
    split_by_song = {}
    for split in SPLITS:
        split_by_song.update({track.song: split for track in tracks if track.split == split})
    kept = []
    for track in tracks:
        must_not_leak = scheme == "leak-free" and _is_slakh(track)
        if track.split == "omitted":
            skipped.append(f"{track.folder}: omitted by Slakh Redux as a duplicate")
        elif must_not_leak and split_by_song[track.song] != track.split:
            skipped.append(f"{track.folder}: its song is also in another split")
        else:
            kept.append(track)
    return kept


def draw_validation(tracks: Sequence[Recording]) -> None:
    """Moves a few songs, with all their tracks, from training to validation."""
    training = [track for track in tracks if track.split == "train"]
    songs = held_out([track.song for track in training])
    for track in training:
        if track.song in songs:
            track.split = "validation"


def _is_slakh(track: Recording) -> bool:
    """Returns whether a track has Slakh's metadata or one of its names."""
    return track.layout == releases.SLAKH or releases.track_number(track.folder.name) is not None


def _real_paths(track: Recording) -> frozenset[str]:
    """Returns a track's files with their links resolved, so that links to one track are equal."""
    return frozenset(os.path.realpath(path) for path in track.paths)
