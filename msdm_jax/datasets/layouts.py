"""Recognise a dataset as it was downloaded, and assign its tracks to splits."""

import collections
import dataclasses
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Generic, Self, TypeVar

from msdm_jax import files
from msdm_jax.audio import decode
from msdm_jax.datasets import groups, slakh
from msdm_jax.datasets.splits import folder_splits
from msdm_jax.datasets.tracks import SPLITS, Recording, Stream, Track, held_out
from msdm_jax.errors import MsdmError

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
Tree = dict[Path, list[Path]]  # each folder's files
T = TypeVar("T", bound=Track, covariant=True)


@dataclasses.dataclass
class Collection(Generic[T]):
    """The tracks under a folder, and a line for each thing passed over."""

    layout: str
    tracks: Sequence[T]
    skipped: list[str]

    def or_fail(self, root: Path, stems: Sequence[str]) -> Self:
        if not self.tracks:
            hint = self.skipped[0] if self.skipped else "data/README.md lists the layouts"
            raise MsdmError(f"{root}: no tracks with any of {', '.join(stems)} ({hint})")
        return self


@dataclasses.dataclass
class _Found:
    layout: str
    place: Path
    streams: dict[str, list[Stream]]
    song: str
    split: str = "train"


def find_recordings(
    root: Path, stems: Sequence[str], scheme: str = "leak-free", grouped: bool = False
) -> Collection[Recording]:
    """Every track under `root` that has any of `stems`, split by `scheme`.

    With `grouped`, audio that is named after a group of the stems counts too.
    """
    if not root.is_dir():
        raise MsdmError(f"{root}: no such folder")
    root = root.absolute()
    skipped: list[str] = []
    found = []
    tree = dict(files.walk(root))
    names = [*stems, *(_group_names(tree, stems) if grouped else ())]
    for track in _scan(root, tree, names, skipped):
        if set(track.streams) & set(names):
            _drop_overlaps(track, stems, skipped)
            found.append(track)
        else:
            skipped.append(f"{track.place}: has none of {', '.join(stems)}")
    found = _assign_splits(found, root, scheme, skipped)
    uses = collections.Counter(track.place.name for track in found)
    tracks = []
    for track in found:
        unique = uses[track.place.name] == 1 or track.place == root
        name = track.place.name if unique else track.place.relative_to(root).as_posix()
        tracks.append(Recording(name, track.split, track.streams, track.place))
    return Collection(" and ".join(sorted({track.layout for track in found})), tracks, skipped)


def stem_files(paths: Sequence[Path], stems: Sequence[str]) -> dict[str, Path]:
    """Those of `paths` that are audio files named after a stem, in any letter case."""
    names = {stem.lower(): stem for stem in stems}
    found: dict[str, Path] = {}
    for path in paths:
        if (stem := names.get(path.stem.strip().lower())) and decode.is_audio(path):
            if stem in found:
                raise MsdmError(f"{path}: {found[stem].name} holds the {stem} too; keep only one")
            found[stem] = path
    return found


def _group_names(tree: Tree, stems: Sequence[str]) -> list[str]:
    """Names like `no_vocals` that files or folders have, each in one spelling."""
    names = {path.stem for paths in tree.values() for path in paths} | {f.name for f in tree}
    names = {name.strip().lower() for name in names} - {stem.lower() for stem in stems}
    return sorted(name for name in names if groups.members(name, stems))


def _drop_overlaps(track: _Found, stems: Sequence[str], skipped: list[str]) -> None:
    """A group gives way to its own stems, and to a smaller group."""
    taken: set[str] = set()
    for name in sorted(track.streams, key=lambda name: len(groups.members(name, stems))):
        if repeated := taken & set(groups.members(name, stems)):
            path = track.streams.pop(name)[0].path
            skipped.append(f"{path}: another file holds its {' and '.join(sorted(repeated))}")
        else:
            taken.update(groups.members(name, stems))


def _scan(root: Path, tree: Tree, stems: Sequence[str], skipped: list[str]) -> Iterator[_Found]:
    by_stem: dict[Path, dict[str, list[Stream]]] = {}
    claimed = set()
    for folder, paths in tree.items():
        audio = [path for path in paths if decode.is_audio(path)]
        metadata = folder / "metadata.yaml"
        try:
            if folder in claimed:
                continue
            if named := stem_files(audio, stems):
                streams = {stem: [Stream(path)] for stem, path in named.items()}
                yield _Found("stem folders", folder, streams, folder.name)
                unused = set(audio) - set(named.values())
                audio = sorted(p for p in unused if p.stem.lower() not in ("mix", "mixture"))
            elif metadata in paths:
                claimed.add(folder / "stems")
                audio = [path for path in tree.get(folder / "stems", []) if decode.is_audio(path)]
                yield _Found(SLAKH, folder, *slakh.read_track(metadata, audio, skipped))
                continue
        except MsdmError as error:
            skipped.append(str(error))
            continue
        for path in audio:
            if path.name.lower().endswith(".stem.mp4"):
                name = path.name[: -len(".stem.mp4")]
                streams = {stem: [Stream(path, number)] for stem, number in _MP4_STREAMS.items()}
                yield _Found("MUSDB18", folder / name, streams, name)
            elif not named and (owner := _stem_folder(path, root, stems)):
                by_stem.setdefault(owner[1], {}).setdefault(owner[0], []).append(Stream(path))
            else:
                skipped.append(f"{path}: not named after a stem ({', '.join(stems)})")
    for place, streams in sorted(by_stem.items()):
        yield _Found("one folder a stem", place, streams, place.name)


def _stem_folder(path: Path, root: Path, stems: Sequence[str]) -> tuple[str, Path] | None:
    """For `bass_22050/train/Track1.wav`: the stem, and the track's place `train/Track1`."""
    parts = (root.name, *path.relative_to(root).with_suffix("").parts)
    for depth, part in reversed(list(enumerate(parts[:-1]))):
        for stem in stems:
            if re.fullmatch(rf"{re.escape(stem)}(_\d+)?", part, re.IGNORECASE):
                return stem, root.joinpath(*parts[1:depth], *parts[depth + 1 :])
    return None


def _assign_splits(
    found: list[_Found], root: Path, scheme: str, skipped: list[str]
) -> list[_Found]:
    named = folder_splits([track.place for track in found], root)
    for track in found:
        track.split = named.get(track.place, "train")
        number = slakh.track_number(track.place.name)
        if scheme == "paper" and track.layout == SLAKH and number is not None:
            track.split = slakh.paper_split(number)
        elif track.split == "train" and track.song in _MUSDB_VALIDATION:
            track.split = "validation"

    # Slakh renders some songs twice. Such a song stays only in the most held-out of its splits.
    home = {t.song: split for split in SPLITS for t in found if t.split == split}
    kept = []
    for track in found:
        if track.split == "omitted":
            skipped.append(f"{track.place}: omitted by Slakh Redux as a duplicate")
        elif scheme == "leak-free" and track.layout == SLAKH and home[track.song] != track.split:
            skipped.append(f"{track.place}: its song is also in another split")
        else:
            kept.append(track)

    if not any(track.split == "validation" for track in kept):
        songs = held_out([track.song for track in kept if track.split == "train"])
        for track in kept:
            if track.split == "train" and track.song in songs:
                track.split = "validation"
    return kept
