"""Which split a track's place on disk puts it in."""

import collections
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path

_FOLDERS = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("validation", "valid", "val"), "validation"),
    **dict.fromkeys(("test", "testing"), "test"),
    "omitted": "omitted",
}


def is_split(name: str) -> bool:
    return name.lower() in _FOLDERS


def folder_splits(places: Sequence[Path], root: Path) -> dict[Path, str]:
    """Returns the split of each place that lies in a split's folder, at or under `root`.

    A song or a band may be called Test too. So of several such folders, the nearest that stands
    beside another split decides, or else the outermost. A track's own name counts only where all
    its neighbours are splits.
    """
    paths = {place: (root.name, *place.relative_to(root).parts) for place in places}
    beside = collections.defaultdict(set)
    for parts in paths.values():
        for depth, part in enumerate(parts):
            beside[parts[:depth]].add(_FOLDERS.get(part.lower()))
    splits = {}
    for place, parts in paths.items():
        depths = [*range(1, len(parts) - 1), 0]
        named = [depth for depth in depths if parts[depth].lower() in _FOLDERS]
        if not any(named) and None not in beside[parts[:-1]]:
            named = [len(parts) - 1]
        paired = [depth for depth in named if len(beside[parts[:depth]] - {None}) > 1]
        if named:
            splits[place] = _FOLDERS[parts[max(paired, default=named[0])].lower()]
    return splits


def distinct(
    contents: Mapping[Path, Hashable], splits: Mapping[Path, str], skipped: list[str]
) -> set[Path]:
    """Of places with the same content, returns the one in the most held-out of `splits`.

    The others are named, unless they only store what the splits link to.
    """
    ranks = ("test", "validation", "train", "omitted", None)
    kept: dict[Hashable, Path] = {}
    for place in sorted(contents, key=lambda place: ranks.index(splits.get(place))):
        first = kept.setdefault(contents[place], place)
        if first != place and (place in splits or first not in splits):
            skipped.append(f"{place}: the same song is kept as {first}")
    return set(kept.values())
