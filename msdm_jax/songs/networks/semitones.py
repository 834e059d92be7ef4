"""Between the STFT's low bins and one sinusoid for each semitone."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from msdm_jax.networks.stft import window

Spectra = Complex[Array, "stem frame bin"]
Tones = Complex[Array, "stem frame pitch"]

KEYS = np.arange(28, 96)  # E1 to B6, as MIDI numbers them
PITCHES = 440 * 2 ** ((KEYS - 69) / 12) / 22_050  # in cycles a sample, at 22,050 Hz


class Semitones:
    """A filter bank with one sinusoid for each semitone, for frames of `size` that overlap by half.

    `narrow` is each pitch's power spectrum, and `wide` shares every bin out among the pitches.
    """

    def __init__(self, size: int, frames: int, bins: int) -> None:
        waves = np.exp(2j * np.pi * PITCHES[:, None] * np.arange(size)) * window(size)
        self._atoms = (np.fft.fft(waves)[:, :bins] / np.sqrt(size)).astype(np.complex64)
        cycles = np.arange(frames)[:, None] * (size // 2) * PITCHES
        self._carriers = np.exp(2j * np.pi * cycles).astype(np.complex64)
        self.narrow = np.abs(self._atoms) ** 2
        nearest = [np.interp(np.arange(bins) / size, PITCHES, row) for row in np.eye(len(PITCHES))]
        wide = self.narrow + nearest
        self.wide = (wide / wide.sum(axis=0)).astype(np.float32)

    def analyse(self, spectra: Spectra) -> Tones:
        """Returns each pitch's complex amplitude in each frame.

        A steady tone gives the same number in every frame. White noise gains half its power.
        """
        return _dot(spectra, self._atoms.conj().T) * self._carriers.conj()

    def synthesise(self, tones: Tones) -> Spectra:
        """Returns the spectra of sinusoids with these amplitudes."""
        return _dot(tones * self._carriers, self._atoms)


def _dot(z: Complex[Array, "*rows in"], w: Complex[np.ndarray, "in out"]) -> Array:
    """Returns `z @ w` by one real product, which a CPU does far faster."""
    parts = jnp.concatenate([z.real, z.imag], axis=-1)
    product = parts @ np.block([[w.real, w.imag], [-w.imag, w.real]])
    return jax.lax.complex(*jnp.split(product, 2, axis=-1))
