"""Opening the folder of one song's stems, to accompany it, edit it, or separate around them."""

from collections.abc import Sequence
from pathlib import Path

from msdm_jax.audio import decode
from msdm_jax.datasets import releases
from msdm_jax.datasets.rules import RULES
from msdm_jax.datasets.sorting import Song, Sorting, Tree, streams
from msdm_jax.datasets.stems import Stem, open_song
from msdm_jax.errors import MsdmError
from msdm_jax.storage import files


def open_stems(
    folder: Path, stems: Sequence[str], song: decode.AudioFile | None = None, whole: bool = True
) -> dict[str, Stem]:
    """Returns the stems in a folder, undecoded. `song` is their mixture's file, if there is one.

    A file that cannot be placed is refused if the stems are a `whole` song, which would lack it.
    """
    if not folder.is_dir():
        raise MsdmError(f"{folder}: not a folder; it should hold files such as {stems[0]}.wav")
    sorting = Sorting(folder, stems)
    tree = dict(files.walk(folder))
    children = {
        child: paths for child, paths in tree.items() if child != folder and child.parent == folder
    }
    # MedleyDB keeps a song's stems in a subfolder.
    stems_folder = next(
        (child for child in children if releases.medley_stems(child, stems)), folder
    )
    paths = tree.pop(stems_folder, [])
    if song:
        paths = [path for path in paths if path.resolve() != song.path.resolve()]

    names = sorting.names(paths)
    songs = sorting.songs(names)
    if len(songs) > 1:
        raise MsdmError(f"{folder}: holds several songs ({', '.join(songs)}); give each a folder")
    found = next(iter(songs.values()), None) or sorting.song_in_folders(children, expected=True)
    if not found:
        cause = f"unknown stem {next(iter(names)).stem!r}" if names else "no STEM.* files"
        raise MsdmError(
            f"{folder}: {cause}; this model has {', '.join(stems)}. Name the files after them,"
            f' or write "FILE = STEM" in {RULES}'
        )

    if stems_folder == folder:
        _note_unread_folders(sorting, tree, found, in_folders=not songs)
    for path in paths:
        if not decode.is_audio(path) and sorting.exact(path.stem) not in (None, *found):
            sorting.skipped.append(f"{path}: its extension is not one of audio")
    if sorting.unplaced and whole:
        raise MsdmError(sorting.unplaced[0])

    opened = open_song(streams(found), song)
    for stem in opened.values():
        for file, start in stem.starts.items():
            if start:
                sorting.notes.append(f"{file.path}: starts at {start:g} s, by its time stamp")
    sorting.report()
    return opened


def _note_unread_folders(sorting: Sorting, subfolders: Tree, song: Song, in_folders: bool) -> None:
    """Records each subfolder whose audio is not read. `in_folders` means `SONG/STEM/*.wav`."""
    for folder, paths in subfolders.items():
        stem = sorting.folder_stem(folder)
        was_sorted = in_folders and stem and folder.parent == sorting.root
        if was_sorted or not any(decode.is_audio(path) for path in paths):
            continue
        line = f"{folder}: a folder that is not read; move its stems out of it"
        sorting.skipped.append(line)
        holds_missing_stem = stem in sorting.stems and stem not in song
        if in_folders or holds_missing_stem:
            sorting.unplaced.append(line)
