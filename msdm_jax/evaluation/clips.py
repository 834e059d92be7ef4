"""Chooses the clips that samplers are compared on, evenly from all the songs."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from msdm_jax.inference.batches import Chunk


class Clip(NamedTuple):
    """A clip's true stems, and where they come from."""

    stems: Chunk
    song: int  # its index among the songs
    turn: int = 0  # how many clips were taken from that song before this one


def from_all_songs(
    clips_of_song: Callable[[int], Sequence[Chunk]], songs: int, count: int, seed: int
) -> list[Clip]:
    """Returns up to `count` random clips. The songs take turns, in a random order.

    So no song gives a second clip before every other has given one, and any stretch of the list is
    spread as evenly. Only one song is held in memory at a time.

    Args:
        clips_of_song: Returns the usable clips of the song with this index.
        songs: The number of songs.
        count: The most clips to return.
        seed: Sets the order of the songs, and which clips they give.
    """
    rng = np.random.default_rng(seed)
    chosen: list[Clip] = []
    for song in rng.permutation(songs).tolist():
        usable = clips_of_song(song)
        for turn, index in enumerate(rng.permutation(len(usable))[:count]):
            chosen.append(Clip(usable[index].copy(), song, turn))
        chosen = sorted(chosen, key=lambda clip: clip.turn)[:count]
        if len(chosen) == count and chosen[-1].turn == 0:
            break  # Each is from a song of its own, so the other songs need not be read.
    return chosen
