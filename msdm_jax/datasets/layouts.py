"""Recognise a dataset as it was downloaded, and assign its tracks to splits."""

import collections
import dataclasses
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Generic, Self, TypeVar

from msdm_jax.audio import decode
from msdm_jax.datasets import groups, releases
from msdm_jax.datasets.folders import Song, Sorting, Tree, check_twins, streams
from msdm_jax.datasets.splits import distinct, folder_splits, is_split
from msdm_jax.datasets.stems import Stream
from msdm_jax.datasets.tracks import SPLITS, Recording, Track, held_out
from msdm_jax.errors import MsdmError
from msdm_jax.storage import files

_MP4 = ".stem.mp4"
_MP4_STREAMS = {"drums": 1, "bass": 2, "other": 3, "vocals": 4}
_MUSDB_VALIDATION = {  # the customary 14 songs, as in the musdb package
    "ANiMAL - Rockshow",
    "Actions - One Minute Smile",
    "Alexander Ross - Goodbye Bolero",
    "Clara Berry And Wooldog - Waltz For My Victims",
    "Fergessen - Nos Palpitants",
    "James May - On The Line",
    "Johnny Lokke - Promises & Lies",
    "Leaf - Summerghost",
    "Meaxic - Take A Step",
    "Patrick Talbot - A Reason To Leave",
    "Skelpolu - Human Mistakes",
    "Traffic Experiment - Sirens",
    "Triviul - Angelsaint",
    "Young Griffo - Pennies",
}
SLAKH = "Slakh"
T = TypeVar("T", bound=Track, covariant=True)


@dataclasses.dataclass
class Collection(Generic[T]):
    """The tracks under a folder, and a line for each thing passed over."""

    layout: str
    tracks: Sequence[T]
    skipped: list[str]
    notes: Sequence[str] = ()  # how files that are not simply named after a stem were read
    drawn: bool = False  # whether it named no validation songs, so that some were drawn

    def or_fail(self, root: Path, stems: Sequence[str]) -> Self:
        if not self.tracks:
            hint = self.skipped[0] if self.skipped else "data/README.md lists the layouts"
            raise MsdmError(f"{root}: no tracks with any of {', '.join(stems)} ({hint})")
        return self


def find_recordings(
    root: Path, stems: Sequence[str], scheme: str = "leak-free", grouped: bool = False
) -> Collection[Recording]:
    """Returns every track under `root` that has any of `stems`, split by `scheme`.

    With `grouped`, audio that is named after a group of the stems counts too.
    """
    if not root.is_dir():
        raise MsdmError(f"{root}: no such folder")
    root = root.absolute()
    found = []
    tree = dict(files.walk(root, aliases=True))
    names = [*stems, *(_group_names(tree, stems) if grouped else ())]
    sorting = Sorting(root, names)
    skipped = sorting.skipped
    for track in _scan(tree, sorting):
        if set(track.streams) & set(names):
            _drop_overlaps(track, stems, skipped)
            found.append(track)
        else:
            skipped.append(f"{track.folder}: has none of {', '.join(stems)}")
    found = _assign_splits(found, root, scheme, skipped)
    if drawn := not any(track.split == "validation" for track in found):
        songs = held_out([track.song for track in found if track.split == "train"])
        for track in found:
            if track.split == "train" and track.song in songs:
                track.split = "validation"
    uses = collections.Counter(track.name for track in found)
    for track in found:
        if uses[track.name] > 1 and track.folder != root:
            track.name = track.folder.relative_to(root).as_posix()
    layout = " and ".join(sorted({track.layout for track in found}))
    return Collection(layout, found, skipped, sorting.notes, drawn)


def _group_names(tree: Tree, stems: Sequence[str]) -> list[str]:
    """Returns the names like `no_vocals` that files or folders have, each in one spelling."""
    names = {path.stem for paths in tree.values() for path in paths} | {f.name for f in tree}
    names = {name.strip().lower() for name in names} - {stem.lower() for stem in stems}
    return sorted(name for name in names if groups.members(name, stems))


def _drop_overlaps(track: Recording, stems: Sequence[str], skipped: list[str]) -> None:
    """A group gives way to its own stems, and to a smaller group."""
    taken: set[str] = set()
    for name in sorted(track.streams, key=lambda name: len(groups.members(name, stems))):
        if repeated := taken & set(groups.members(name, stems)):
            path = track.streams.pop(name)[0].path
            skipped.append(f"{path}: another file holds its {' and '.join(sorted(repeated))}")
        else:
            taken.update(groups.members(name, stems))


