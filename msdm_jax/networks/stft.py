"""A tight-frame short-time Fourier transform: white noise stays white, at the same level."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from msdm_jax.networks.fft import irfft, rfft
from msdm_jax.networks.staging import stage_on_cpu


def window(size: int) -> Float[np.ndarray, " size"]:
    """Returns the sine window, with unit energy. Its square sums to a constant at half overlap."""
    sine = np.sin(np.pi * (np.arange(size) + 0.5) / size)
    return (sine * np.sqrt(2 / size)).astype(np.float32)


def stft(x: Float[Array, "*rows time"], size: int, hop: int) -> Complex[Array, "*rows frame bin"]:
    """Returns the spectra of frames of `size` samples, `hop` apart. `hop` must divide `size`."""
    overlap = size // hop
    before = size - hop
    after = before + -x.shape[-1] % hop
    padded = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(before, after)])
    hops = padded.reshape(*x.shape[:-1], -1, hop)
    count = hops.shape[-2] - overlap + 1
    frames = jnp.concatenate([hops[..., i : i + count, :] for i in range(overlap)], axis=-1)
    return rfft(frames * window(size))


def istft(
    spectrum: Complex[Array, "*rows frame bin"], hop: int, length: int
) -> Float[Array, "*rows length"]:
    """Inverts `stft` by overlap-add, and returns the first `length` samples."""
    frames = irfft(spectrum)
    # Fused with the reshaping that follows it, the sum would be a scalar loop.
    hops = stage_on_cpu(_overlap_add, frames.reshape(*frames.shape[:-1], -1, hop))
    return hops.reshape(*spectrum.shape[:-2], -1)[..., :length]


def _overlap_add(frames: Float[Array, "*rows frame overlap hop"]) -> Float[Array, "*rows _ hop"]:
    """Windows the frames, and sums the pieces of them that fall on each hop."""
    count, overlap, hop = frames.shape[-3:]
    frames = frames * (window(overlap * hop) * hop).reshape(overlap, hop)
    pieces = [frames[..., overlap - 1 - i : count - i, i, :] for i in range(overlap)]
    return sum(pieces[1:], start=pieces[0])


def power(z: Complex[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Returns the squared magnitude."""
    return z.real**2 + z.imag**2


def shift(x: Array, by: int, axis: int) -> Array:
    """Moves x along an axis, and fills the gap with zeros."""
    padding = [(by, -by, 0) if index == axis else (0, 0, 0) for index in range(x.ndim)]
    return jax.lax.pad(x, jnp.zeros((), x.dtype), padding)
