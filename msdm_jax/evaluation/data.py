"""The true stems that evaluations and benchmarks run on."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from msdm_jax.audio import stream
from msdm_jax.datasets import layouts
from msdm_jax.datasets.sorting import show
from msdm_jax.datasets.tracks import Collection, Recording, Track, Unreadable
from msdm_jax.errors import MsdmError
from msdm_jax.inference.batches import Chunk
from msdm_jax.inference.engine import BAND, Engine
from msdm_jax.progress import progress_bar

Songs = Sequence[Mapping[str, ArrayLike]]  # each song's mono stems, by name


def tracks_to_score(
    root: Path, stems: Sequence[str], scheme: str, on_lost: Callable[[str], object] = lambda _: None
) -> Sequence[Recording]:
    """Returns a dataset's held-out tracks, or every track of a folder that has no splits.

    It prints what it left out. `on_lost` also gets the line of each track that could not be read.
    """
    found = layouts.find_recordings(root, stems, scheme).or_fail(root, stems)
    tracks = _held_out(found, root) if found.divided else found.tracks

    # Each line begins with a path. Those about the folders of other splits do not matter here.
    other_splits = _parent_prefixes(found.tracks) - _parent_prefixes(tracks)
    other_splits.discard(_prefix(root.absolute()))
    ignored = (*other_splits, _prefix(root.absolute() / "omitted"))
    notes = [note for note in found.notes if not note.startswith(ignored)]
    skipped = [line for line in found.skipped if not line.startswith(ignored)]
    show(notes + [f"left out {line}" for line in skipped])

    within_tracks = tuple(_prefix(track.folder) for track in tracks if track.folder)
    for line in skipped:
        if isinstance(line, Unreadable) and not line.startswith(within_tracks):
            on_lost(line)
    return tracks


def _held_out(found: Collection[Recording], root: Path) -> list[Recording]:
    """Returns the test split, or else the validation split that the dataset names."""
    test = [track for track in found.tracks if track.split == "test"]
    if test:
        return test
    if found.drawn:
        raise MsdmError(
            f"{root}: has only training songs, and no test or validation split;"
            " to score them all the same, give their own folder as the input"
        )
    print(f"{root}: has no test split, so its validation split is scored")
    return [track for track in found.tracks if track.split == "validation"]


def _parent_prefixes(tracks: Sequence[Recording]) -> set[str]:
    return {_prefix(track.folder.parent) for track in tracks if track.folder}


def _prefix(folder: Path) -> str:
    """Returns the text that every path in this folder begins with."""
    return os.path.join(folder, "")


def for_songs(engine: Engine, songs: Songs) -> Engine:
    """Returns the model for its band alone, if no other stem sounds in these songs."""
    sounding = {stem for song in songs for stem, audio in song.items() if np.any(audio)}
    band = engine.choosing(BAND)
    return band if sounding <= set(band.stems) < set(engine.stems) else engine


def clips_of(songs: Songs, stems: Sequence[str], length: int) -> list[Chunk]:
    """Cuts each song into clips. A stem that it lacks is silent, and its last clip may be short."""
    clips: list[np.ndarray] = []
    for song in songs:
        for name, audio in song.items():
            if name not in stems and np.any(audio):
                raise MsdmError(f"unknown stem {name!r}; this model has {', '.join(stems)}")
        shapes = list({np.shape(audio) for audio in song.values()})
        if len(shapes) != 1 or len(shapes[0]) != 1:
            raise MsdmError("songs: the stems of each must be mono, and of one length")
        rows = [song.get(stem, np.zeros(shapes[0])) for stem in stems]
        clips += stream.windows([np.array(rows, np.float32)], length)
    return clips


def random_clips(
    tracks: Sequence[Track],
    stems: Sequence[str],
    rate: int,
    length: int,
    count: int,
    seed: int,
    channels: int = 1,
) -> list[Chunk]:
    """Returns up to `count` different chunks that are not silent, spread evenly over the tracks."""
    rng = np.random.default_rng(seed)
    clips: list[np.ndarray] = []
    order = rng.permutation(len(tracks))
    with progress_bar("reading") as advance:
        for tracks_read, index in enumerate(order):
            if len(clips) >= count:
                break
            audio = tracks[index].read(stems, rate, channels)
            starts = length * rng.permutation(max(1, audio.shape[1] // length))
            chunks = [audio[:, start : start + length] for start in starts]
            sounding = [chunk for chunk in chunks if chunk.any()]
            quota = math.ceil((count - len(clips)) / (len(order) - tracks_read))
            clips += [chunk.copy() for chunk in sounding[:quota]]
            advance(len(sounding[:quota]) / count)
    if not clips:
        raise MsdmError(f"{tracks[0].name}: it and every other track is silent")
    return clips
