"""The true stems that evaluations and benchmarks run on."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float
from tqdm import tqdm

from msdm_jax.datasets import layouts
from msdm_jax.datasets.tracks import Recording, Track
from msdm_jax.errors import MsdmError


def tracks_to_score(root: Path, stems: Sequence[str], scheme: str) -> Sequence[Recording]:
    """The test split of any layout, or every track if there is none."""
    tracks = layouts.find_recordings(root, stems, scheme).or_fail(root, stems).tracks
    return [track for track in tracks if track.split == "test"] or tracks


def random_clips(
    tracks: Sequence[Track], stems: Sequence[str], rate: int, length: int, count: int, seed: int
) -> list[Float[np.ndarray, "stem time"]]:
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
