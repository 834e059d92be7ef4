"""Stereo stems, from a separation of the two channels' mean.

This is the multichannel Wiener filter of Duong et al. (2010), with one place for each stem at all
frequencies. The mono stems say when and where in the spectrum each one sounds, and so where it is
panned. The filter then moves to each stem the sound that comes from its place.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, Complex, Float

from msdm_jax.audio.decode import fit
from msdm_jax.diffusion.observation import Stems, mix
from msdm_jax.networks.stft import istft, power, stft

Spectra = Complex[Array, "*stem frame bin"]
Place = tuple[Array, Array, Array]  # each stem's covariance: of mid, of mid with side, and of side

_SIZE, _HOP = 2048, 1024
_ROUNDS = 3
_WIDTH = 1e-3  # No stem is taken to be narrower than this, as a share of its power.
_TINY = 1e-12
_CELL = 8, 4  # frames and bins; within less, any two sounds may cancel by chance
_MARGIN = 1.5  # in power; a stem at one side is as strong in the difference as in the mean
_OPPOSED = 0.0025  # of the power; panning and light reverberation stay below this


def out_of_phase(pair: Float[np.ndarray, "2 time"], rate: int) -> bool:
    """Whether some sound is stronger in the channels' difference than in their mean.

    The network would hear too little of it in the mean, and the filter cannot make up for that.
    """
    size = 2 * scipy.fft.next_fast_len(rate * _HOP // 22_050, real=True)
    left, right = fit(pair, pair.shape[1] + -pair.shape[1] % (size * _CELL[0]))
    frames = np.stack([left + right, left - right]).reshape(2, -1, _CELL[0], size)
    frames *= np.hanning(size).astype(np.float32) / (np.abs(pair).max() + np.float32(_TINY))
    bins = min(size // 2, _HOP) // _CELL[1] * _CELL[1]
    powers = np.sum(np.abs(scipy.fft.rfft(frames)[..., :bins]) ** 2, axis=2)
    mid, side = powers.reshape(2, -1, _CELL[1]).sum(axis=-1)
    return bool(np.maximum(side - _MARGIN * mid, 0).sum() > _OPPOSED * (mid + side).sum())


@jax.jit
def spread(stems: Stems, mixture: Float[Array, "2 time"]) -> Float[Array, "stem 2 time"]:
    """`stems` sum to the mean of the channels, and the result sums to `mixture`."""
    scale = jnp.abs(mixture).max() + _TINY
    left, right = mixture / scale
    mid, side = stft(jnp.stack([left + right, left - right]) / 2, _SIZE, _HOP)
    mono = stft(stems / scale, _SIZE, _HOP)
    # Shares of the amplitude are less sure than shares of the power, so panning can overrule them.
    shares = _shares(jnp.sqrt(power(mono)))
    loudness = jnp.sqrt(power(mid) + power(side) + _TINY)

    place = _place(mid, side, shares**4 / loudness)
    mids, sides = _filter(mid, side, shares, place)
    for _ in range(_ROUNDS - 1):
        place = _place(mids, sides, _shares(power(mids) + power(sides)) ** 3 / loudness)
        mids, sides = _filter(mid, side, shares, place)

    # What the mono stems hold beyond a share of each bin goes to the same place.
    detail = mono - shares * mid
    panned = detail * place[1] / place[0]
    mids, sides = mids + detail, sides + panned - shares * mix(panned)
    return scale * istft(jnp.stack([mids + sides, mids - sides], axis=1), _HOP, stems.shape[1])


def _shares(sizes: Float[Array, "stem frame bin"]) -> Float[Array, "stem frame bin"]:
    return (sizes + _TINY) / mix(sizes + _TINY)


def _place(mid: Spectra, side: Spectra, weights: Float[Array, "stem frame bin"]) -> Place:
    """The weights favour the bins that a stem has to itself."""
    products = power(mid), (side * mid.conj()).real, power(side)
    a, b, c = ((weights * product).sum(axis=(1, 2), keepdims=True) for product in products)
    total = a + c + _TINY
    return a / total + _WIDTH, b / total, c / total + _WIDTH


def _filter(
    mid: Spectra, side: Spectra, shares: Float[Array, "stem frame bin"], place: Place
) -> tuple[Spectra, Spectra]:
    """Each stem's covariance, times the inverse of the mixture's, times the mixture."""
    a, b, c = (shares * part for part in place)
    all_a, all_b, all_c = mix(a), mix(b), mix(c)
    determinant = all_a * all_c - all_b**2
    u, v = (all_c * mid - all_b * side) / determinant, (all_a * side - all_b * mid) / determinant
    return a * u + b * v, b * u + c * v