def _scan(tree: Tree, sorting: Sorting) -> Iterator[Recording]:
    """Yields the tracks of each folder, by the first layout that fits it."""
    by_stem: dict[Path, Song] = {}
    children: dict[Path, dict[Path, list[Path]]] = collections.defaultdict(dict)
    for folder, paths in tree.items():
        children[folder.parent][folder] = paths
    claimed: set[Path] = set()
    for folder, paths in tree.items():
        if folder in claimed:
            continue
        sorting.rules(folder)  # A fault in them stops everything, and not only this folder.
        audio = [path for path in paths if decode.is_audio(path)]
        lost = [path for path in paths if path not in audio and not path.exists()]
        sorting.skipped += [f"{path}: a link that leads nowhere" for path in lost]
        metadata, exact = folder / "metadata.yaml", any(sorting.exact(p.stem) for p in audio)
        try:
            if metadata in paths and not exact:
                claimed.add(folder / "stems")
                audio = [path for path in tree.get(folder / "stems", []) if decode.is_audio(path)]
                song, midi = releases.read_slakh(metadata, audio, sorting.skipped)
                yield _track(SLAKH, folder, streams(song), midi)
                continue
            if medley := [c for c in children[folder] if releases.medley_stems(c, sorting.stems)]:
                claimed |= set(children[folder])  # Its other folder holds the same, unmixed.
                song = sorting.songs(sorting.names(tree[medley[0]])).get("", {})
                yield _track("MedleyDB", folder, streams(song))
                continue
            for path in [path for path in audio if path.name.lower().endswith(_MP4)]:
                audio.remove(path)
                own = {stem: [Stream(path, number)] for stem, number in _MP4_STREAMS.items()}
                yield _track("MUSDB18", folder / path.name[: -len(_MP4)], own)
            names = sorting.names(audio)
            owners = [_stem_folder(path, sorting.root, sorting.stems) for path in audio]
            if owners and owners[0] and not exact:
                # A stem's folder decides, unless it is a song with such a name.
                others = {name.stem for name in names.values() if name} - {owners[0][0]}
                if len(others) < 2 or not all(names.values()):
                    for path, (stem, place) in zip(audio, filter(None, owners), strict=True):
                        by_stem.setdefault(place, {}).setdefault(stem, []).append(path)
                    continue
            songs, layout = sorting.songs(names), "stem folders"
            expected = folder != sorting.root and not is_split(folder.name)
            if not songs and (song := sorting.song_in_folders(children[folder], expected)):
                claimed |= {child for child in children[folder] if sorting.folder_stem(child)}
                songs, layout = {"": song}, "SONG/STEM folders"
            for title, song in songs.items():
                yield _track(layout, folder / title, streams(song))
        except MsdmError as error:
            sorting.skipped.append(str(error))
    for place, song in sorted(by_stem.items()):
        try:
            for stem, paths in song.items():
                check_twins(paths, stem)
            yield _track("one folder a stem", place, streams(song))
        except MsdmError as error:
            sorting.skipped.append(str(error))


def _track(layout: str, place: Path, audio: dict[str, list[Stream]], song: str = "") -> Recording:
    return Recording(place.name, "train", audio, place, layout, song or place.name)


def _stem_folder(path: Path, root: Path, stems: Sequence[str]) -> tuple[str, Path] | None:
    """Returns the stem and the place `train/Track1` of `bass_22050/train/Track1.wav`."""
    parts = (root.name, *path.relative_to(root).with_suffix("").parts)
    for depth, part in reversed(list(enumerate(parts[:-1]))):
        for stem in stems:
            if re.fullmatch(rf"{re.escape(stem)}(_\d+)?", part, re.IGNORECASE):
                return stem, root.joinpath(*parts[1:depth], *parts[depth + 1 :])
    return None


def _files(track: Recording) -> frozenset[str]:
    """Returns the same for two tracks that are links to one."""
    return frozenset(os.path.realpath(s.path) for own in track.streams.values() for s in own)


def _assign_splits(
    found: list[Recording], root: Path, scheme: str, skipped: list[str]
) -> list[Recording]:
    named = folder_splits([track.folder for track in found], root)
    places = distinct({track.folder: _files(track) for track in found}, named, skipped)
    found = [track for track in found if track.folder in places]
    slakh = {track.folder for track in found if track.layout == SLAKH}
    for track in found:
        track.split = named.get(track.folder, "train")
        number = releases.track_number(track.folder.name)
        if number is not None:
            slakh.add(track.folder)
        if number is not None and track.layout != SLAKH:  # The authors' copy has no metadata.
            track.song = f"Track{releases.first_twin(number):05d}"
        if scheme == "paper" and track.layout == SLAKH and number is not None:
            track.split = releases.paper_split(number)
        elif track.split == "train" and track.song in _MUSDB_VALIDATION:
            track.split = "validation"

    # Slakh renders some songs twice. Such a song stays only in the most held-out of its splits.
    home = {t.song: split for split in SPLITS for t in found if t.split == split}
    kept = []
    for track in found:
        if track.split == "omitted":
            skipped.append(f"{track.folder}: omitted by Slakh Redux as a duplicate")
        elif scheme == "leak-free" and track.folder in slakh and home[track.song] != track.split:
            skipped.append(f"{track.folder}: its song is also in another split")
        else:
            kept.append(track)
    return kept
