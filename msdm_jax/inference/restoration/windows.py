"""Restoration as a separation whose windows are observed through a damaging operator."""

import dataclasses
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Bool, Float

from msdm_jax.audio.arrays import fit
from msdm_jax.diffusion.measurement import Measurement
from msdm_jax.diffusion.observation import Stems, mix
from msdm_jax.families.family import Whole
from msdm_jax.inference.batches import Chunk, Request
from msdm_jax.inference.restoration.damage import Damage, Operator
from msdm_jax.inference.separation import ModelInput, PreparedWindow, Separation, StemBlock, Window
from msdm_jax.networks import fft


@struct.dataclass
class _Hearing:
    """The way from a chunk of stems to what was heard of its window, at the model's level."""

    operators: list[Operator]  # one for each of the model's channels
    offsets: Float[np.ndarray, "channel 1"]
    trusted: Bool[np.ndarray, " time"]
    clean_gain: np.float32
    heard_gain: np.float32
    model_rate: int = struct.field(pytree_node=False)
    rate: int = struct.field(pytree_node=False)

    def clean(self, x: Stems) -> Float[Array, "channel time"]:
        """Returns the mixture of the stems, at the recording's rate and level."""
        mixture = mix(x).reshape(len(self.operators), -1)
        resampled = _resample(mixture, self.model_rate, self.rate)
        return resampled[:, : len(self.trusted)] / self.clean_gain + self.offsets

    def __call__(self, x: Stems) -> Float[Array, "channel time"]:
        pairs = zip(self.operators, self.clean(x), strict=True)
        heard = jnp.stack([operator(channel) for operator, channel in pairs])
        return self.trusted * self.heard_gain * heard


_clean = jax.jit(_Hearing.clean)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Restoration(Separation):
    """How one stream is restored. Its stems sum to the restored mixture."""

    damage: Damage
    weight: float = 1.0  # the share of the model's change that is applied

    def assemble(self, prepared: PreparedWindow, samples: Sequence[Chunk]) -> StemBlock:
        window = prepared.window
        start = window.number * self._hop
        restored = window.audio.copy()
        for model_input, sample in zip(prepared.inputs, samples, strict=True):
            hearing, _ = self._hearing(window, model_input.channels)
            estimates = np.asarray(_clean(hearing, sample))[:, : restored.shape[1]]
            if len(model_input.channels) < len(estimates):
                estimates = estimates.mean(axis=0, keepdims=True)
            for channel, estimate in zip(model_input.channels, estimates, strict=True):
                heard = window.audio[channel]
                merged = self.damage.merge(heard, estimate, channel, start)
                restored[channel] += self.weight * (merged - heard)
        return super().assemble(prepared._replace(window=window._replace(audio=restored)), samples)

    @property
    def _gain(self) -> np.float32:
        return np.float32(self.engine.gain(self.measure) / self.damage.scale)

    def _preprocess(
        self, window: Window, channels: list[int], draw: int, shift: int
    ) -> list[ModelInput]:
        hearing, y = self._hearing(window, channels)
        shape = len(self.engine.stems), self.engine.channels * self.chunk
        noise = float(self.damage.noise * hearing.heard_gain)
        iterations = self.damage.iterations
        measurement = Measurement(hearing, y, shape, noise, linear=False, iterations=iterations)
        request = Request((self.seed, shift, window.number), measurement)
        return [ModelInput(request, tuple(channels), draw, shift, Whole())]

    def _hearing(self, window: Window, channels: Sequence[int]) -> tuple[_Hearing, np.ndarray]:
        """Returns the measurement operator of these channels, and what it must give."""
        rows = list(channels) * (self.engine.channels // len(channels))
        start = window.number * self._hop
        measured = [self.damage.measured(window.audio[row], row) for row in rows]
        heard, offsets = zip(*measured, strict=True)
        hearing = _Hearing(
            operators=[self.damage.operator(row, start) for row in rows],
            offsets=np.array(offsets, np.float32)[:, None],
            trusted=self._trusted(start, window.audio.shape[1]),
            clean_gain=self._gain,
            heard_gain=np.float32(self.engine.gain(self.measure)),
            model_rate=self.engine.sample_rate,
            rate=self.rate,
        )
        padded = fit(np.stack(heard), self._window_length)
        return hearing, hearing.trusted * hearing.heard_gain * padded

    def _trusted(self, start: int, length: int) -> Bool[np.ndarray, " time"]:
        """Returns a window's samples, but for padding and the edges that it shares with others.

        At those edges, an operator with a memory would need audio from outside the window.
        """
        margin = self.overlap // 16
        first = margin if start else 0
        stop = length if start + length >= self.measure.frames else length - margin
        positions = np.arange(self._window_length)
        return (first <= positions) & (positions < stop)


def _resample(audio: Float[Array, "channel _"], source: int, target: int) -> Array:
    """Changes the rate through the spectrum, so that JAX has the gradient. The end is padded."""
    if source == target:
        return audio
    period = source // math.gcd(source, target)
    length = fft.fast_length(-(-audio.shape[1] // period)) * period
    spectrum = fft.rfft(jnp.pad(audio, ((0, 0), (0, length - audio.shape[1]))))
    bins = length * target // source // 2 + 1
    spectrum = jnp.pad(spectrum[:, :bins], ((0, 0), (0, max(0, bins - spectrum.shape[1]))))
    return fft.irfft(spectrum) * (target / source)
