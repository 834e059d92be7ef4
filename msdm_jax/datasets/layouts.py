"""Recognising a dataset as it was downloaded, and finding its tracks."""

import collections
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from msdm_jax.audio import decode
from msdm_jax.datasets import groups, releases, splits
from msdm_jax.datasets.names import Name
from msdm_jax.datasets.sorting import Song, Sorting, Tree, check_one_format, streams
from msdm_jax.datasets.stems import Stream
from msdm_jax.datasets.tracks import Collection, Recording, Unreadable
from msdm_jax.errors import MsdmError
from msdm_jax.storage import files

_MP4 = ".stem.mp4"
_MP4_STREAMS = {"drums": 1, "bass": 2, "other": 3, "vocals": 4}


def find_recordings(
    root: Path, stems: Sequence[str], scheme: str = "leak-free", grouped: bool = False
) -> Collection[Recording]:
    """Returns every track under `root` that has any of `stems`, split by `scheme`.

    With `grouped`, audio that is named after a group of the stems counts too.
    """
    if not root.is_dir():
        raise MsdmError(f"{root}: no such folder")
    root = root.absolute()
    tree = dict(files.walk(root, aliases=True))
    names = list(stems)
    if grouped:
        names += _group_names(tree, stems)
    sorting = Sorting(root, names)
    skipped = sorting.skipped
    found = []
    for track in _Scanner(tree, sorting).tracks():
        if set(track.streams) & set(names):
            _drop_overlaps(track, stems, skipped)
            found.append(track)
        else:
            skipped.append(f"{track.folder}: has none of {', '.join(stems)}")
    named = splits.named_splits(found, root, scheme)
    divided = splits.is_divided(named, root)
    found = splits.assign(found, named, scheme, skipped)
    drawn = not any(track.split == "validation" for track in found)
    if drawn:
        splits.draw_validation(found)
    _make_names_unique(found, root)
    layout = " and ".join(sorted({track.layout for track in found}))
    return Collection(layout, found, skipped, sorting.notes, drawn, divided)


class _StemFile(NamedTuple):
    """What the path `bass_22050/train/Track1.wav` says: `bass`, and the place `train/Track1`."""

    stem: str
    place: Path


class _Scanner:
    """Finds the tracks in a tree of folders. The first layout that fits a folder decides."""

    def __init__(self, tree: Tree, sorting: Sorting) -> None:
        self._tree = tree
        self._sorting = sorting
        self._children: dict[Path, dict[Path, list[Path]]] = collections.defaultdict(dict)
        for folder, paths in tree.items():
            self._children[folder.parent][folder] = paths
        self._claimed: set[Path] = set()  # folders that are part of a track that was found
        self._scattered: dict[Path, Song] = {}  # tracks laid out as STEM/TRACK.wav, by place

    def tracks(self) -> Iterator[Recording]:
        """Yields every track. One that cannot be read gets a line among the skipped."""
        skipped = self._sorting.skipped
        for folder, paths in self._tree.items():
            if folder in self._claimed:
                continue
            self._sorting.rules(folder)  # A fault in them stops everything, not only this folder.
            for path in paths:
                if not decode.is_audio(path) and not path.exists():
                    skipped.append(Unreadable(f"{path}: a link that leads nowhere"))
            try:
                yield from self._folder_tracks(folder)
            except MsdmError as error:
                skipped.append(Unreadable(error))
        for place, song in sorted(self._scattered.items()):
            try:
                for stem, paths in song.items():
                    check_one_format(paths, stem)
                yield _recording("one folder a stem", place, streams(song))
            except MsdmError as error:
                skipped.append(Unreadable(error))

    def _folder_tracks(self, folder: Path) -> Iterator[Recording]:
        """Yields one folder's tracks. Each layout has its branch here."""
        sorting = self._sorting
        audio = self._audio_in(folder)
        has_exact_stem = any(sorting.exact(path.stem) for path in audio)

        metadata = folder / "metadata.yaml"
        if metadata in self._tree[folder] and not has_exact_stem:
            yield self._slakh_track(metadata)
            return

        children = self._children[folder]
        medley = [child for child in children if releases.medley_stems(child, sorting.stems)]
        if medley:
            yield self._medley_track(medley[0])
            return

        stem_mp4s = [path for path in audio if path.name.lower().endswith(_MP4)]
        for path in stem_mp4s:
            yield _musdb_track(path)
        audio = [path for path in audio if path not in stem_mp4s]

        names = sorting.names(audio)
        if not has_exact_stem and self._collect_scattered(audio, names):
            return

        songs = sorting.songs(names)
        for title, song in songs.items():
            yield _recording("stem folders", folder / title, streams(song))
        if songs:
            return

        expected = folder != sorting.root and not splits.is_split(folder.name)
        song = sorting.song_in_folders(children, expected)
        if song:
            self._claimed |= {child for child in children if sorting.folder_stem(child)}
            yield _recording("SONG/STEM folders", folder, streams(song))

    def _audio_in(self, folder: Path) -> list[Path]:
        return [path for path in self._tree.get(folder, []) if decode.is_audio(path)]

    def _slakh_track(self, metadata: Path) -> Recording:
        stems_folder = metadata.parent / "stems"
        self._claimed.add(stems_folder)
        audio = self._audio_in(stems_folder)
        song, midi_id = releases.read_slakh(metadata, audio, self._sorting.skipped)
        return _recording(releases.SLAKH, metadata.parent, streams(song), midi_id)

    def _medley_track(self, stems_folder: Path) -> Recording:
        folder = stems_folder.parent
        self._claimed |= set(self._children[folder])  # Its other folder holds the same, unmixed.
        names = self._sorting.names(self._tree[stems_folder])
        song = self._sorting.songs(names).get("", {})
        return _recording("MedleyDB", folder, streams(song))

    def _collect_scattered(self, audio: Sequence[Path], names: dict[Path, Name | None]) -> bool:
        """Keeps a folder's files for later if they lie under a stem's folder, and says if so."""
        sorting = self._sorting
        parsed = [_parse_stem_path(path, sorting.root, sorting.stems) for path in audio]
        stem_files = [file for file in parsed if file]
        if not stem_files:
            return False
        # A stem's folder decides, unless it is a song with such a name.
        other_stems = {name.stem for name in names.values() if name} - {stem_files[0].stem}
        if len(other_stems) >= 2 and all(names.values()):
            return False
        for path, file in zip(audio, stem_files, strict=True):
            song = self._scattered.setdefault(file.place, {})
            song.setdefault(file.stem, []).append(path)
        return True


