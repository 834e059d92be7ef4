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
from msdm_jax.songs.networks.notes import NoteHead
from msdm_jax.songs.networks.trunk import (
    Bands,
    FrameBlock,
    Frames,
    conditions,
    dense,
    norm,
    taps,
)


class SpectralNet(nn.Module):
    """The first four fields are the `network.spectral` section of a config."""

    band_features: int
    frame_features: int
    blocks: int
    note_features: int
    sigma_data: float
    dtype: Any = jnp.float32

    @nn.compact
    def __call__(self, x: Stems, sigma: Scalar, kind: Kind | None = None) -> Stems:
        kind = Kind.nothing(len(x)) if kind is None else kind
        free = ~kind.given[:, None, None]
        spectra = stft(x, SIZE, HOP)
        total = mix(spectra)

        # Powers are measured against their own noise, so noisy inputs fade as sigma grows.
        own = compress(pool(power(spectra)) / jnp.where(free, sigma**2, QUIET))
        noise = QUIET + sigma**2 * free.sum() * ~kind.summed
        features = [*(own * free), *(own * ~free / 2), *mixture_features(total, noise)]
        inputs = jnp.concatenate([by_band(feature) for feature in features], axis=-1)
        embedding = nn.silu(nn.Dense(64, name="embed0")(conditions(sigma, kind)))
        embedding = nn.silu(nn.Dense(64, name="embed1")(embedding))
        outputs, frames = self._network(inputs, embedding, len(x))

        # Each cell's log variance also leans directly on its own power and on the mixture's.
        offset, own_slope, mixture_slope = jnp.split(outputs, [CELLS, CELLS + 1], axis=-1)
        logits = offset + (1 + own_slope) * by_band(own * free)
        logits += mixture_slope * by_band(features[2 * len(x)])
        scale = self.sigma_data**2 / (sigma**2 + self.sigma_data**2)  # v / sigma^2 = scale * prior
        logits = 2 * logits.reshape(own.shape) - 3

        tones = jnp.zeros_like(spectra)
        if self.note_features:
            head = NoteHead(self.note_features, SIZE, self.dtype, name="notes")
            odds = logits[..., :LOW] + jnp.log(scale)
            context = jnp.concatenate([norm(frames), jnp.tile(embedding, (len(frames), 1))], -1)
            low, change = head(spectra[..., :LOW], odds, context, sigma, kind)
            tones, logits = widen(low, spectra), logits + widen(change, logits)

        mean = wiener.posterior_mean(spectra, tones, logits, scale, mix(free * spectra), kind)
        return istft(jnp.where(free, mean, spectra), HOP, x.shape[-1])

    @nn.nowrap
    def _network(
        self, inputs: Bands, embedding: Float[Array, " feature"], stems: int
    ) -> tuple[Float[Array, "stem frame band cell+2"], Frames]:
        """Local convolutions over bands and time, in turn with a stream of whole frames."""
        width, dtype = self.band_features, self.dtype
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
    """Mix neighbouring bands, then neighbouring frames. Weights are shared by all bands."""

    dilation: int
    dtype: Any

    @nn.compact
    def __call__(self, x: Bands, embedding: Float[Array, " feature"]) -> Bands:
        width = x.shape[-1]
        gain = 1 + self.param("gain", nn.zeros, x.shape[1:])
        gain += dense(embedding, width, jnp.float32, "film", zero=True)
        h = dense(taps(norm(x) * gain, 1, axis=1), width, self.dtype, "across", bias=False)
        h = nn.silu(h + self.param("bias", nn.zeros, x.shape[1:]))
        return x + dense(taps(h, self.dilation, axis=0), width, self.dtype, "along", bias=False) / 2
