"""Evening out a chunk before a network hears it, and undoing that in the stems.

A network that attends over a whole chunk takes a quiet passage for the tail of a loud one, and
never met long silence in training. So silence is cut out, a very quiet passage is heard by itself,
and what is only somewhat quiet is raised.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from msdm_jax.audio import stream
from msdm_jax.audio.decode import Block, fit
from msdm_jax.families.family import Whole

_FRAME = 0.003  # seconds; a loud frame's errors would drown any quiet samples in it
_SILENT = 1e-7  # of the loudest frame's power
_PAUSE = 161  # frames; silence or loudness that is any shorter is part of the music
_LULL = 501  # frames; and so is any shorter lull
_EDGE = 9  # frames, centred on a change of passage, that may hold some of both
_APART = 25.0  # in power; what is this far below the loudest music is heard by itself
_RANGE = 4.0  # in power; the rest is raised until it is this near


class Passage(NamedTuple):
    """The part of a chunk that a network hears at once."""

    kept: Bool[np.ndarray, " time"]
    gains: Float[np.ndarray, " kept"]
    shares: Float[np.ndarray, " kept"]  # under 1 in a crossfade

    def apply(self, audio: Block) -> Block:
        return audio[:, self.kept] * self.gains

    def undo(self, audio: Block) -> Block:
        """Of what `apply` gave, padded to any length. The result is as long."""
        restored = np.zeros((len(audio), max(audio.shape[1], len(self.kept))), np.float32)
        own = fit(audio, self.gains.size) * (self.shares / self.gains)
        restored[:, np.flatnonzero(self.kept)] = own
        return restored[:, : audio.shape[1]]


def passages(mixture: Float[np.ndarray, " time"], rate: int, level: float) -> list[Passage | Whole]:
    """One or two, which hold all that sounds, and each have an RMS near `level` throughout."""
    size = max(1, round(_FRAME * rate))
    frames = fit(mixture, len(mixture) + -len(mixture) % size).reshape(-1, size)
    powers = np.square(frames, dtype=np.float64).mean(axis=1)
    if not powers.any():
        return [Whole()]
    sounding = ndimage.grey_closing(powers > _SILENT * powers.max(), _PAUSE)
    samples = np.flatnonzero(np.repeat(sounding, size)[: len(mixture)])
    # Closing fills the dips between notes, but leaves a step in loudness where it is.
    peaks = ndimage.grey_closing(powers[sounding], _LULL)
    held, peaks = ndimage.minimum_filter1d(peaks, _PAUSE), ndimage.maximum_filter1d(peaks, 3)
    held[[0, -1]] = peaks[[0, -1]]  # What an end of the chunk cuts short may go on beyond it.

    def by_sample(values: np.ndarray) -> Float[np.ndarray, " sample"]:
        return np.interp(np.arange(len(samples)) / size - 0.5, np.arange(len(values)), values)

    def passage(members: Bool[np.ndarray, " frame"]) -> Passage:
        shares, kept = by_sample(members).astype(np.float32), np.zeros(len(mixture), bool)
        kept[samples] = heard = shares > 0
        raised = np.maximum(1, held[members].max() / _RANGE / peaks)
        # The next passage's first milliseconds, if they slip in, must not set this one's level.
        inner = ndimage.minimum_filter1d(members, _EDGE)
        lowered = np.minimum(1, peaks[inner if inner.any() else members].max() / peaks)
        gains = by_sample(np.sqrt(raised * lowered))[heard]
        gains *= stream.measure([gains * mixture[kept]], rate).gain_to(level)
        return Passage(kept, gains.astype(np.float32), shares[heard])

    quiet = peaks < held.max() / _APART
    quiet &= quiet.sum() >= _LULL
    return [passage(members) for members in (~quiet, quiet) if members.any()]
