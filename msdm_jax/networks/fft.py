"""Real FFTs along the last axis, which cannot hang.

From jaxlib 0.11, an FFT on a CPU waits for the thread pool that it is running on (a consequence of
openxla/xla pull request 46347). Two at once on two cores then wait for each other for ever. There,
these functions use matrix products instead.
"""

import math

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jaxtyping import Array, Complex, Float

Frames = Float[Array, "*rows size"]
Spectra = Complex[Array, "*rows size//2+1"]

_CPU_FFT_CAN_HANG = not jaxlib.__version__.startswith("0.10.")


def fast_length(length: int) -> int:
    """Returns a length of at least this that is even, as `irfft`'s is, and has small factors."""
    import scipy.fft  # It is slow to import, and the networks' own lengths are powers of two.

    return 2 * scipy.fft.next_fast_len(-(-length // 2))


def rfft(frames: Frames) -> Spectra:
    if not _CPU_FFT_CAN_HANG:
        return jnp.fft.rfft(frames)
    return jax.lax.platform_dependent(frames, cpu=rfft_by_products, default=jnp.fft.rfft)


def irfft(spectra: Spectra) -> Frames:
    if not _CPU_FFT_CAN_HANG:
        return jnp.fft.irfft(spectra)
    return jax.lax.platform_dependent(spectra, cpu=irfft_by_products, default=jnp.fft.irfft)


def rfft_by_products(frames: Frames) -> Spectra:
    return jax.lax.complex(*_cooley_tukey(frames))


def irfft_by_products(spectra: Spectra) -> Frames:
    """The transpose of the forward transform, with each bin counted for its mirror image too."""
    size = 2 * (spectra.shape[-1] - 1)
    weights = np.r_[1, np.full(size // 2 - 1, 2), 1].astype(np.float32) / size
    frames = jax.ShapeDtypeStruct((*spectra.shape[:-1], size), jnp.float32)
    transposed = jax.linear_transpose(_cooley_tukey, frames)
    return transposed((spectra.real * weights, spectra.imag * weights))[0]


def _cooley_tukey(frames: Frames) -> tuple[Array, Array]:
    """One split of the DFT into two short ones. Returns the real and the imaginary parts."""
    *rows, size = frames.shape
    outer = max(n for n in range(1, math.isqrt(size) + 1) if size % n == 0)
    inner = size // outer
    grid = frames.reshape(-1, outer, inner)

    cos, sin = _phasors(outer, outer, outer)
    real, imag = jnp.split(jnp.einsum("fab,ak->fkb", grid, np.hstack([cos, sin])), 2, axis=1)
    cos, sin = _phasors(outer, inner, size)
    twiddled = jnp.concatenate([real * cos - imag * sin, real * sin + imag * cos], axis=-1)
    cos, sin = _phasors(inner, inner // 2 + 1, inner)
    both = jnp.einsum("fkb,bl->flk", twiddled, np.block([[cos, sin], [-sin, cos]]))

    real, imag = (part.reshape(*rows, -1) for part in jnp.split(both, 2, axis=1))
    return real[..., : size // 2 + 1], imag[..., : size // 2 + 1]


def _phasors(rows: int, columns: int, period: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the parts of exp(-2 pi i row column / period)."""
    angles = -2 * np.pi * np.outer(np.arange(rows), np.arange(columns)) / period
    return np.cos(angles).astype(np.float32), np.sin(angles).astype(np.float32)
