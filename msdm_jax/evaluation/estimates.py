"""Finds and reads the stems that another separator has left on disk."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from msdm_jax.datasets.names import Name, Words, is_mixture, words
from msdm_jax.datasets.sorting import Song, Sorting, streams
from msdm_jax.datasets.stems import open_song
from msdm_jax.datasets.tracks import Recording
from msdm_jax.errors import MsdmError
from msdm_jax.evaluation.alignment import delays, undelayed
from msdm_jax.evaluation.spool import Spool, Stems
from msdm_jax.storage import files

Folders = Mapping[Path, Mapping[Path, Name | None]]  # each folder's files, with their parsed names

_PADDING = 0.25  # seconds that codecs may add


class Example(NamedTuple):
    """The true stems of one track."""

    number: int  # of the track
    truth: Stems
    length: int  # of the whole track, in samples of all its channels
    end: int  # of the part that is scored


class Separated(NamedTuple):
    """A separator's estimates for one track."""

    stems: Stems
    note: str = ""  # anything that the user should be told about them


class Estimates(NamedTuple):
    """The files that hold a separator's estimates."""

    root: Path
    tracks: Sequence[Recording]
    songs: list[Song]  # the files of each track
    stems: list[str]  # that any of the songs has

    @classmethod
    def find(cls, root: Path, tracks: Sequence[Recording], stems: Sequence[str]) -> "Estimates":
        """Looks under `root` for the estimates of each track."""
        songs = _find_songs(root, tracks, stems)
        available = [stem for stem in stems if any(stem in song for song in songs)]
        return cls(root, tracks, songs, available)

    def read(self, example: Example, rate: int) -> Separated:
        """Returns a track's estimates in time with its true stems, with a note on any delay.

        Each must be as long as the track, or as the part of it that is scored.
        """
        opened = open_song(streams(self.songs[example.number]))
        estimates = {}
        for stem in self.stems:
            if stem not in opened:
                folder = self.root / self.tracks[example.number].name
                raise MsdmError(f"{folder}: no estimate of the {stem}")
            estimate = Spool(opened[stem].blocks_for_model(rate, 1))
            mismatch = min(
                abs(estimate.length - length) for length in (example.length, example.end)
            )
            if mismatch > _PADDING * rate:
                raise MsdmError(
                    f"{opened[stem].paths[0]}: lasts {estimate.length / rate:.1f} s,"
                    f" but the track lasts {example.length / rate:.1f} s"
                )
            estimates[stem] = estimate

        delay_of = delays(estimates, example.truth, example.end, rate)
        aligned = {
            stem: undelayed(estimate, delay_of[stem], example.end)
            for stem, estimate in estimates.items()
        }
        return Separated(aligned, _describe_delays(delay_of, rate))


def _describe_delays(delay_of: Mapping[str, float], rate: int) -> str:
    parts = [
        f"{stem} {1000 * abs(delay) / rate:.1f} ms {'late' if delay > 0 else 'early'}"
        for stem, delay in delay_of.items()
        if delay
    ]
    return f"aligned the estimates, which were {', '.join(parts)}" if parts else ""


def _find_songs(root: Path, tracks: Sequence[Recording], stems: Sequence[str]) -> list[Song]:
    """Returns the files of each track.

    They lie in a folder named after the track, at any depth, or in its subfolders `mixture` or
    STEM. Failing that, their names begin with the track's, as `TRACK_(Drums)_model.wav` does.
    """
    sorting = Sorting(root, stems)
    tree = dict(files.walk(root))
    folders = {folder: sorting.names(paths) for folder, paths in tree.items()}
    found = []
    for track in tracks:
        matches = _folders_named(track.name, folders) or _files_titled(track.name, folders)
        if len(matches) > 1:
            first, second, *_ = matches
            raise MsdmError(f"{root}: both {first} and {second} hold estimates of {track.name}")
        songs = sorting.songs(next(iter(matches.values()), {}))
        if len(songs) > 1:
            raise MsdmError(f"{next(iter(matches))}: holds several songs ({', '.join(songs)})")
        song = next(iter(songs.values()), {})
        if not song:
            subfolders = {
                folder: paths
                for folder, paths in tree.items()
                if _is_named(folder.parent, track.name)
            }
            song = sorting.song_in_folders(subfolders, True)
        found.append(song)
    sorting.report()
    return found


def _folders_named(track: str, folders: Folders) -> Folders:
    """Returns the folders of stems that are named after a track, or are its `mixture` folder."""
    matches = {}
    for folder, names in folders.items():
        track_folder = folder.parent if is_mixture(folder.name) else folder
        if _is_named(track_folder, track) and any(names.values()):
            matches[folder] = names
    return matches


def _files_titled(track: str, folders: Folders) -> Folders:
    """Returns, by folder, the files whose names begin with a track's."""
    title = words(track)
    matches = {}
    for folder, names in folders.items():
        titled = {path: name for path, name in names.items() if name and _same(name.title, title)}
        if titled:
            matches[folder] = titled
    return matches


def _is_named(folder: Path, track: str) -> bool:
    return f"/{folder.as_posix()}".endswith((f"/{track}", f"/{track}.stem"))


def _same(title: Words, wanted: Words) -> bool:
    """Compares two titles. The first may begin with a number, as in a batch of files."""
    if not title:
        return False
    return title == wanted or (title[0].isdecimal() and title[1:] == wanted)