def _recording(
    layout: str, place: Path, audio: dict[str, list[Stream]], song: str = ""
) -> Recording:
    """Returns a track that is named after its place. Its true split is assigned later."""
    return Recording(
        name=place.name,
        split="train",
        streams=audio,
        folder=place,
        layout=layout,
        song=song or releases.song_of(place.name),  # The authors' copy of Slakh has no metadata.
    )


def _musdb_track(path: Path) -> Recording:
    """Returns the track in a `.stem.mp4` file, which has a stream for each stem."""
    audio = {stem: [Stream(path, number)] for stem, number in _MP4_STREAMS.items()}
    title = path.name[: -len(_MP4)]
    return _recording("MUSDB18", path.parent / title, audio)


def _parse_stem_path(path: Path, root: Path, stems: Sequence[str]) -> _StemFile | None:
    """Finds the nearest folder above a file that is named like `bass` or `bass_22050`."""
    parts = (root.name, *path.relative_to(root).with_suffix("").parts)
    for depth, part in reversed(list(enumerate(parts[:-1]))):
        for stem in stems:
            if re.fullmatch(rf"{re.escape(stem)}(_\d+)?", part, re.IGNORECASE):
                place = root.joinpath(*parts[1:depth], *parts[depth + 1 :])
                return _StemFile(stem, place)
    return None


def _group_names(tree: Tree, stems: Sequence[str]) -> list[str]:
    """Returns the names like `no_vocals` that files or folders have, each in one spelling."""
    names = set()
    for folder, paths in tree.items():
        names.add(folder.name)
        names.update(path.stem for path in paths)
    names = {name.strip().lower() for name in names} - {stem.lower() for stem in stems}
    return sorted(name for name in names if groups.members(name, stems))


def _drop_overlaps(track: Recording, stems: Sequence[str], skipped: list[str]) -> None:
    """Removes each group that has a stem which the track holds alone, or in a smaller group."""
    members = {name: groups.members(name, stems) for name in track.streams}
    taken: set[str] = set()
    for name in sorted(members, key=lambda name: len(members[name])):
        repeated = taken.intersection(members[name])
        if repeated:
            path = track.streams.pop(name)[0].path
            skipped.append(f"{path}: another file holds its {' and '.join(sorted(repeated))}")
        else:
            taken.update(members[name])


def _make_names_unique(tracks: Sequence[Recording], root: Path) -> None:
    """Renames the tracks that share a name to their paths under `root`."""
    uses = collections.Counter(track.name for track in tracks)
    for track in tracks:
        if uses[track.name] > 1 and track.folder != root:
            track.name = track.folder.relative_to(root).as_posix()
