"""Changing the rate, length and channels of audio that is in memory."""

from collections.abc import Mapping

import numpy as np
import soxr
from jaxtyping import Float

from msdm_jax.audio.limits import check_channels

Block = Float[np.ndarray, "channel time"]
Products = Float[np.ndarray, "channel channel"]  # the inner products of some audio's channels

PADDING = 0.05  # seconds that a codec may add to a file


def to_mono(audio: Block, source: int, target: int) -> Float[np.ndarray, " time"]:
    """Mixes audio down to mono, and changes its rate from `source` to `target`."""
    return resample(downmix(audio)[None], source, target)[0]


def _cancel(products: Products) -> bool:
    """Returns whether most of the sound would be lost in the sum of the channels."""
    energy_of_sum = products.sum()
    sum_of_energies = products.trace()  # Unrelated channels would make the two equal.
    return bool(energy_of_sum < sum_of_energies / 4)


def downmix(audio: Block) -> Float[np.ndarray, " time"]:
    """Returns the channels' mean. If they would cancel, those out of phase are inverted first."""
    if len(audio) == 1:
        return audio[0]
    signs = downmix_signs(audio @ audio.T)
    return np.mean(signs[:, None] * audio, axis=0)


def downmix_signs(products: Products) -> Float[np.ndarray, " channel"]:
    """Returns each channel's sign in `downmix`."""
    signs = np.ones(len(products), np.float32)
    if _cancel(products):
        loudest = products.diagonal().argmax()
        signs[products[loudest] < 0] = -1
    return signs * signs[0]  # The first channel keeps its polarity.


def misfit(seconds: float, song: float) -> str:
    """Describes what happens to a stem of `seconds` in a song of another length, or returns ""."""
    if abs(seconds - song) <= PADDING:
        return ""
    action = "cut" if seconds > song else "padded with silence"
    return f"lasts {round(seconds, 2):g} s and the song {round(song, 2):g} s, so it is {action}"


def resample(audio: Block, source: int, target: int, length: int | None = None) -> Block:
    """Changes the rate of [channel, time] audio, then trims or pads it to `length` if given."""
    if source != target:
        audio = soxr.resample(audio.T, source, target).T
    return audio if length is None else fit(audio, length)


def align(
    stems: Mapping[str, tuple[Block, int]], rate: int, shape: tuple[int, ...] | None = None
) -> dict[str, Block]:
    """Returns stems that are in memory at one rate, channel count and length.

    Args:
        stems: Each stem's [channel, time] samples, with their rate.
        rate: The rate to bring them to.
        shape: The (channel, time) to bring them to. The default is the largest of each.
    """
    blocks = {stem: resample(audio, stem_rate, rate) for stem, (audio, stem_rate) in stems.items()}
    shapes = [block.shape for block in blocks.values()]
    channels, frames = shape or np.max([(0, 0), *shapes], axis=0)
    aligned = {}
    for stem, block in blocks.items():
        check_channels(stem, len(block), channels)
        aligned[stem] = np.repeat(fit(block, frames), channels // len(block), axis=0)
    return aligned


def fit(audio: Float[np.ndarray, "*rows _"], length: int) -> Float[np.ndarray, "*rows length"]:
    """Trims the last axis to `length`, or pads its end with zeros."""
    missing = length - audio.shape[-1]
    if missing <= 0:
        return audio[..., :length]
    return np.pad(audio, [(0, 0)] * (audio.ndim - 1) + [(0, missing)])


def pad_channels(block: Block, channels: int) -> Block:
    """Widens a block to `channels`. Mono fills every channel, and others gain silent ones."""
    if len(block) == channels:
        return block
    padding = [(0, channels - len(block)), (0, 0)]
    if len(block) == 1:
        return np.pad(block, padding, "edge")
    return np.pad(block, padding)
