"""The cascade's layers. Stems are a batch axis to them, so all stems share the weights."""

from collections.abc import Sequence
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from msdm_jax.networks.stft import shift

Tokens = Float[Array, "stem token feature"]
Embedding = Float[Array, "stem feature"]  # of each stem's identity and noise level

HEAD_FEATURES = 32
_REACH = 96  # tokens on each side. Attention sees no further, so it works at any length.
_BRANCH_SCALE = 0.5  # of what a block adds to its input


def linear(features: int, dtype: Any, name: str, zero: bool = False) -> nn.Dense:
    """Returns a dense layer. With `zero`, its output is zero until it has been trained."""
    kernel_init = nn.initializers.zeros if zero else nn.initializers.lecun_normal()
    return nn.Dense(features, dtype=dtype, kernel_init=kernel_init, name=name)


def rms_norm(h: Array) -> Array:
    h = h.astype(jnp.float32)
    return h * jax.lax.rsqrt(jnp.mean(h**2, axis=-1, keepdims=True) + 1e-5)


def with_neighbours(h: Array, dilation: int = 1) -> Array:
    """Gives each token the features of an earlier and a later one, as a convolution would."""
    earlier = shift(h, dilation, axis=1)
    later = shift(h, -dilation, axis=1)
    return jnp.concatenate([earlier, h, later], axis=-1)


class ConvBlock(nn.Module):
    """A residual convolution over time, modulated by the embedding (FiLM, Perez et al. 2018).

    If it `mixes_stems`, it also reads the mean over the stems. That is the only way in which the
    stems hear each other.
    """

    dilation: int
    mixes_stems: bool
    dtype: Any

    @nn.compact
    def __call__(self, tokens: Tokens, embedding: Embedding) -> Tokens:
        width = tokens.shape[-1]
        film = linear(2 * width, self.dtype, "film", zero=True)(embedding)
        scale, offset = jnp.split(film[:, None].astype(jnp.float32), 2, axis=-1)
        h = (rms_norm(tokens) * (1 + scale) + offset).astype(self.dtype)
        hidden = linear(width, self.dtype, "conv")(with_neighbours(h, self.dilation))
        if self.mixes_stems:
            hidden += linear(width, self.dtype, "stems")(h.mean(axis=0, keepdims=True))
        return tokens + _BRANCH_SCALE * linear(width, self.dtype, "out")(nn.silu(hidden))


class Attention(nn.Module):
    """Residual self-attention over time, which lets a stem repeat its rhythm and its notes."""

    dtype: Any

    @nn.compact
    def __call__(self, tokens: Tokens) -> Tokens:
        stems, count, width = tokens.shape
        projected = linear(3 * width, self.dtype, "qkv")(rms_norm(tokens))
        heads = _reshape_in_memory(projected, (stems, count, -1, HEAD_FEATURES))
        query, key, value = jnp.split(heads, 3, axis=2)
        query = _rotate(rms_norm(query)).astype(self.dtype)
        key = _rotate(rms_norm(key)).astype(self.dtype)
        scores = jnp.einsum("sqhf,skhf->shqk", query, key).astype(jnp.float32)
        distance = jnp.abs(jnp.arange(count)[:, None] - jnp.arange(count))
        scores = jnp.where(distance <= _REACH, scores * 2 / HEAD_FEATURES**0.5, -jnp.inf)
        weights = nn.softmax(scores).astype(self.dtype)
        attended = jnp.einsum("shqk,skhf->sqhf", weights, value)
        attended = _reshape_in_memory(attended, tokens.shape)
        return tokens + linear(width, self.dtype, "out", zero=True)(attended)


class Trunk(nn.Module):
    """One stage's work on the tokens: a convolution for each dilation, and attention among them."""

    dilations: Sequence[int]
    attends: bool
    mixes_stems: bool
    dtype: Any

    @nn.compact
    def __call__(self, tokens: Tokens, embedding: Embedding) -> Tokens:
        for index, dilation in enumerate(self.dilations):
            if self.attends and index == len(self.dilations) - 1:
                tokens = Attention(self.dtype, name="attention")(tokens)
            block = ConvBlock(dilation, self.mixes_stems, self.dtype, name=f"block{index}")
            tokens = block(tokens, embedding)
        return tokens


def _reshape_in_memory(h: Array, shape: tuple[int, ...]) -> Array:
    """Reshapes h, and keeps XLA from fusing that with the steps on either side.

    On a GPU, XLA 0.10 would fuse the heads' transposes into a product, and fail to compile.
    """
    return jax.lax.optimization_barrier(h.ravel()).reshape(shape)


def _rotate(heads: Float[Array, "stem token head feature"]) -> Array:
    """Applies the rotary position embedding of Su et al. (2021)."""
    speeds = np.geomspace(1, 1 / _REACH / 4, HEAD_FEATURES // 2)
    angles = (np.arange(heads.shape[1])[:, None, None] * speeds).astype(np.float32)
    cos = np.cos(angles)
    sin = np.sin(angles)
    first, second = jnp.split(heads, 2, axis=-1)
    return jnp.concatenate([first * cos - second * sin, first * sin + second * cos], axis=-1)
