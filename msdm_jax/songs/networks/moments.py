"""A short window under the long one. Each frame is 8 moments of 6 ms, in the same 18 bands.

A gain under a 93 ms window smears a drum hit over all of it. Gains for each moment take that back.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from msdm_jax.diffusion.observation import Scalar, Stems, mix
from msdm_jax.networks.staging import stage_on_cpu
from msdm_jax.networks.stft import istft, power, stft
from msdm_jax.songs.music.cues import TICK
from msdm_jax.songs.networks.cells import BANDS, HOP, compress

MOMENTS = HOP // TICK
Moments = Float[Array, "*rows frame band moment"]

_WIDTHS = [2] * 12 + [6] * 4 + [40, 41]  # each band's short bins
_MEMBERS = np.repeat(np.eye(BANDS, dtype=np.float32), _WIDTHS, axis=0)


class Noise(NamedTuple):
    """What `sharpen` needs where the stems were noisy."""

    sigma: Scalar
    loudness_slopes: Float[Array, "stem frame band 1"]  # how far each gain leans on its loudness


def analyse(x: Float[Array, "*rows time"]) -> Complex[Array, "*rows tick bin"]:
    """Returns the short STFT, whose moments 8t to 8t + 7 lie around the centre of long frame t."""
    padding = HOP // 2, HOP // 2 - TICK + -x.shape[-1] % HOP
    return stft(jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [padding]), 2 * TICK, TICK)


def energy(spectra: Complex[Array, "*rows tick bin"]) -> Moments:
    """Returns the mean power in each band, for each moment of each frame."""
    bands = power(spectra) @ (_MEMBERS / _MEMBERS.sum(axis=0))
    return bands.reshape(*bands.shape[:-2], -1, MOMENTS, BANDS).swapaxes(-1, -2)


def sharpen(
    estimate: Stems,
    logits: Moments,
    summed: Bool[Array, ""],
    noise: Noise | None,
) -> Stems:
    """Turns each moment up or down, and keeps the stems' sum if it was observed.

    With `noise`, what stands well above it is left alone, since that is already known more
    precisely than any gain could be.
    """
    spectra = analyse(estimate)
    powers = energy(spectra)
    if noise is None:
        change = jnp.tanh(logits)
    else:
        snr = powers / noise.sigma**2
        change = jnp.tanh(logits + noise.loudness_slopes * compress(100 * snr))
        change *= jax.lax.rsqrt(1 + snr)
    shares = powers * (1 + change) ** 2
    shares = summed * shares / (mix(shares) + 1e-14)
    moved = _spread(change) * spectra
    moved -= _spread(shares) * mix(moved)
    # On a CPU, whatever sums the stems would otherwise synthesise them again.
    return stage_on_cpu(_add, estimate, moved)


def _add(estimate: Stems, spectra: Complex[Array, "stem tick bin"]) -> Stems:
    return estimate + istft(spectra, TICK, HOP // 2 + estimate.shape[-1])[..., HOP // 2 :]


def _spread(moments: Moments) -> Float[Array, "*rows tick bin"]:
    return moments.swapaxes(-1, -2).reshape(*moments.shape[:-3], -1, BANDS) @ _MEMBERS.T
