"""A denoiser small enough to train on a CPU: it predicts variances for a Wiener filter."""

from typing import Any

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from msdm_jax.diffusion.observation import Kind, Scalar, Stems, mix
from msdm_jax.networks.stft import istft, power, stft
from msdm_jax.songs.networks import wiener
from msdm_jax.songs.networks.cells import (
    BANDS,
    CELLS,
    HOP,
    LOW,
    QUIET,
    SIZE,
    by_band,
    compress,
    mixture_features,
    pool,
    widen,
)
from msdm_jax.songs.networks.neighbours import BAND_AXIS, FRAME_AXIS, NeighbourConv
from msdm_jax.songs.networks.notes import NoteHead
from msdm_jax.songs.networks.trunk import (
    Bands,
    Embedding,
    FrameBlock,
    Frames,
    dense,
    embed_noise_level,
    frame_context,
    norm,
)


class SpectralNet(nn.Module):
    """A small denoiser. Its first four fields are `network.spectral` in a config."""

    band_features: int
    frame_features: int
    blocks: int
    note_features: int
    sigma_data: float
    dtype: Any = jnp.float32

    @nn.compact
    def __call__(self, x: Stems, sigma: Scalar, kind: Kind | None = None) -> Stems:
        if kind is None:
            kind = Kind.nothing(len(x))
        free = ~kind.given[:, None, None]
        spectra = stft(x, SIZE, HOP)
        total = mix(spectra)

        # Powers are measured against their own noise, so noisy inputs fade as sigma grows.
        cell_power = compress(pool(power(spectra)) / jnp.where(free, sigma**2, QUIET))
        noise_power = QUIET + sigma**2 * free.sum() * ~kind.summed
        stem_features = [*(cell_power * free), *(cell_power * ~free / 2)]
        sum_features = mixture_features(total, noise_power)
        inputs = jnp.concatenate([*map(by_band, stem_features + sum_features)], axis=-1)
        embedding = embed_noise_level(sigma, kind)
        outputs, frames = self._network(inputs, embedding, len(x))

        # Each cell's log variance also leans directly on its own power and on the mixture's.
        offset, stem_slope, mixture_slope = jnp.split(outputs, [CELLS, CELLS + 1], axis=-1)
        logits = offset + (1 + stem_slope) * by_band(cell_power * free)
        logits += mixture_slope * by_band(sum_features[0])
        scale = wiener.variance_scale(sigma, self.sigma_data)
        logits = 2 * logits.reshape(cell_power.shape) - 3

        tones = jnp.zeros_like(spectra)
        if self.note_features:
            notes = NoteHead(self.note_features, SIZE, self.dtype, name="notes")
            log_snr = logits[..., :LOW] + jnp.log(scale)
            context = frame_context(frames, embedding)
            low_tones, change = notes(spectra[..., :LOW], log_snr, context, sigma, kind)
            tones = widen(low_tones, spectra)
            logits += widen(change, logits)

        mean = wiener.posterior_mean(spectra, tones, logits, scale, mix(free * spectra), kind)
        return istft(jnp.where(free, mean, spectra), HOP, x.shape[-1])

    @nn.nowrap
    def _network(
        self, inputs: Bands, embedding: Embedding, stems: int
    ) -> tuple[Float[Array, "stem frame band cell+2"], Frames]:
        """Applies local convolutions over bands and time, in turn with a stream of whole frames."""
        width = self.band_features
        dtype = self.dtype
        bands = dense(inputs, width, dtype, "input") + nn.Dense(width, name="embed2")(embedding)
        bands += self.param("position", nn.initializers.normal(0.5), (BANDS, width))
        frames = jnp.zeros((len(bands), self.frame_features))
        for index in range(self.blocks):
            if index:
                block = FrameBlock(2 ** ((index - 1) % 4), dtype, name=f"frames{index}")
                bands, frames = block(bands, frames)
            bands = _BandBlock(2 ** (index % 3), dtype, name=f"bands{index}")(bands, embedding)
        outputs = dense(norm(bands), stems * (CELLS + 2), dtype, "output", zero=True)
        return jnp.moveaxis(outputs.reshape(*bands.shape[:2], stems, -1), 2, 0), frames


class _BandBlock(nn.Module):
    """Mixes neighbouring bands, then neighbouring frames. Weights are shared by all bands."""

    dilation: int
    dtype: Any

    @nn.compact
    def __call__(self, x: Bands, embedding: Embedding) -> Bands:
        width = x.shape[-1]
        gain = 1 + self.param("gain", nn.zeros, x.shape[1:])
        gain += dense(embedding, width, jnp.float32, "film", zero=True)
        h = NeighbourConv(1, BAND_AXIS, self.dtype, name="across")(norm(x) * gain)
        h = nn.silu(h + self.param("bias", nn.zeros, x.shape[1:]))
        return x + NeighbourConv(self.dilation, FRAME_AXIS, self.dtype, name="along")(h) / 2
