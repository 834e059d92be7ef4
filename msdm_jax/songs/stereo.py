"""Stereo stems, from a separation of the two channels' mean.

This is the multichannel Wiener filter of Duong et al. (2010), with one spatial covariance for each
stem at all frequencies. The mono stems say when and where in the spectrum each one sounds, and so
where it is panned. The filter then moves to each stem the sound that comes from its direction.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from msdm_jax.audio.arrays import fit
from msdm_jax.diffusion.observation import Stems, mix
from msdm_jax.networks.stft import istft, power, stft

Spectra = Complex[Array, "*stem frame bin"]
Weights = Float[Array, "stem frame bin"]

_SIZE = 2048
_HOP = 1024
_ROUNDS = 3
_WIDTH = 1e-3  # No stem is taken to be narrower than this, as a share of its power.
_TINY = 1e-12
# Power is summed over cells of this size. Within less, any two sounds may cancel by chance.
_CELL_FRAMES = 8
_CELL_BINS = 4
_MARGIN = 1.5  # in power; a stem at one side is as strong in the difference as in the mean
_OPPOSED = 0.0025  # of the power; panning and light reverberation stay below this


class _Covariance(NamedTuple):
    """Each stem's spatial covariance, of the channels' mean (mid) and half difference (side)."""

    mid: Array
    cross: Array
    side: Array


def out_of_phase(pair: Float[np.ndarray, "2 time"], rate: int) -> bool:
    """Returns whether some sound is stronger in the channels' difference than in their mean.

    The network would get too little of it in the mean, and the filter cannot make up for that.
    """
    size = 64 * math.ceil(rate * _SIZE / 22_050 / 64)  # as long as the filter's, with small factors
    length = pair.shape[1]
    left, right = fit(pair, length + -length % (size * _CELL_FRAMES))
    frames = np.stack([left + right, left - right]).reshape(2, -1, _CELL_FRAMES, size)
    peak = np.abs(pair).max() + np.float32(_TINY)
    frames *= np.hanning(size).astype(np.float32) / peak

    bins = min(size // 2, _HOP) // _CELL_BINS * _CELL_BINS
    spectra = np.fft.rfft(frames, norm="ortho")[..., :bins]  # Unscaled, it would work in float64.
    powers = np.sum(np.abs(spectra) ** 2, axis=2)
    mid, side = powers.reshape(2, -1, _CELL_BINS).sum(axis=-1)
    excess = np.maximum(side - _MARGIN * mid, 0)
    return bool(excess.sum() > _OPPOSED * (mid + side).sum())


@jax.jit
def spread(stems: Stems, mixture: Float[Array, "2 time"]) -> Float[Array, "stem 2 time"]:
    """Returns stereo stems that sum to `mixture`, from mono `stems` that sum to its mean."""
    scale = jnp.abs(mixture).max() + _TINY
    left, right = mixture / scale
    mid, side = stft(jnp.stack([left + right, left - right]) / 2, _SIZE, _HOP)
    mono = stft(stems / scale, _SIZE, _HOP)
    # Shares of the amplitude are less sure than shares of the power, so panning can overrule them.
    shares = _shares(jnp.sqrt(power(mono)))
    magnitude = jnp.sqrt(power(mid) + power(side) + _TINY)

    covariance = _covariance(mid, side, shares**4 / magnitude)
    mids, sides = _wiener_filter(mid, side, shares, covariance)
    for _ in range(_ROUNDS - 1):
        weights = _shares(power(mids) + power(sides)) ** 3 / magnitude
        covariance = _covariance(mids, sides, weights)
        mids, sides = _wiener_filter(mid, side, shares, covariance)

    # What the mono stems hold beyond a share of each bin is panned in the same way.
    detail = mono - shares * mid
    panned = detail * covariance.cross / covariance.mid
    mids = mids + detail
    sides = sides + panned - shares * mix(panned)
    channels = jnp.stack([mids + sides, mids - sides], axis=1)
    return scale * istft(channels, _HOP, stems.shape[1])


def _shares(weights: Weights) -> Weights:
    """Returns the weights, scaled to sum to 1 over the stems."""
    return (weights + _TINY) / mix(weights + _TINY)


def _covariance(mid: Spectra, side: Spectra, weights: Weights) -> _Covariance:
    """Estimates each stem's covariance. The weights favour the bins that a stem has to itself."""

    def weighted_sum(values: Array) -> Array:
        return (weights * values).sum(axis=(1, 2), keepdims=True)

    by_bin = _Covariance(power(mid), (side * mid.conj()).real, power(side))
    sums = _Covariance(*map(weighted_sum, by_bin))
    trace = sums.mid + sums.side + _TINY
    return _Covariance(
        mid=sums.mid / trace + _WIDTH,
        cross=sums.cross / trace,
        side=sums.side / trace + _WIDTH,
    )


def _wiener_filter(
    mid: Spectra, side: Spectra, shares: Weights, covariance: _Covariance
) -> tuple[Spectra, Spectra]:
    """Returns each stem's mid and side.

    They are the stem's covariance, times the inverse of the mixture's, times the mixture.
    """
    stem = _Covariance(*(shares * entry for entry in covariance))
    total = _Covariance(*map(mix, stem))
    determinant = total.mid * total.side - total.cross**2
    solved_mid = (total.side * mid - total.cross * side) / determinant
    solved_side = (total.mid * side - total.cross * mid) / determinant
    mids = stem.mid * solved_mid + stem.cross * solved_side
    sides = stem.cross * solved_mid + stem.side * solved_side
    return mids, sides
