"""Reading a track's split from the folders that it lies in."""

import collections
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path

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
