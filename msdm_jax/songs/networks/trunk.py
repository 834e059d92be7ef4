"""Layers over bands and frames, for the spectral networks."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from msdm_jax.diffusion.observation import Kind, Scalar
from msdm_jax.networks.convolution import matmul
from msdm_jax.songs.networks.cells import BANDS, CELLS, by_band
from msdm_jax.songs.networks.neighbours import BAND_AXIS, FRAME_AXIS, Bands, NeighbourConv, taps

Frames = Float[Array, "frame feature"]
Embedding = Float[Array, " feature"]


class Trunk(nn.Module):
    """Local convolutions, in turn with a stream of whole frames and with attention in each band."""

    blocks: int
    dtype: Any

    @nn.compact
    def __call__(self, bands: Bands, frames: Frames, embedding: Embedding) -> tuple[Bands, Frames]:
        bands += nn.Dense(bands.shape[-1], name="embed")(embedding)
        bands += self.param("position", nn.initializers.normal(0.5), bands.shape[1:])
        for index in range(self.blocks):
            if index % 2:
                dilation = 2 ** (index // 2 % 3)
                frame_block = FrameBlock(dilation, self.dtype, heads=4, name=f"frames{index}")
                bands, frames = frame_block(bands, frames)
            elif index:
                bands = _BandAttention(self.dtype, name=f"recall{index}")(bands)
            band_block = _GatedBlock(2 ** (index % 3), self.dtype, name=f"bands{index}")
            bands = band_block(bands, embedding)
        return norm(bands), frames


class _GatedBlock(nn.Module):
    """Mixes neighbouring bands, then neighbouring frames. Weights are shared by all bands."""

    dilation: int
    dtype: Any

    @nn.compact
    def __call__(self, x: Bands, embedding: Embedding) -> Bands:
        width = x.shape[-1]
        dtype = self.dtype
        gain = 1 + self.param("gain", nn.zeros, x.shape[1:])
        normed = norm(x) * (gain + dense(embedding, width, jnp.float32, "film", zero=True))
        h = NeighbourConv(1, BAND_AXIS, dtype, name="across")(normed)
        h = nn.hard_swish(h + self.param("bias", nn.zeros, x.shape[1:]))
        h *= 1 + dense(normed, width, dtype, "gate", bias=False)
        return x + NeighbourConv(self.dilation, FRAME_AXIS, dtype, name="along")(h) / 2


class _BandAttention(nn.Module):
    """Attention over time within each band, which finds other times that a sound was heard."""

    dtype: Any

    @nn.compact
    def __call__(self, x: Bands) -> Bands:
        parts = dense(norm(x), 128, self.dtype, "parts", bias=False).swapaxes(0, 1)
        query, key, value = jnp.split(parts, [32, 64], axis=-1)
        weights = nn.softmax(query @ key.mT / 32**0.5)
        attended = (weights @ value).swapaxes(0, 1)
        return x + dense(attended, x.shape[-1], self.dtype, "out") / 2


class FrameBlock(nn.Module):
    """Relates distant partials within a frame, and by attention, distant moments."""

    dilation: int
    dtype: Any
    heads: int = 2

    @nn.compact
    def __call__(self, bands: Bands, x: Frames) -> tuple[Bands, Frames]:
        count, width = x.shape
        dtype = self.dtype
        summary = dense(norm(bands), CELLS, dtype, "squeeze", bias=False).reshape(count, -1)
        x += dense(summary, width, dtype, "gather")
        h = nn.silu(dense(taps(norm(x), self.dilation, axis=0), width, dtype, "along"))
        x += dense(h, width, dtype, "mix") / 2
        heads = dense(norm(x), 3 * self.heads * 32, dtype, "heads", bias=False)
        heads = heads.reshape(count, 3, self.heads, 32)
        h = nn.dot_product_attention(heads[:, 0], heads[:, 1], heads[:, 2])
        x += dense(h.reshape(count, -1), width, dtype, "attended") / 2
        h = nn.silu(dense(norm(x), BANDS * CELLS, dtype, "scatter"))
        return bands + dense(by_band(h), bands.shape[-1], dtype, "expand", bias=False) / 2, x


def embed_noise_level(sigma: Scalar, kind: Kind) -> Embedding:
    """Returns an embedding of sigma and of what is observed. Its layers join the calling module."""
    embedding = nn.silu(nn.Dense(64, name="embed0")(_noise_features(sigma, kind)))
    return nn.silu(nn.Dense(64, name="embed1")(embedding))


def _noise_features(sigma: Scalar, kind: Kind) -> Float[Array, " feature"]:
    c_noise = jnp.log(jnp.minimum(sigma, 30.0)) / 4
    angles = c_noise * np.array([2.0, 4.0, 8.0], np.float32)
    return jnp.concatenate([kind.features(), c_noise[None], jnp.sin(angles), jnp.cos(angles)])


def frame_context(frames: Frames, embedding: Embedding) -> Frames:
    """Returns each frame's features beside the embedding, for a note head."""
    return jnp.concatenate([norm(frames), jnp.tile(embedding, (len(frames), 1))], axis=-1)


def dense(
    x: Array, features: int, dtype: Any, name: str, bias: bool = True, zero: bool = False
) -> Array:
    """Applies a dense layer that multiplies in `dtype`. With `zero`, its kernel starts at 0."""

    def product(x: Array, kernel: Array, *_: Any, **__: Any) -> Array:
        return matmul(x.reshape(-1, x.shape[-1]), kernel, dtype).reshape(*x.shape[:-1], -1)

    initializer = nn.zeros if zero else nn.initializers.lecun_normal()
    return nn.Dense(features, bias, kernel_init=initializer, dot_general=product, name=name)(x)


def norm(x: Array) -> Array:
    """Applies RMS normalisation over the features, with no learned scale."""
    return x * jax.lax.rsqrt(jnp.mean(x * x, axis=-1, keepdims=True) + 1e-5)
