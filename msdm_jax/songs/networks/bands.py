"""A spectral network for records: Wiener gains under a long window, sharpened under a short one.

It filters as `plain.py` does. But separating in one step needs only the mixture, so there it
skips all that deals with noisy stems and with cues, which is most of the work.
"""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from msdm_jax.diffusion.observation import INFINITE_SIGMA, Kind, Scalar, Stems, mix
from msdm_jax.networks.stft import istft, power, stft
from msdm_jax.songs.music.cues import Cues
from msdm_jax.songs.networks import cells, hints, moments, wiener
from msdm_jax.songs.networks.cells import (
    CELLS,
    HOP,
    LOW,
    QUIET,
    SIZE,
    by_band,
    compress,
    pool,
)
from msdm_jax.songs.networks.notes import JointNoteHead
from msdm_jax.songs.networks.trunk import Bands, Trunk, conditions, dense, norm
from msdm_jax.songs.networks.wiener import Spectra, Spectrum

Embedding = Float[Array, " feature"]


class BandNet(nn.Module):
    """The first six fields are the `network.bands` section of a config."""

    band_features: int
    frame_features: int
    blocks: int
    note_features: int
    cues: bool
    timbres: int
    sigma_data: float
    dtype: Any = jnp.float32

    @nn.compact
    def __call__(
        self, x: Stems, sigma: Scalar | float, kind: Kind | None = None, cues: Cues | None = None
    ) -> Stems:
        """An infinite sigma as a plain float takes the short way, to the same answer."""
        one_step = isinstance(sigma, float) and sigma >= INFINITE_SIGMA
        sigma, kind = jnp.asarray(sigma), Kind.nothing(len(x)) if kind is None else kind
        free = ~kind.given[:, None]
        embedding = nn.silu(nn.Dense(64, name="embed0")(conditions(sigma, kind)))
        embedding = nn.silu(nn.Dense(64, name="embed1")(embedding))
        total, features = _hear(mix(x * free), sigma**2 * free.sum() * ~kind.summed)
        if one_step:
            mean, bands, leaning = *self._separate(total, features, embedding, kind), None
        else:
            mean, bands, leaning = self._denoise(x, sigma, total, features, embedding, kind, cues)
        gains = self._head(bands, len(x), moments.MOMENTS, "moments")
        noisy = None if leaning is None else (leaning, sigma)
        estimate = moments.sharpen(istft(mean, HOP, x.shape[-1]), gains, kind.summed, noisy)
        return jnp.where(free, estimate, x)

    @nn.nowrap
    def _separate(
        self, total: Spectrum, features: Bands, embedding: Embedding, kind: Kind
    ) -> tuple[Spectra, Bands]:
        frames = jnp.zeros((len(total), self.frame_features))
        bands, _ = self._trunk()(self._bands(features, "input"), frames, embedding)
        logits = _log_variances(self._head(bands, len(kind.given), CELLS, "variances"))
        return wiener.from_sum_alone(logits, total, kind), bands

    @nn.nowrap
    def _denoise(
        self,
        x: Stems,
        sigma: Scalar,
        total: Spectrum,
        features: Bands,
        embedding: Embedding,
        kind: Kind,
        cues: Cues | None,
    ) -> tuple[Spectra, Bands, Float[Array, "stem frame band 1"]]:
        """Whatever `_separate` lacks is multiplied by `finite`."""
        finite, free = sigma < INFINITE_SIGMA, ~kind.given[:, None, None]
        # Powers are measured against their own noise, so noisy inputs fade as sigma grows.
        spectra, noise = stft(x, SIZE, HOP), jnp.where(free, sigma**2, QUIET)
        own = finite * by_band(compress(pool(power(spectra)) / noise))
        quick = finite * compress(moments.energy(moments.analyse(x)) / noise[..., None])
        each, hidden = jnp.concatenate([own, quick], axis=-1), free[..., None]
        each = jnp.concatenate([*(each * hidden), *(each * ~hidden / 2)], axis=-1)
        bands = self._bands(features, "input") + self._bands(each, "stems")
        frames, told = jnp.zeros((len(total), self.frame_features)), None
        if self.cues:
            cues = Cues.unknown(x.shape[-1]) if cues is None else cues
            told = hints.by_frame(jax.tree.map(lambda cue: finite * cue, cues), len(total))
            bands += self._bands(told.frames[:, None], "cues") + self._bands(
                told.partials, "partials"
            )
            frames = dense(told.frames, self.frame_features, self.dtype, "frame_cues", bias=False)
            if self.timbres:
                timbres = (
                    jnp.zeros((len(x), cells.BANDS, 2)) if cues.timbres is None else cues.timbres
                )
                bands += self._bands(hints.by_stem(finite * free * timbres), "timbres")
        bands, frames = self._trunk()(bands, frames, embedding)

        # Each cell's log variance also leans directly on its own power, the sum's, and the chord.
        slopes = jnp.split(finite * self._head(bands, len(x), 4, "slopes"), 4, axis=-1)
        logits = self._head(bands, len(x), CELLS, "variances") + (1 + slopes[0]) * own
        logits += slopes[1] * features[..., :CELLS]
        logits = _log_variances(logits + (slopes[2] * told.partials[..., :CELLS] if told else 0))
        scale = self.sigma_data**2 / (sigma**2 + self.sigma_data**2)  # v / sigma^2 = scale * prior

        tones = jnp.zeros_like(spectra)
        if self.note_features:
            notes = JointNoteHead(self.note_features, SIZE, self.dtype, name="notes")
            odds, chords = logits[..., :LOW] + jnp.log(scale), told.chords if told else None
            context = jnp.concatenate([norm(frames), jnp.tile(embedding, (len(frames), 1))], -1)
            low, change = notes(spectra[..., :LOW], odds, context, sigma, kind, chords)
            tones = cells.widen(finite * low, spectra)
            logits += cells.widen(finite * change, logits)

        mean = wiener.posterior_mean(spectra, tones, logits, finite * scale, total, kind)
        return mean, bands, slopes[3]

    @nn.nowrap
    def _trunk(self) -> Trunk:
        return Trunk(self.blocks, self.dtype, name="trunk")

    @nn.nowrap
    def _bands(self, features: Array, name: str) -> Bands:
        return dense(features, self.band_features, self.dtype, name, bias=False)

    @nn.nowrap
    def _head(
        self, bands: Bands, stems: int, size: int, name: str
    ) -> Float[Array, "stem frame band size"]:
        outputs = dense(bands, stems * size, self.dtype, name, zero=True)
        return jnp.moveaxis(outputs.reshape(*bands.shape[:2], stems, size), 2, 0)


def _hear(unknown: Float[Array, " time"], noise: Scalar) -> tuple[Spectrum, Bands]:
    """The free stems' sum, and features of it that are the same at any level; loudness first."""
    total = stft(unknown, SIZE, HOP)
    by_frame = power(total).mean(axis=1)
    level = jnp.sum(by_frame**2) / (by_frame.sum() + 1e-12) + 1e-12  # Silence does not lower it.
    noise += 1e-4 * level
    slow = cells.mixture_features(total, noise, 100 * level)
    quick = compress(moments.energy(moments.analyse(unknown)) / noise)
    quick = 4 * (quick - quick.mean(axis=-1, keepdims=True))
    return total, jnp.concatenate([*map(by_band, slow), quick], axis=-1)


def _log_variances(outputs: Float[Array, "stem frame band cell"]) -> Float[Array, "stem frame _"]:
    return 2 * outputs.reshape(*outputs.shape[:2], -1) - 3
