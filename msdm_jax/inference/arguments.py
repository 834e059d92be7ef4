"""What Python callers pass, checked and brought to one form."""

import numbers
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from msdm_jax.audio import arrays, decode, limits
from msdm_jax.errors import MsdmError, one_line, whole_number
from msdm_jax.storage import paths

Sound = ArrayLike | str | os.PathLike[str]  # samples, or an audio file


class Clip(NamedTuple):
    """One piece of audio, as [channel, time]."""

    block: arrays.Block
    rate: int
    flat: bool  # whether it came as [time], or as a mono file, and so should go back as [time]


class Song(NamedTuple):
    """Stems of one shape and one rate."""

    stems: dict[str, arrays.Block]
    rate: int
    flat: bool  # whether all of them came as [time]


def clip(name: str, sound: Sound, rate: Any) -> Clip:
    """Reads an array, which is at `rate`, or a file, which is resampled if `rate` is given."""
    if rate is not None:
        if not isinstance(rate, numbers.Real) and not hasattr(rate, "__index__"):
            raise MsdmError(f"sample_rate: must be a number of Hz, not {rate!r:.60}")
        limits.check_limits(name, rate, 1, 0)
        rate = int(rate)
    if isinstance(sound, str | os.PathLike):
        block, file_rate = decode.read(paths.local(sound, name))
        rate = rate or file_rate
        return Clip(arrays.resample(block, file_rate, rate), rate, flat=len(block) == 1)
    samples = _samples(name, sound)
    block = np.atleast_2d(samples)
    if block.ndim > 2 or not block.size or len(block) > limits.MAX_CHANNELS:
        raise MsdmError(f"{name}: must be [time] or [channel, time], not {list(samples.shape)}")
    if rate is None:
        raise MsdmError(f"sample_rate: must be given, since {name} is an array and not a file")
    limits.check_limits(name, rate, *block.shape)
    (block,) = limits.checked_samples(name, [block], rate)
    return Clip(block, rate, flat=samples.ndim == 1)


def clips(name: str, stems: Mapping[str, Sound], rate: Any) -> dict[str, Clip]:
    """Reads each stem as `clip` does."""
    if not isinstance(stems, Mapping):
        raise MsdmError(f"{name}: must be a dict of audio by stem, not a {type(stems).__name__}")
    return {stem: clip(stem, sound, rate) for stem, sound in stems.items()}


def song(name: str, stems: Mapping[str, Sound], rate: Any) -> Song:
    """Reads stems, and brings them to one shape, at the highest of their rates."""
    read = clips(name, stems, rate)
    rate = max((stem.rate for stem in read.values()), default=0)
    return Song(aligned(read, rate), rate, flat=all(stem.flat for stem in read.values()))


def aligned(
    stems: Mapping[str, Clip], rate: int, shape: tuple[int, ...] | None = None
) -> dict[str, arrays.Block]:
    """Returns the stems at this rate, and in this shape or else in a common one."""
    blocks = {name: (stem.block, stem.rate) for name, stem in stems.items()}
    return arrays.align(blocks, rate, shape)


def seed(number: Any) -> int:
    return whole_number("seed", number, 0, 2**32 - 1)


def _samples(name: str, sound: Any) -> np.ndarray:
    """Returns float32 samples. Integers of up to 32 bits are PCM, whose full scale becomes 1."""
    try:
        array = np.asarray(sound)
    except (TypeError, ValueError, RuntimeError) as error:  # The last is PyTorch's.
        raise MsdmError(f"{name}: is not an array of samples ({one_line(error)})") from error
    if not array.ndim or not np.can_cast(array.dtype, np.float32, "same_kind"):
        given = f"an array of {array.dtype}" if array.ndim else f"{sound!r:.60}"
        raise MsdmError(f"{name}: must be an array of real samples or a file's path, not {given}")
    with np.errstate(over="ignore"):
        samples = array.astype(np.float32, order="C")
    if array.dtype.kind in "iu" and array.itemsize <= 4:
        samples = samples / np.float32(2 ** (8 * array.itemsize - 1))
        if array.dtype.kind == "u":
            return samples - 1  # Unsigned PCM has its silence in the middle of its range.
    return samples
