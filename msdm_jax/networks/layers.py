"""The wave U-Net's building blocks. Signals are [time, channel]; norms work in float32."""

import math
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from msdm_jax.networks import convolution

Signal = Float[Array, "time channel"]
Embedding = Float[Array, " feature"]
PerChannel = Float[Array, " channel"] | float

EPSILON = 1e-5
# In a group of fewer channels than this, the mean may dwarf the spread.
_LARGE_GROUP = 32
# The number of samples that a rough mean is taken from.
_ROUGH_MEAN_SAMPLES = 256
# A longer signal's attention scores would not all fit in a cache, so its queries go in blocks.
_LONG_SIGNAL = 1024
_QUERY_BLOCK = 64
# This is PyTorch's default, which the authors trained from.
_kernel_init = nn.initializers.variance_scaling(1 / 3, "fan_in", "uniform")


def gelu(x: Array) -> Array:
    """Returns the exact GELU, which is PyTorch's default."""
    return x * (1 + jax.lax.erf(x * 0.5**0.5)) / 2


class Dense(nn.Module):
    """A linear layer. Its operands are rounded to `dtype`, and its result is float32."""

    features: int
    dtype: Any = jnp.float32
    use_bias: bool = True
    kernel_init: Any = _kernel_init

    @nn.compact
    def __call__(self, x: Float[Array, "*rows _"]) -> Float[Array, "*rows features"]:
        kernel = self.param("kernel", self.kernel_init, (x.shape[-1], self.features))
        y = convolution.matmul(x, kernel, self.dtype)
        if not self.use_bias:
            return y
        return y + self.param("bias", nn.zeros, (self.features,))


class Conv(nn.Module):
    """A convolution that divides the length by `stride`, or multiplies it if `transposed`."""

    features: int
    dtype: Any
    size: int = 3
    stride: int = 1
    transposed: bool = False

    def __call__(self, x: Signal) -> Signal:
        y, bias = self.output_and_bias(x)
        return y + bias

    @nn.compact
    def output_and_bias(self, x: Signal) -> tuple[Signal, PerChannel]:
        """Returns the result without its bias, and the bias, for a group norm to add."""
        kernel = self.param("kernel", _kernel_init, (self.size, x.shape[-1], self.features))
        bias = self.param("bias", nn.zeros, (self.features,))
        convolve = convolution.upsample if self.transposed else convolution.convolve
        return convolve(x, kernel, self.stride, self.dtype), bias


class GroupNorm(nn.Module):
    """Group normalization, fused with its neighbours.

    It returns `activation(gain * norm(x + offset) + shift)`. Everything but x is folded into a few
    numbers for each channel, so that the signal is read as few times as possible.
    """

    groups: int
    activation: convolution.Activation = jax.nn.identity
    dtype: Any = jnp.float32

    @nn.compact
    def __call__(
        self, x: Signal, offset: PerChannel = 0.0, gain: PerChannel = 1.0, shift: PerChannel = 0.0
    ) -> Signal:
        channels = x.shape[-1]
        group_size = channels // self.groups

        def group_mean(values: Float[Array, " channel"]) -> Float[Array, " channel"]:
            means = values.reshape(self.groups, -1).mean(axis=1)
            return jnp.repeat(means, group_size)

        # Subtracting a rough mean first keeps the two moments from cancelling.
        centre = jnp.zeros(channels, x.dtype)
        if group_size < _LARGE_GROUP:
            step = math.ceil(len(x) / _ROUGH_MEAN_SAMPLES)
            centre = jax.lax.stop_gradient(x[::step].mean(axis=0))
        mean = (x - centre).mean(axis=0)
        mean_square = ((x - centre) ** 2).mean(axis=0)

        # A group's variance is that within its channels, plus that between their means.
        deviation = (mean + centre + offset) - group_mean(mean + centre + offset)
        variance = group_mean(mean_square - mean**2 + deviation**2)
        variance = jnp.maximum(variance, 0)

        scale = self.param("scale", nn.ones, (channels,)) * jax.lax.rsqrt(variance + EPSILON)
        bias = self.param("bias", nn.zeros, (channels,)) + (deviation - mean) * scale
        affine = convolution.Affine(centre, gain * scale, gain * bias + shift)
        return convolution.activate(x, affine, self.activation, self.dtype)


class ResBlock(nn.Module):
    """Two convolutions and a residual connection. The embedding acts between them, by FiLM."""

    features: int
    groups: int
    dtype: Any

    @nn.compact
    def __call__(self, x: Signal, embedding: Embedding) -> Signal:
        x = convolution.store(x, self.dtype)
        h = GroupNorm(self.groups, nn.silu, self.dtype, name="norm1")(x)
        h, bias = Conv(self.features, self.dtype, name="conv1").output_and_bias(h)

        film = Dense(2 * self.features, self.dtype, name="film")(nn.silu(embedding))
        scale, shift = jnp.split(film, 2)
        h = GroupNorm(self.groups, nn.silu, self.dtype, name="norm2")(h, bias, 1 + scale, shift)
        h = Conv(self.features, self.dtype, name="conv2")(h)

        if x.shape[-1] != self.features:
            x = Conv(self.features, self.dtype, size=1, name="skip")(x)
        return x + h


class Attention(nn.Module):
    """Multi-head self-attention between two layer norms, with no residual connection."""

    heads: int
    head_features: int
    dtype: Any

    @nn.compact
    def __call__(self, x: Signal) -> Signal:
        length, channels = x.shape
        width = self.heads * self.head_features

        h = _layer_norm(x, "norm")
        query = Dense(width, self.dtype, use_bias=False, name="query")(h)
        key_value = Dense(2 * width, self.dtype, use_bias=False, name="key_value")(h)
        key, value = jnp.split(key_value, 2, axis=-1)
        query = query.reshape(length, self.heads, -1)
        key = key.reshape(length, self.heads, -1)
        value = value.reshape(length, self.heads, -1)

        def attend(queries: convolution.Heads) -> convolution.Heads:
            return convolution.attend(queries, key, value, self.dtype)

        if length > _LONG_SIGNAL and length % _QUERY_BLOCK == 0:
            blocks = query.reshape(-1, _QUERY_BLOCK, *query.shape[1:])
            h = jax.lax.map(attend, blocks)
        else:
            h = attend(query)

        h = h.reshape(length, width)
        h = Dense(channels, self.dtype, use_bias=False, name="out")(h)
        return _layer_norm(h, "out_norm")


class Transformer(nn.Module):
    """Self-attention and then a feed-forward network, each with a residual connection."""

    heads: int
    head_features: int
    expansion: int
    dtype: Any

    @nn.compact
    def __call__(self, x: Signal) -> Signal:
        channels = x.shape[-1]
        x = x + Attention(self.heads, self.head_features, self.dtype, name="attention")(x)

        h = _layer_norm(x, "norm1")
        h = Dense(self.expansion * channels, self.dtype, use_bias=False, name="expand")(h)
        h = gelu(h)
        h = _layer_norm(h, "norm2")
        h = Dense(channels, self.dtype, use_bias=False, name="contract")(h)
        return x + h


def _layer_norm(x: Signal, name: str) -> Signal:
    return nn.LayerNorm(EPSILON, use_bias=False, use_fast_variance=False, name=name)(x)
