"""A lost upper band: finding the cut-off, and adding to the spectrum only above it."""

import dataclasses
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from msdm_jax.audio import stream
from msdm_jax.audio.arrays import Block, fit
from msdm_jax.errors import MsdmError
from msdm_jax.families.family import Signal
from msdm_jax.inference.restoration.damage import Operator, Reader
from msdm_jax.networks import fft

_SPECTRUM_SECONDS = 0.128
_SPECTROGRAM_SECONDS = 0.032
_LOWEST_CUT_OFF = 300  # Hz
_THIRD = 1.25  # of an octave, as a ratio
_CLIFF = 10**2.5  # the least fall in power that is a filter's, and not the music's
_EDGE = 10**1.5  # the fall in power at the cut-off
_TRUSTED = 0.9  # of the band below the cut-off; the filter has weakened the rest
_REACH = 0.85  # of a model's Nyquist frequency; resampling emptied its data not far above that
_HARSHER = 0.6  # of the cut-off, in a trial


@dataclasses.dataclass(frozen=True)
class LowPass:
    """A recording at `rate` that holds nothing above `cut_off`. Both are in Hz."""

    cut_off: float
    rate: int
    noise: ClassVar[float] = 0.0
    iterations: ClassVar[int] = 1
    scale: ClassVar[float] = 1.0
    most_weight: ClassVar[float] = 0.3  # All of the change would cost up to 1 dB of SDR.

    @classmethod
    def find(cls, read: Reader, rate: int, model_rate: int) -> Self:
        """Finds the steepest cliff in the spectrum, or refuses if the model can add nothing."""
        size = round(_SPECTRUM_SECONDS * rate)
        power = np.zeros(size // 2 + 1)
        for block in stream.windows(read(), 32 * size, overlap=size // 2):
            power += np.sum(_spectrogram(block, size) ** 2, axis=(0, 1))
        power += 1e-12 * power.max()

        bins = np.arange(int(_LOWEST_CUT_OFF * _SPECTRUM_SECONDS), int(0.97 * len(power)))
        below = np.array([power[int(k / _THIRD) : k].mean() for k in bins])
        above = np.array([power[min(int(k * _THIRD), bins[-1]) :].max() for k in bins])
        knee = np.argmax(below / above)
        if below[knee] < _CLIFF * above[knee]:
            raise MsdmError("its spectrum has no cut-off, so there is no band to restore")
        cut_off = (np.flatnonzero(power > below[knee] / _EDGE)[-1] + 1) * rate / size
        reach = _REACH * model_rate / 2
        if cut_off > reach:
            raise MsdmError(
                f"it reaches {cut_off:.0f} Hz already, and this model can extend only a band"
                f" that ends below {reach:.0f} Hz"
            )
        return cls(float(cut_off), rate)

    def __str__(self) -> str:
        return f"the band ends at {self.cut_off:.0f} Hz"

    def operator(self, channel: int, start: int) -> Operator:
        return jax.tree_util.Partial(_low_pass, np.float32(_TRUSTED * self.cut_off / self.rate))

    def measured(self, heard: Signal, channel: int) -> tuple[Signal, float]:
        return heard, float(stream.offset(heard)[0])

    def merge(self, heard: Signal, estimate: Signal, channel: int, start: int) -> Signal:
        new = estimate - heard
        return heard + new - self._kept(new)

    def extent(self, heard: Block) -> float:
        _, narrower = self.harsher(heard)
        return float(np.sum(np.square(heard - narrower, dtype=float)))

    def harsher(self, heard: Block) -> tuple[Self, Block]:
        damage = dataclasses.replace(self, cut_off=_HARSHER * self.cut_off)
        return damage, damage._kept(heard)

    def error(self, heard: Block, attempt: Block) -> float:
        """The error is between the roots of magnitude spectrograms.

        The phase of a lost band cannot be found, so no added sound brings the waveform nearer.
        """
        size = round(_SPECTROGRAM_SECONDS * self.rate)
        pair = self._kept(np.stack([heard, attempt]))
        spectra = [np.sqrt(_spectrogram(audio, size)) for audio in pair]
        return float(np.sum((spectra[0] - spectra[1]) ** 2))

    def _kept(self, audio: Block) -> Block:
        """Returns the band below the cut-off."""
        length = audio.shape[-1]
        passband = np.fft.rfftfreq(length) < self.cut_off / self.rate
        return np.fft.irfft(np.fft.rfft(audio) * passband, length)


def _low_pass(cycles: Array, audio: Float[Array, " time"]) -> Float[Array, " time"]:
    """Keeps the frequencies below this many cycles a sample."""
    length = fft.fast_length(len(audio))
    spectrum = fft.rfft(jnp.pad(audio, (0, length - len(audio))))
    return fft.irfft(spectrum * (np.fft.rfftfreq(length) < cycles))[: len(audio)]


def _spectrogram(audio: Block, size: int) -> Float[np.ndarray, "channel frame bin"]:
    """Returns magnitudes, under a window that leaks almost nothing across a cut-off."""
    padded = fit(audio, max(size, audio.shape[1]))
    frames = np.lib.stride_tricks.sliding_window_view(padded, size, axis=1)[:, :: size // 2]
    return np.abs(np.fft.rfft(frames * np.kaiser(size, 12)))
