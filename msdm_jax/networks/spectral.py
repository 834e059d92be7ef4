"""A denoiser small enough to train on a CPU. It predicts variances, and Wiener filters with them.

White noise stays white under the STFT. Given a variance v for each stem and bin, the Gaussian
posterior mean is v / (v + sigma^2) times the noisy bin, after which any leftover of an observed
mixture is shared out in proportion to the posterior variances.
"""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from msdm_jax.diffusion.observation import Kind, Scalar, Stems, mix
from msdm_jax.networks.convolution import matmul
from msdm_jax.networks.notes import NoteHead
from msdm_jax.networks.stft import istft, power, shift, stft

Bands = Float[Array, "frame band feature"]
Frames = Float[Array, "frame feature"]

_SIZE, _HOP = 2048, 1024
# Bins are pooled into cells, finely where most of music's energy is: (bins, bins to a cell).
_REGIONS = ((192, 1), (192, 3), (640, 20))
_BANDS, _CELLS = 18, 16  # cells to a band
_LOW = _REGIONS[0][0]  # the bins below 2 kHz, which are cells of their own
_QUIET = 1e-6  # the power below which a clean bin counts as empty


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
        spectra = stft(x, _SIZE, _HOP)
        total = mix(spectra)

        # Powers are measured against their own noise, so noisy inputs fade as sigma grows.
        own = _compress(_pool(power(spectra)) / jnp.where(free, sigma**2, _QUIET))
        noise = _QUIET + sigma**2 * free.sum() * ~kind.summed
        features = [*(own * free), *(own * ~free / 2), *_mixture_features(total, noise)]
        inputs = jnp.concatenate([_by_band(feature) for feature in features], axis=-1)
        embedding = nn.silu(nn.Dense(64, name="embed0")(_conditions(sigma, kind)))
        embedding = nn.silu(nn.Dense(64, name="embed1")(embedding))
        outputs, frames = self._network(inputs, embedding, len(x))

        # Each cell's log variance also leans directly on its own power and on the mixture's.
        offset, own_slope, mixture_slope = jnp.split(outputs, [_CELLS, _CELLS + 1], axis=-1)
        logits = offset + (1 + own_slope) * _by_band(own * free)
        logits += mixture_slope * _by_band(features[2 * len(x)])
        scale = self.sigma_data**2 / (sigma**2 + self.sigma_data**2)  # v / sigma^2 = scale * prior
        logits = 2 * logits.reshape(own.shape) - 3

        tones = jnp.zeros_like(spectra)
        if self.note_features:
            head = NoteHead(self.note_features, _SIZE, self.dtype, name="notes")
            odds = logits[..., :_LOW] + jnp.log(scale)
            context = jnp.concatenate([_norm(frames), jnp.tile(embedding, (len(frames), 1))], -1)
            low, change = head(spectra[..., :_LOW], odds, context, sigma, kind)
            tones, logits = _widen(low, spectra), logits + _widen(change, logits)

        prior = jnp.exp(jnp.clip(logits, -18, 18))
        posterior = free * prior / (1 + scale * prior)
        mean = tones + _spread(scale * posterior + ~free) * (spectra - tones)
        shares = kind.summed * posterior / (mix(posterior) + 1e-12)
        mean += _spread(shares) * (total - mix(mean))
        return istft(mean, _HOP, x.shape[-1])

    @nn.nowrap
    def _network(
        self, inputs: Bands, embedding: Float[Array, " feature"], stems: int
    ) -> tuple[Float[Array, "stem frame band cell+2"], Frames]:
        """Local convolutions over bands and time, in turn with a stream of whole frames."""
        width, dtype = self.band_features, self.dtype
        bands = _dense(inputs, width, dtype, "input") + nn.Dense(width, name="embed2")(embedding)
        bands += self.param("position", nn.initializers.normal(0.5), (_BANDS, width))
        frames = jnp.zeros((len(bands), self.frame_features))
        for index in range(self.blocks):
            if index:
                block = _FrameBlock(2 ** ((index - 1) % 4), dtype, name=f"frames{index}")
                bands, frames = block(bands, frames)
            bands = _BandBlock(2 ** (index % 3), dtype, name=f"bands{index}")(bands, embedding)
        outputs = _dense(_norm(bands), stems * (_CELLS + 2), dtype, "output", zero=True)
        return jnp.moveaxis(outputs.reshape(*bands.shape[:2], stems, -1), 2, 0), frames


class _BandBlock(nn.Module):
    """Mix neighbouring bands, then neighbouring frames. Weights are shared by all bands."""

    dilation: int
    dtype: Any

    @nn.compact
    def __call__(self, x: Bands, embedding: Float[Array, " feature"]) -> Bands:
        width = x.shape[-1]
        gain = 1 + self.param("gain", nn.zeros, x.shape[1:])
        gain += _dense(embedding, width, jnp.float32, "film", zero=True)
        h = _dense(_taps(_norm(x) * gain, 1, axis=1), width, self.dtype, "across", bias=False)
        h = nn.silu(h + self.param("bias", nn.zeros, x.shape[1:]))
        return (
            x + _dense(_taps(h, self.dilation, axis=0), width, self.dtype, "along", bias=False) / 2
        )


