"""The true stems that evaluations and benchmarks run on."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from msdm_jax.audio import stream
from msdm_jax.datasets import folders, layouts
from msdm_jax.datasets.tracks import Recording, Track
from msdm_jax.errors import MsdmError
from msdm_jax.inference.batches import Chunk
from msdm_jax.inference.engine import BAND, Engine

Songs = Sequence[Mapping[str, ArrayLike]]


def tracks_to_score(root: Path, stems: Sequence[str], scheme: str) -> Sequence[Recording]:
    """The test split of any layout, or every track if there is none. It prints what it left out."""
    found = layouts.find_recordings(root, stems, scheme).or_fail(root, stems)
    tracks = [track for track in found.tracks if track.split == "test"] or found.tracks
    # Lines begin with a path. Those about the folders of other splits do not matter here.
    others = _homes(found.tracks) - _homes(tracks) - {os.path.join(root.absolute(), "")}
    others.add(os.path.join(root.absolute(), "omitted", ""))
    lines = [("", note) for note in found.notes] + [("left out ", line) for line in found.skipped]
    folders.show([verb + line for verb, line in lines if not line.startswith(tuple(others))])
    return tracks


def _homes(tracks: Sequence[Recording]) -> set[str]:
    return {os.path.join(track.folder.parent, "") for track in tracks if track.folder}


def for_songs(engine: Engine, songs: Songs) -> Engine:
    """Returns the model for its band alone, if no other stem sounds in these songs."""
    sounding = {stem for song in songs for stem, audio in song.items() if np.any(audio)}
    band = engine.choosing(BAND)
    return band if sounding <= set(band.stems) < set(engine.stems) else engine


def clips_of(songs: Songs, stems: Sequence[str], length: int) -> list[Chunk]:
    """Each song in turn, cut up. A stem that it lacks is silent, and its last clip may be short."""
    clips: list[np.ndarray] = []
    for song in songs:
        for name in (name for name in song if name not in stems and np.any(song[name])):
            raise MsdmError(f"unknown stem {name!r}; this model has {', '.join(stems)}")
        shape, *others = {np.shape(audio) for audio in song.values()} or {()}
        if others or len(shape) != 1:
            raise MsdmError("songs: the stems of each must be mono, and of one length")
        rows = [song.get(stem, np.zeros(shape)) for stem in stems]
        clips += stream.windows([np.array(rows, np.float32)], length)
    return clips


def random_clips(
    tracks: Sequence[Track], stems: Sequence[str], rate: int, length: int, count: int, seed: int
) -> list[Chunk]:
    """Up to `count` different chunks that are not silent, spread evenly over the tracks."""
    rng = np.random.default_rng(seed)
    clips: list[np.ndarray] = []
    order = rng.permutation(len(tracks))
    for done, index in enumerate(tqdm(order, "reading", disable=None, leave=False)):
        if len(clips) < count:
            audio = tracks[index].read(stems, rate)
            starts = length * rng.permutation(max(1, audio.shape[1] // length))
            chunks = [
                chunk for start in starts if (chunk := audio[:, start : start + length]).any()
            ]
            share = -(-(count - len(clips)) // (len(order) - done))
            clips += [chunk.copy() for chunk in chunks[:share]]
    if not clips:
        raise MsdmError(f"{tracks[0].name}: it and every other track is silent")
    return clips
