"""Between the user's channels and the model's.

Audio with as many channels as the model has goes to it as it is. Any other goes through mono.

At the model's rate, a song is a stack of rows, with each stem's channels in turn. A sampler gets
one row for each stem, with its channels end to end. Every posterior acts sample by sample and sums
only over stems, so no sampler needs to know of channels. For a mono model the two forms are one.
"""

import numpy as np
from jaxtyping import Shaped

from msdm_jax.audio.arrays import Block, downmix


def as_channels(audio: Block, channels: int) -> Block:
    """Returns [channel, time] audio with this many channels."""
    if len(audio) == channels:
        return audio
    return np.tile(downmix(audio), (channels, 1))


def end_to_end(
    rows: Shaped[np.ndarray, "stem*channel time"], channels: int
) -> Shaped[np.ndarray, "stem channel*time"]:
    """Returns rows as a sampler takes them."""
    return rows.reshape(len(rows) // channels, -1)


def as_rows(
    stems: Shaped[np.ndarray, "stem channel*time"], channels: int
) -> Shaped[np.ndarray, "stem*channel time"]:
    """Undoes `end_to_end`."""
    return stems.reshape(len(stems) * channels, -1)


def by_stem(
    rows: Shaped[np.ndarray, "stem*channel time"], channels: int
) -> Shaped[np.ndarray, "stem channel time"]:
    """Returns rows with an axis for the stems and one for their channels."""
    return rows.reshape(-1, channels, rows.shape[-1])


def as_mono(rows: Block, channels: int) -> Block:
    """Returns one row for each stem."""
    if channels == 1:
        return rows
    return np.stack([downmix(stem) for stem in by_stem(rows, channels)])
