"""Sharing among the stems what lies above the model's Nyquist frequency."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from msdm_jax.audio.arrays import fit
from msdm_jax.families.family import Signal

_FRAME = 128  # samples, at the model's rate, over which a stem's share of the treble is judged


def treble_shares(
    stems: Float[np.ndarray, "stem time"], model_rate: int, rate: int, length: int
) -> Iterator[Signal]:
    """Yields each stem's share of the treble, as `length` samples at `rate`. They sum to 1."""
    energies = np.stack([_treble_energy(stem) for stem in stems])
    hop = _FRAME * rate / model_rate
    return _interpolate(energies / energies.sum(axis=0), hop, length)


def _treble_energy(stem: Signal) -> Float[np.ndarray, " frame"]:
    """Returns the energy in each frame of the fourth difference, which is a high-pass filter."""
    padded_length = len(stem) + -len(stem) % _FRAME
    frames = fit(np.diff(stem, n=4), padded_length).reshape(-1, _FRAME)
    return np.einsum("ft,ft->f", frames, frames) + np.float32(1e-18)


def _interpolate(rows: Float[np.ndarray, "row frame"], hop: float, length: int) -> Iterator[Signal]:
    """Yields straight lines between the centres of frames that are `hop` samples long.

    `np.interp` would do the same, more slowly.
    """
    centres = np.ceil((np.arange(rows.shape[1]) + 0.5) * hop).astype(int)
    edges = np.concatenate([[0], np.minimum(centres, length), [length]])
    spans = np.diff(edges)
    starts = np.repeat(edges[:-1].astype(np.float32), spans)
    elapsed = np.arange(length, dtype=np.float32) - starts
    for row in np.pad(rows, ((0, 0), (1, 1)), "edge"):
        slopes = np.diff(row) / np.float32(hop)
        yield np.repeat(row[:-1], spans) + np.repeat(slopes, spans) * elapsed
