"""A tight-frame short-time Fourier transform: white noise stays white, at the same level."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float


def _window(size: int) -> Float[np.ndarray, " size"]:
    """The sine window, with unit energy. Its square sums to a constant at half overlap."""
    return (np.sin(np.pi * (np.arange(size) + 0.5) / size) * np.sqrt(2 / size)).astype(np.float32)


def stft(x: Float[Array, "*rows time"], size: int, hop: int) -> Complex[Array, "*rows frame bin"]:
    overlap = size // hop
    padding = (size - hop, size - hop + -x.shape[-1] % hop)
    hops = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [padding]).reshape(*x.shape[:-1], -1, hop)
    count = hops.shape[-2] - overlap + 1
    frames = jnp.concatenate([hops[..., i : i + count, :] for i in range(overlap)], axis=-1)
    return jnp.fft.rfft(frames * _window(size))


def istft(
    spectrum: Complex[Array, "*rows frame bin"], hop: int, length: int
) -> Float[Array, "*rows length"]:
    frames = jnp.fft.irfft(spectrum)
    count, size = frames.shape[-2:]
    overlap, frames = size // hop, frames * (_window(size) * hop)
    pieces = [
        frames[..., overlap - 1 - i : count - i, i * hop : (i + 1) * hop] for i in range(overlap)
    ]
    return sum(pieces[1:], pieces[0]).reshape(*spectrum.shape[:-2], -1)[..., :length]
