"""Hard clipping: finding its thresholds, and keeping the samples that it spared."""

import dataclasses
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from msdm_jax.audio import stream
from msdm_jax.audio.arrays import Block
from msdm_jax.errors import MsdmError
from msdm_jax.families.family import Signal
from msdm_jax.inference.restoration.damage import Operator, Reader

_SIGNS = np.array([1, -1], np.float32)
_DEPTHS = 2.0 ** np.arange(-24, -1)  # below the extreme sample, as shares of the amplitude
_NARROWEST = 13  # the first of those that tells a plateau from the steps of quantisation
_PILE_UP = 2.5  # a plateau's samples over those in the next two layers; a sine has at most 2
_BLOCK = 1 << 16
_FEWEST_HIDDEN = 100  # samples of each sign, in a trial
_LARGE_OFFSET = 0.25  # as a share of the standard deviation


@dataclasses.dataclass(frozen=True)
class Clipping:
    """Each channel's ceiling, and its floor with the sign reversed. Either may be infinite."""

    limits: Float[np.ndarray, "channel 2"]
    share: float = 0.0  # of the samples that are clipped
    noise: ClassVar[float] = 0.0
    iterations: ClassVar[int] = 1
    scale: ClassVar[float] = 1.0
    most_weight: ClassVar[float] = 1.0

    @classmethod
    def find(cls, read: Reader) -> Self:
        """Finds the plateaus at which samples pile up, or refuses a recording that has none."""
        extremes: np.ndarray = np.array(-np.inf, np.float32)
        frames = 0
        for block in stream.windows(read(), _BLOCK):
            extremes = np.maximum(extremes, _both_signs(block).max(axis=-1))
            frames += block.shape[1]
        amplitudes = extremes.mean(axis=1)[:, None, None]
        edges = (extremes[..., None] - amplitudes * _DEPTHS).astype(np.float32)

        samples = np.zeros(edges.shape, int)
        runs = np.zeros(edges.shape, int)  # of three samples
        for block in stream.windows(read(), _BLOCK):
            signed = _both_signs(block)
            samples += _count_above(signed, edges)
            in_threes = np.minimum.reduce([signed[..., :-2], signed[..., 1:-1], signed[..., 2:]])
            runs += _count_above(in_threes, edges)

        limits = np.full(extremes.shape, np.inf, np.float32)
        clipped = 0
        for side in np.ndindex(extremes.shape):
            depth = _plateau_depth(samples[side], runs[side])
            if depth is not None and amplitudes[side[0]] > 0:
                limits[side] = edges[side][depth]
                clipped += samples[side][depth]
        if not clipped:
            raise MsdmError("its peaks are not flat, so there is no clipping to restore")
        return cls(limits, clipped / (frames * len(limits)))

    def __str__(self) -> str:
        return f"{100 * self.share:.2g}% of the samples are clipped"

    def operator(self, channel: int, start: int) -> Operator:
        return jax.tree_util.Partial(_clip, self.limits[channel])

    def measured(self, heard: Signal, channel: int) -> tuple[Signal, float]:
        """The offset is the median, since clipping one side more than the other moves the mean."""
        ceiling, floor = _SIGNS * self.limits[channel]
        median = float(np.median(heard))
        is_large = abs(median) > _LARGE_OFFSET * heard.std()
        return heard.clip(floor, ceiling), median * is_large

    def merge(self, heard: Signal, estimate: Signal, channel: int, start: int) -> Signal:
        ceiling, floor = _SIGNS * self.limits[channel]
        raised = np.where(heard >= ceiling, np.maximum(estimate, heard), heard)
        return np.where(heard <= floor, np.minimum(estimate, heard), raised)

    def extent(self, heard: Block) -> float:
        return float(np.sum(_both_signs(heard) >= self.limits[..., None]))

    def harsher(self, heard: Block) -> tuple[Self, Block]:
        """Lowers each threshold, to hide as many samples again, or a third of those it can."""
        signed = _both_signs(heard)
        limits = self.limits.copy()
        for side in zip(*np.nonzero(np.isfinite(limits)), strict=True):
            spared = np.sort(signed[side][signed[side] < limits[side]])
            clipped = heard.shape[1] - len(spared)
            hidden = min(max(clipped, _FEWEST_HIDDEN), len(spared) // 6)
            if hidden:
                limits[side] = spared[-hidden]
        return type(self)(limits), heard.clip(-limits[:, 1:], limits[:, :1])

    def error(self, heard: Block, attempt: Block) -> float:
        """Nothing is known of a clipped sample but that it lay beyond the threshold."""
        difference = attempt - heard
        difference[(heard >= self.limits[:, :1]) & (difference > 0)] = 0
        difference[(heard <= -self.limits[:, 1:]) & (difference < 0)] = 0
        return float(np.sum(np.square(difference, dtype=float)))


def _clip(limits: Float[Array, " 2"], audio: Float[Array, " time"]) -> Float[Array, " time"]:
    return jnp.clip(audio, -limits[1], limits[0])


def _both_signs(audio: Block) -> Float[np.ndarray, "channel 2 time"]:
    return audio[:, None] * _SIGNS[:, None]


def _count_above(
    signed: Float[np.ndarray, "channel 2 time"], edges: Float[np.ndarray, "channel 2 depth"]
) -> Int[np.ndarray, "channel 2 depth"]:
    return np.count_nonzero(signed[..., None, :] >= edges[..., None], axis=-1)


def _plateau_depth(samples: Int[np.ndarray, " depth"], runs: np.ndarray) -> int | None:
    """Returns the least of `_DEPTHS` that holds all of a plateau, or None if there is no plateau.

    Each depth is twice the last, so the samples between two of them lie in a layer that is as
    thick as all that is above it. Dither makes a plateau a few steps of quantisation thick.
    """
    in_next_layer = np.diff(samples)
    pile_up = samples[:-2] / (samples[2:] - samples[:-2] + 1)
    depth = _NARROWEST + int(pile_up[_NARROWEST:].argmax())
    if pile_up[depth] < _PILE_UP or not runs[depth]:
        return None
    # Give back the layers that hold no more than the values below the plateau would put there.
    spared = samples[depth] - samples
    return int(np.argmax(spared <= 2 * in_next_layer[depth] + min(4, samples[depth] // 4)))
