"""Cutting a stream of blocks into overlapping windows, joining them again, and measuring it."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import soxr
from jaxtyping import Float

Block = Float[np.ndarray, "*rows time"]

_SLIGHT_OFFSET = 0.05  # as a share of the sound's standard deviation


class Measure(NamedTuple):
    """The length and the loudness of some audio."""

    frames: int
    level: float  # RMS, leaving out pauses
    peak: float

    def gain_to(self, level: float) -> float:
        """Returns the gain that comes nearest to `level` with peaks inside [-1, 1]."""
        if self.peak > 1e-20:
            return min(level / self.level, 1 / self.peak)
        return 1.0


def windows(blocks: Iterable[Block], size: int, overlap: int = 0) -> Iterator[Block]:
    """Yields windows. The last may be short, but exceeds the overlap unless it is the only one."""
    pending = []
    pending_samples = 0
    has_new_samples = False  # whether `pending` holds any that no window has had
    for block in blocks:
        pending.append(block)
        pending_samples += block.shape[-1]
        if block.shape[-1] > 0:
            has_new_samples = True
        while pending_samples >= size:
            joined = np.concatenate(pending, axis=-1) if len(pending) > 1 else pending[0]
            yield joined[..., :size]
            hop = size - overlap
            pending = [joined[..., hop:]]
            pending_samples -= hop
            has_new_samples = pending_samples > overlap
    if has_new_samples:
        yield np.concatenate(pending, axis=-1)


def crossfade(pieces: Iterable[Block], overlap: int) -> Iterator[Block]:
    """Undoes `windows`. The two fades sum to one, so stems still sum to their mixture."""
    angles = np.pi / 2 * (np.arange(overlap) + 0.5) / overlap
    fade = (np.sin(angles) ** 2).astype(np.float32)
    tail = None
    for piece in pieces:
        if tail is not None:
            head = tail + fade * (piece[..., :overlap] - tail)
            piece = piece[..., overlap:]
            if piece.shape[-1] < overlap:  # The head reaches into this piece's own tail.
                piece = np.concatenate([head, piece], axis=-1)
            else:
                yield head
        split = max(0, piece.shape[-1] - overlap)
        yield piece[..., :split]
        tail = piece[..., split:]
    if tail is not None:
        yield tail


def resampled(blocks: Iterable[Block], channels: int, source: int, target: int) -> Iterator[Block]:
    """Changes the rate of [channel, time] blocks."""
    if source == target:
        yield from blocks
        return
    converter = soxr.ResampleStream(source, target, channels)
    for block in blocks:
        yield converter.resample_chunk(np.ascontiguousarray(block.T)).T
    yield converter.resample_chunk(np.zeros((0, channels), np.float32), last=True).T


def offset(audio: Block) -> Float[np.ndarray, "*rows 1"]:
    """Returns each row's DC offset, or zero where it is as slight as in any music."""
    mean = audio.mean(axis=-1, keepdims=True)
    std = audio.std(axis=-1, keepdims=True)
    is_large = np.abs(mean) > _SLIGHT_OFFSET * std
    return mean * is_large


def measure(blocks: Iterable[Block], rate: int, centred: bool = False) -> Measure:
    """Returns the length, RMS and peak of a stream.

    The RMS leaves out each half second that has under a tenth of the mean power. If `centred`, a
    DC offset counts towards neither the RMS nor the peak.
    """
    sizes = []
    powers = []
    peak = 0.0
    for window in windows(blocks, rate // 2):
        if centred:
            window = window - offset(window)
        sizes.append(window.shape[-1])
        powers.append(np.mean(np.square(window, dtype=np.float64)))
        peak = max(peak, float(np.abs(window).max()))
    mean_power = np.average(powers, weights=sizes)
    is_loud = np.array(powers) >= mean_power / 10
    loud_power = np.average(powers, weights=np.where(is_loud, sizes, 0))
    return Measure(frames=sum(sizes), level=float(np.sqrt(loud_power)), peak=peak)
