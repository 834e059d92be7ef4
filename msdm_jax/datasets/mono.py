"""A stem in mono, a block at a time."""

import itertools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from msdm_jax.audio import ffmpeg, stream
from msdm_jax.audio.decode import Block, fit
from msdm_jax.datasets.stems import Stem


def mono_blocks(stem: Stem, rate: int) -> Iterator[Float[np.ndarray, " time"]]:
    """Mixes each recording down by itself, so that none cancels between its channels."""
    recordings = [[file] for file in stem.starts if file not in stem.sides]
    if stem.sides:
        recordings.append(list(stem.sides))
    parts = [Stem({file: stem.starts[file] for file in files}, stem.sides) for files in recordings]
    windowed = [stream.windows(_downmixed(part, rate), ffmpeg.BLOCK) for part in parts]
    for windows in itertools.zip_longest(*windowed, fillvalue=np.zeros((1, 0), np.float32)):
        length = max(window.shape[1] for window in windows)
        yield np.sum([fit(window[0], length) for window in windows], axis=0)


def _downmixed(recording: Stem, rate: int) -> Iterator[Block]:
    """Yields one channel. A first reading of the whole recording finds the channels' weights."""
    products = np.zeros((recording.channels, recording.channels))
    if recording.channels > 1:
        for block in recording.blocks():
            products += block @ block.T
    weights = _downmix_weights(products)[None]
    mono = (weights @ block for block in recording.blocks())
    return stream.resampled(mono, 1, recording.rate, rate)


def _downmix_weights(
    products: Float[np.ndarray, "channel channel"],
) -> Float[np.ndarray, " channel"]:
    """Returns the weights of `decode.downmix`, given the channels' inner products."""
    signs = np.ones(len(products), np.float32)
    if products.sum() < products.trace() / 4:
        signs[products[products.diagonal().argmax()] < 0] = -1
    return signs * signs[0] / len(signs)