class _FrameBlock(nn.Module):
    """Relate distant partials within a frame, and by attention, distant moments."""

    dilation: int
    dtype: Any

    @nn.compact
    def __call__(self, bands: Bands, x: Frames) -> tuple[Bands, Frames]:
        (count, width), dtype = x.shape, self.dtype
        summary = _dense(_norm(bands), _CELLS, dtype, "squeeze", bias=False).reshape(count, -1)
        x += _dense(summary, width, dtype, "gather")
        h = nn.silu(_dense(_taps(_norm(x), self.dilation, axis=0), width, dtype, "along"))
        x += _dense(h, width, dtype, "mix") / 2
        heads = _dense(_norm(x), 3 * 2 * 32, dtype, "heads", bias=False).reshape(count, 3, 2, 32)
        h = nn.dot_product_attention(heads[:, 0], heads[:, 1], heads[:, 2])
        x += _dense(h.reshape(count, -1), width, dtype, "attended") / 2
        h = nn.silu(_dense(_norm(x), _BANDS * _CELLS, dtype, "scatter"))
        return bands + _dense(_by_band(h), bands.shape[-1], dtype, "expand", bias=False) / 2, x


def _mixture_features(
    total: Complex[Array, "frame bin"], noise: Scalar
) -> list[Float[Array, "frame cell"]]:
    """Loudness on two scales, and how the phase turns along time and along frequency.

    The first turn places a partial within its bin, the second an onset within its frame.
    """
    pooled = _pool(power(total))
    loudness = _compress(pooled / noise)
    features = [loudness - 1.5, 2 * (pooled / (1 + 1e3 * noise)) ** 0.2]
    expected = np.exp(-2j * np.pi * np.arange(total.shape[1]) * _HOP / _SIZE).astype(np.complex64)
    for turn in (shift(total, 1, 0).conj() * expected, shift(total, 1, 1).conj()):
        turn = _pool(total * turn)
        weight = loudness / 2 * jax.lax.rsqrt(power(turn) + 1e-20)
        features += [turn.real * weight, turn.imag * weight]
    return features


def _conditions(sigma: Scalar, kind: Kind) -> Float[Array, " condition"]:
    level = jnp.log(jnp.minimum(sigma, 30.0)) / 4
    angles = level * np.array([2.0, 4.0, 8.0], np.float32)
    return jnp.concatenate([kind.features(), level[None], jnp.sin(angles), jnp.cos(angles)])


def _dense(
    x: Array, features: int, dtype: Any, name: str, bias: bool = True, zero: bool = False
) -> Array:
    def product(x: Array, kernel: Array, *_: Any, **__: Any) -> Array:
        return matmul(x.reshape(-1, x.shape[-1]), kernel, dtype).reshape(*x.shape[:-1], -1)

    start = nn.zeros if zero else nn.initializers.lecun_normal()
    return nn.Dense(features, bias, kernel_init=start, dot_general=product, name=name)(x)


def _pool(bins: Array) -> Array:
    regions, start = [], 0
    for count, width in _REGIONS:
        regions.append(
            bins[..., start : start + count].reshape(*bins.shape[:-1], -1, width).mean(-1)
        )
        start += count
    return jnp.concatenate(regions, axis=-1)


def _spread(cells: Float[Array, "*rows cell"]) -> Float[Array, "*rows bin"]:
    """The inverse of `_pool`. The Nyquist bin follows its neighbour."""
    regions, start = [], 0
    for count, width in _REGIONS:
        regions.append(jnp.repeat(cells[..., start : start + count // width], width, axis=-1))
        start += count // width
    return jnp.concatenate([*regions, cells[..., -1:]], axis=-1)


def _by_band(cells: Float[Array, "*rows _"]) -> Float[Array, "*rows band cell"]:
    return cells.reshape(*cells.shape[:-1], _BANDS, _CELLS)


def _taps(x: Array, dilation: int, axis: int) -> Array:
    """Each position beside its two neighbours, which makes a dense layer a convolution."""
    return jnp.concatenate([shift(x, dilation, axis), x, shift(x, -dilation, axis)], axis=-1)


def _norm(x: Array) -> Array:
    return x * jax.lax.rsqrt(jnp.mean(x * x, axis=-1, keepdims=True) + 1e-5)


def _compress(ratio: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.log1p(ratio) / 4


def _widen(low: Array, like: Array) -> Array:
    return jnp.pad(low, ((0, 0), (0, 0), (0, like.shape[-1] - low.shape[-1])))
