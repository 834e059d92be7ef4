"""The cascade's stages. Each reads the estimate and the residual, and improves the estimate."""

import math
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from msdm_jax.diffusion.observation import Stems
from msdm_jax.networks.cascade.blocks import (
    ConvBlock,
    Embedding,
    Tokens,
    Trunk,
    linear,
    rms_norm,
    with_neighbours,
)
from msdm_jax.networks.stft import istft, power, stft

Spectrum = Complex[Array, "stem frame bin"]
Bins = Float[Array, "stem frame bin"]
Frames = Float[Array, "stem frame feature"]

BAND = 8  # bins that the local layers take together
FOLD = 4  # A level of the waveform stage has this many times fewer tokens than the one before.
_LARGEST_CHANGE = 6.0  # in units of the noise, of a bin of the estimate when it is rescaled


class Noisy(NamedTuple):
    """The network's input, which every stage gets."""

    x: Stems
    sigma: Float[Array, "stem 1"]
    embedding: Embedding


def analyse(audio: Stems, window: int) -> Spectrum:
    """Returns the STFT at half overlap, with zeros after the Nyquist bin to fill its band."""
    return jnp.pad(stft(audio, window, window // 2), ((0, 0), (0, 0), (0, BAND - 1)))


def log_power(spectrum: Spectrum) -> Bins:
    """Compresses a spectrum that is in units of the noise. Pure noise gives about 0."""
    return 0.7 * (jnp.log(1 + power(spectrum)) - 0.6)


class SpectralStage(nn.Module):
    """Under one STFT, moves a share of each bin of the residual into the estimate.

    It also rescales each bin of the estimate. The first stage has no estimate yet, so it is a
    learned Wiener filter. In stereo, a share of the other channel's residual moves too, as in a
    multichannel Wiener filter. That is what lets both channels of a stem hold one waveform.
    """

    window: int
    token_hop: int
    band_features: int
    trunk: Trunk
    stereo: bool
    sigma_data: float
    dtype: Any

    @nn.compact
    def __call__(
        self, noisy: Noisy, estimate: Stems | None, tokens: Tokens
    ) -> tuple[Stems, Tokens]:
        # Spectra are in units of the noise, so that pure noise looks alike at every sigma.
        sigma = noisy.sigma
        log_snr = 2 * jnp.log(self.sigma_data / sigma)[..., None]
        unexplained = noisy.x if estimate is None else noisy.x - estimate
        residual = analyse(unexplained / sigma, self.window)
        features = [log_power(residual)]
        if estimate is not None:
            explained = analyse(estimate / sigma, self.window)
            features += _compare(explained, residual, log_snr)

        tokens += self._to_tokens(jnp.concatenate(features[:2], axis=-1), tokens)
        stereo_features = []
        if self.stereo:
            partner = rms_norm(other_channel(tokens))
            tokens += linear(tokens.shape[-1], self.dtype, "other_channel", zero=True)(partner)
            stereo_features = _mid_and_side(residual)
        tokens = self.trunk(tokens, noisy.embedding)
        logits = self._logits(features + stereo_features, tokens, noisy.embedding)
        share_logit, scale_logit, *coherence_logit = logits

        # The added terms are the filter that an untrained stage applies.
        share_logit += jnp.minimum(log_snr, 0)
        if estimate is None:
            moved = _filter(residual, share_logit + 1.5 * features[0] - 1.5, *coherence_logit)
            return sigma * self._synthesise(moved), tokens
        moved = _filter(residual, share_logit + features[-1] - 3, *coherence_logit)
        rescale = 3 * nn.sigmoid(scale_logit - math.log(2)) - 1  # from -1 to 2, and 0 at first
        rescale *= jax.lax.rsqrt(1 + power(explained) / _LARGEST_CHANGE**2)
        return estimate + sigma * self._synthesise(moved + rescale * explained), tokens

    def _synthesise(self, spectrum: Spectrum) -> Stems:
        hop = self.window // 2
        return istft(spectrum[..., : hop + 1], hop, hop * (spectrum.shape[1] - 1))

    def _logits(self, features: list[Bins], tokens: Tokens, embedding: Embedding) -> list[Bins]:
        """Returns two numbers a bin, or three in stereo, from the tokens and the nearby bins."""
        stems, frames, bins = features[0].shape
        count = 3 if self.stereo else 2
        proposed = self._to_frames(rms_norm(tokens), frames, count * bins)
        # The axis of length 1 leaves this to Adam when Muon trains the matrices.
        proposed += 4 * self.param("bin_bias", nn.zeros, (stems, 1, count * bins))
        proposals = jnp.split(proposed, count, axis=-1)

        def by_band(parts: list[Bins]) -> Float[Array, "stem frame band feature"]:
            bands = [part.astype(self.dtype).reshape(stems, frames, -1, BAND) for part in parts]
            return jnp.concatenate(bands, axis=-1)

        local = jnp.concatenate([with_neighbours(by_band(features)), by_band(proposals)], axis=-1)
        hidden = linear(self.band_features, self.dtype, "local")(local)
        hidden += linear(self.band_features, self.dtype, "film", True)(embedding)[:, None, None]
        corrected = linear(count * BAND, self.dtype, "correct", zero=True)(nn.silu(hidden))
        corrections = jnp.split(corrected, count, axis=-1)
        return [
            2 * (proposal + correction.reshape(proposal.shape))
            for proposal, correction in zip(proposals, corrections, strict=True)
        ]

    def _to_tokens(self, frames: Frames, like: Tokens) -> Tokens:
        """A long frame serves several tokens, and several short frames make up one token."""
        hop = self.window // 2
        read = linear(like.shape[-1], self.dtype, "read")
        if hop >= self.token_hop:
            return _centre(jnp.repeat(read(frames), hop // self.token_hop, axis=1), like.shape[1])
        return read(_fold(_pad_to_groups(frames, self.token_hop // hop), self.token_hop // hop))

    def _to_frames(self, tokens: Tokens, frames: int, features: int) -> Frames:
        hop = self.window // 2
        if hop >= self.token_hop:
            ratio = hop // self.token_hop
            groups = _pad_to_groups(tokens, ratio).reshape(len(tokens), frames, ratio, -1)
            return linear(features, self.dtype, "write", zero=True)(groups.mean(axis=2))
        ratio = self.token_hop // hop
        written = linear(ratio * features, self.dtype, "write", zero=True)(tokens)
        return _centre(_unfold(written, ratio), frames)


class WaveformStage(nn.Module):
    """A small U-Net over samples. It can learn the shape of a waveform, which gains cannot."""

    features: int
    token_hop: int
    trunk: Trunk
    stereo: bool
    sigma_data: float
    dtype: Any

    @nn.compact
    def __call__(self, noisy: Noisy, estimate: Stems, tokens: Tokens) -> tuple[Stems, Tokens]:
        def dense(name: str, h: Array, features: int) -> Array:
            return linear(features, self.dtype, name)(h)

        def block(name: str, h: Array, dilation: int) -> Array:
            return ConvBlock(dilation, False, self.dtype, name=name)(h, noisy.embedding)

        patch = self.token_hop // FOLD**2
        margin = self.token_hop // 2  # The first token is centred on the first sample.
        samples = jnp.stack([estimate / self.sigma_data, (noisy.x - estimate) / noisy.sigma], -1)
        if self.stereo:
            samples = jnp.concatenate([samples, other_channel(samples)], axis=-1)
        samples = jnp.pad(samples, ((0, 0), (margin, margin), (0, 0)))

        fine = dense("patch", _fold(samples, patch), self.features)
        fine = block("fine_down", fine, 1)
        coarse = dense("down", _fold(fine, FOLD), 2 * self.features)
        coarse = block("coarse_down", coarse, 1)
        tokens += dense("read", _fold(coarse, FOLD), tokens.shape[-1])
        tokens = self.trunk(tokens, noisy.embedding)
        coarse += _unfold(dense("write", rms_norm(tokens), FOLD * 2 * self.features), FOLD)
        coarse = block("coarse_up0", coarse, 2)
        coarse = block("coarse_up1", coarse, 1)
        fine += _unfold(dense("up", coarse, FOLD * self.features), FOLD)
        fine = block("fine_up", fine, 1)
        patches = linear(patch, self.dtype, "unpatch", zero=True)(with_neighbours(fine))

        change = patches.reshape(len(estimate), -1)[:, margin:-margin]
        c_out = noisy.sigma * self.sigma_data / jnp.hypot(noisy.sigma, self.sigma_data)
        return estimate + 0.1 * c_out * change, tokens


def other_channel(rows: Array) -> Array:
    """Swaps the left and the right row of each stem."""
    return rows.reshape(-1, 2, *rows.shape[1:])[:, ::-1].reshape(rows.shape)


def _mid_and_side(spectrum: Spectrum) -> list[Bins]:
    """Returns the levels of the channels' sum and difference, which show how far they agree."""
    other = other_channel(spectrum)
    return [log_power((spectrum + other) * 0.5**0.5), log_power((spectrum - other) * 0.5**0.5)]


def _filter(residual: Spectrum, share_logit: Bins, coherence_logit: Bins | None = None) -> Spectrum:
    """Returns the part of the residual that moves into the estimate.

    In stereo, each bin's filter is a 2 x 2 matrix with the channels' shares on its diagonal. At a
    coherence of 1 that matrix has rank one, as the Wiener filter of a panned source has.
    """
    moved = nn.sigmoid(share_logit) * residual
    if coherence_logit is None:
        return moved
    log_share = nn.log_sigmoid(share_logit)
    geometric_mean = jnp.exp((log_share + other_channel(log_share)) / 2)
    return moved + jnp.tanh(coherence_logit) * geometric_mean * other_channel(residual)


def _compare(explained: Spectrum, residual: Spectrum, log_snr: Array) -> list[Bins]:
    """Returns the estimate's level, how far the residual is in phase with it, and its SNR."""
    energy = power(explained)
    level = jnp.log(energy * jnp.exp(-log_snr) + 1e-3) / 4 + 1
    product = residual.real * explained.real + residual.imag * explained.imag
    in_phase = product * jax.lax.rsqrt(energy + 1e-3)
    agreement = in_phase * jax.lax.rsqrt(1 + in_phase**2 / 10)
    return [level, agreement, jnp.log(1 + energy) / 2]


def _fold(h: Frames, factor: int) -> Frames:
    """Joins the features of every `factor` frames in a row."""
    return h.reshape(len(h), -1, factor * h.shape[-1])


def _unfold(h: Frames, factor: int) -> Frames:
    return h.reshape(len(h), -1, h.shape[-1] // factor)


def _pad_to_groups(h: Frames, size: int) -> Frames:
    """Pads it so that the first and the last frame each lie in the middle of a group."""
    return jnp.pad(h, ((0, 0), (size // 2, (size - 1) // 2), (0, 0)))


def _centre(h: Frames, count: int) -> Frames:
    """Undoes `_pad_to_groups`."""
    start = (h.shape[1] - count + 1) // 2
    return h[:, start : start + count]
