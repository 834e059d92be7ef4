"""A spectral network for records: Wiener gains under a long window, sharpened under a short one.

It filters as `plain.py` does. But separating in one step needs only the mixture, so there it
skips all that deals with noisy stems and with cues, which is most of the work.
"""

from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from msdm_jax.diffusion.observation import INFINITE_SIGMA, Kind, Scalar, Stems, mix
from msdm_jax.networks.stft import istft, power, stft
from msdm_jax.songs.music.cues import Cues
from msdm_jax.songs.networks import cells, conditioning, moments, wiener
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
from msdm_jax.songs.networks.trunk import (
    Bands,
    Embedding,
    Frames,
    Trunk,
    dense,
    embed_noise_level,
    frame_context,
)
from msdm_jax.songs.networks.wiener import Spectra, Spectrum


class _Mixture(NamedTuple):
    """The sum of the stems that are not given."""

    spectrum: Spectrum
    features: Bands  # the same at any loudness; the first `CELLS` are each cell's relative power


class _Estimate(NamedTuple):
    """What the long window gives, for the short one to sharpen."""

    spectra: Spectra
    bands: Bands  # the trunk's output
    noise: moments.Noise | None  # None at infinite noise


class BandNet(nn.Module):
    """The bundled model's denoiser. Its first six fields are `network.bands` in a config."""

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
        """Returns the denoised stems.

        An infinite sigma that is a plain float takes a shorter way to the same answer.
        """
        one_step = isinstance(sigma, float) and sigma >= INFINITE_SIGMA
        sigma = jnp.asarray(sigma)
        if kind is None:
            kind = Kind.nothing(len(x))
        free = ~kind.given[:, None]
        embedding = embed_noise_level(sigma, kind)
        mixture = _analyse_mixture(mix(x * free), sigma**2 * free.sum() * ~kind.summed)
        if one_step:
            estimate = self._separate(mixture, embedding, kind)
        else:
            estimate = self._denoise(x, sigma, mixture, embedding, kind, cues)
        gains = self._head(estimate.bands, len(x), moments.MOMENTS, "moments")
        stems = istft(estimate.spectra, HOP, x.shape[-1])
        sharpened = moments.sharpen(stems, gains, kind.summed, estimate.noise)
        return jnp.where(free, sharpened, x)

    @nn.nowrap
    def _separate(self, mixture: _Mixture, embedding: Embedding, kind: Kind) -> _Estimate:
        """Returns the estimate at infinite noise, from the mixture alone."""
        frames = jnp.zeros((len(mixture.spectrum), self.frame_features))
        bands, _ = self._trunk()(self._bands(mixture.features, "input"), frames, embedding)
        logits = _log_variances(self._head(bands, len(kind.given), CELLS, "variances"))
        spectra = wiener.from_sum_alone(logits, mixture.spectrum, kind)
        return _Estimate(spectra, bands, noise=None)

    @nn.nowrap
    def _denoise(
        self,
        x: Stems,
        sigma: Scalar,
        mixture: _Mixture,
        embedding: Embedding,
        kind: Kind,
        cues: Cues | None,
    ) -> _Estimate:
        """Returns the estimate at any noise. What `_separate` lacks is multiplied by `finite`."""
        finite = sigma < INFINITE_SIGMA
        free = ~kind.given[:, None, None]

        # Powers are measured against their own noise, so noisy inputs fade as sigma grows.
        spectra = stft(x, SIZE, HOP)
        noise_power = jnp.where(free, sigma**2, QUIET)
        cell_power = finite * by_band(compress(pool(power(spectra)) / noise_power))
        moment_power = moments.energy(moments.analyse(x))
        moment_power = finite * compress(moment_power / noise_power[..., None])
        powers = jnp.concatenate([cell_power, moment_power], axis=-1)
        hidden = free[..., None]
        stem_features = jnp.concatenate([*(powers * hidden), *(powers * ~hidden / 2)], axis=-1)
        bands = self._bands(mixture.features, "input") + self._bands(stem_features, "stems")
        frames = jnp.zeros((len(mixture.spectrum), self.frame_features))

        cue_features = None
        if self.cues:
            if cues is None:
                cues = Cues.unknown(x.shape[-1])
            masked_cues = jax.tree.map(lambda cue: finite * cue, cues)
            cue_features = conditioning.by_frame(masked_cues, len(frames))
            bands, frames = self._add_cues(bands, cue_features)
            if self.timbres:
                timbres = cues.timbres
                if timbres is None:
                    timbres = jnp.zeros((len(x), cells.BANDS, 2))
                bands += self._bands(conditioning.by_stem(finite * free * timbres), "timbres")
        bands, frames = self._trunk()(bands, frames, embedding)

        # Each cell's log variance also leans directly on its own power, the sum's, and the chord.
        slopes = finite * self._head(bands, len(x), 4, "slopes")
        stem_slope, mixture_slope, chord_slope, loudness_slope = jnp.split(slopes, 4, axis=-1)
        logits = self._head(bands, len(x), CELLS, "variances") + (1 + stem_slope) * cell_power
        logits += mixture_slope * mixture.features[..., :CELLS]
        logits += 0 if cue_features is None else chord_slope * cue_features.partials[..., :CELLS]
        logits = _log_variances(logits)
        scale = wiener.variance_scale(sigma, self.sigma_data)

        tones = jnp.zeros_like(spectra)
        if self.note_features:
            notes = JointNoteHead(self.note_features, SIZE, self.dtype, name="notes")
            log_snr = logits[..., :LOW] + jnp.log(scale)
            chords = None if cue_features is None else cue_features.chords
            context = frame_context(frames, embedding)
            low_tones, change = notes(spectra[..., :LOW], log_snr, context, sigma, kind, chords)
            tones = cells.widen(finite * low_tones, spectra)
            logits += cells.widen(finite * change, logits)

        mean = wiener.posterior_mean(spectra, tones, logits, finite * scale, mixture.spectrum, kind)
        return _Estimate(mean, bands, moments.Noise(sigma, loudness_slope))

    @nn.nowrap
    def _add_cues(self, bands: Bands, cues: conditioning.Conditioning) -> tuple[Bands, Frames]:
        """Returns the bands with the beat and the chords added, and the frames that they start."""
        from_frames = self._bands(cues.frames[:, None], "cues")
        from_partials = self._bands(cues.partials, "partials")
        bands += from_frames + from_partials
        frames = dense(cues.frames, self.frame_features, self.dtype, "frame_cues", bias=False)
        return bands, frames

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


def _analyse_mixture(audio: Float[Array, " time"], noise_power: Scalar) -> _Mixture:
    spectrum = stft(audio, SIZE, HOP)
    frame_power = power(spectrum).mean(axis=1)
    # This mean is weighted by power, so silence does not lower it.
    mean_power = jnp.sum(frame_power**2) / (frame_power.sum() + 1e-12) + 1e-12
    noise_power += 1e-4 * mean_power
    cell_features = cells.mixture_features(spectrum, noise_power, 100 * mean_power)
    moment_power = compress(moments.energy(moments.analyse(audio)) / noise_power)
    moment_features = 4 * (moment_power - moment_power.mean(axis=-1, keepdims=True))
    features = jnp.concatenate([*map(by_band, cell_features), moment_features], axis=-1)
    return _Mixture(spectrum, features)


def _log_variances(outputs: Float[Array, "stem frame band cell"]) -> Float[Array, "stem frame _"]:
    return 2 * outputs.reshape(*outputs.shape[:2], -1) - 3
