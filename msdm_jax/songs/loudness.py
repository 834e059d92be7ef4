"""Loudness normalization of a chunk before a network gets it, and its inverse for the stems.

A network that attends over a whole chunk takes a quiet passage for the tail of a loud one, and
never met long silence in training. So silence is cut out, a very quiet passage is processed by
itself, and what is only somewhat quiet is raised.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from msdm_jax.audio import stream
from msdm_jax.audio.arrays import Block, fit
from msdm_jax.families.family import Whole

Mixture = Float[np.ndarray, " time"]
Frames = Shaped[np.ndarray, " frame"]

_FRAME = 0.003  # seconds; a loud frame's errors would drown any quiet samples in it
_SILENT = 1e-7  # of the loudest frame's power
_PAUSE = 161  # frames; silence or loudness that is any shorter is part of the music
_LULL = 501  # frames; and so is any shorter lull
_EDGE = 9  # frames, centred on a change of passage, that may hold some of both
_APART = 25.0  # in power; what is this far below the loudest music is processed by itself
_RANGE = 4.0  # in power; the rest is raised until it is this near


class Passage(NamedTuple):
    """The part of a chunk that a network gets at once."""

    kept: Bool[np.ndarray, " time"]
    gains: Float[np.ndarray, " kept"]
    shares: Float[np.ndarray, " kept"]  # under 1 in a crossfade

    def apply(self, audio: Block) -> Block:
        """Returns the passage's samples, with their gains."""
        return audio[:, self._indices] * self.gains

    def undo(self, audio: Block) -> Block:
        """Inverts `apply`. The audio may be padded to any length, and the result is as long."""
        channels, length = audio.shape
        restored = np.zeros((channels, max(length, len(self.kept))), np.float32)
        samples = fit(audio, self.gains.size) * (self.shares / self.gains)
        restored[:, self._indices] = samples
        return restored[:, :length]

    @property
    def _indices(self) -> slice | Int[np.ndarray, " kept"]:
        """Most passages are a whole chunk, which a slice takes far faster."""
        return slice(len(self.kept)) if self.kept.all() else np.flatnonzero(self.kept)


class _Envelope(NamedTuple):
    """A mixture's power, in those of its frames that are not silent."""

    frame_size: int
    samples: Int[np.ndarray, " sample"]  # the indices of those frames' samples
    peak: Float[np.ndarray, " frame"]  # with the dips between notes filled
    sustained: Float[np.ndarray, " frame"]  # and also without short bursts

    def by_sample(self, values: Frames) -> Float[np.ndarray, " sample"]:
        """Interpolates values between the centres of the frames."""
        positions = np.arange(len(self.samples)) / self.frame_size - 0.5
        return np.interp(positions, np.arange(len(values)), values)


def passages(mixture: Mixture, rate: int, level: float) -> list[Passage | Whole]:
    """Returns one or two passages, which hold all that sounds.

    Each has an RMS near `level` throughout.
    """
    envelope = _envelope(mixture, rate)
    if envelope is None:
        return [Whole()]
    quiet = envelope.peak < envelope.sustained.max() / _APART
    if quiet.sum() < _LULL:
        quiet[:] = False
    groups = [frames for frames in (~quiet, quiet) if frames.any()]
    return [_passage(mixture, rate, level, envelope, frames) for frames in groups]


def _envelope(mixture: Mixture, rate: int) -> _Envelope | None:
    """Returns the mixture's envelope, or None if it is all silence."""
    size = max(1, round(_FRAME * rate))
    frames = fit(mixture, len(mixture) + -len(mixture) % size).reshape(-1, size)
    powers = np.square(frames, dtype=np.float64).mean(axis=1)
    if not powers.any():
        return None
    sounding = _closing(powers > _SILENT * powers.max(), _PAUSE)
    samples = np.flatnonzero(np.repeat(sounding, size)[: len(mixture)])

    # Closing fills the dips between notes, but leaves a step in loudness where it is.
    closed = _closing(powers[sounding], _LULL)
    peak = _neighbours(closed, 3).max(axis=1)
    sustained = _neighbours(closed, _PAUSE).min(axis=1)
    # What an end of the chunk cuts short may go on beyond it.
    sustained[[0, -1]] = peak[[0, -1]]
    return _Envelope(size, samples, peak, sustained)


def _closing(values: Frames, size: int) -> Frames:
    """Returns the morphological closing, which fills every dip that is shorter than `size`."""
    dilated = _neighbours(values, size).max(axis=1)
    return _neighbours(dilated, size).min(axis=1)


def _neighbours(values: Frames, size: int) -> Shaped[np.ndarray, "frame size"]:
    """Returns the `size` values around each. SciPy's filters would take a long time to import."""
    mirrored = np.pad(values, size // 2, "symmetric")
    return np.lib.stride_tricks.sliding_window_view(mirrored, size)


def _passage(
    mixture: Mixture, rate: int, rms: float, envelope: _Envelope, frames: Bool[np.ndarray, " frame"]
) -> Passage:
    """Returns the passage that is made of these frames, with gains that bring it to `rms`."""
    shares = envelope.by_sample(frames).astype(np.float32)
    inside = shares > 0
    kept = np.zeros(len(mixture), bool)
    kept[envelope.samples] = inside

    boost = np.maximum(1, envelope.sustained[frames].max() / _RANGE / envelope.peak)
    # The next passage's first milliseconds, if they slip in, must not set this one's loudness.
    interior = _neighbours(frames, _EDGE).all(axis=1)
    if not interior.any():
        interior = frames
    cut = np.minimum(1, envelope.peak[interior].max() / envelope.peak)

    gains = envelope.by_sample(np.sqrt(boost * cut))[inside]
    gains *= stream.measure([gains * mixture[kept]], rate).gain_to(rms)
    return Passage(kept, gains.astype(np.float32), shares[inside])
