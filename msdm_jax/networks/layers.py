"""The wave U-Net's building blocks. Signals are [time, channel]; norms work in float32."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from msdm_jax.networks import convolution

Signal = Float[Array, "time channel"]
Embedding = Float[Array, " feature"]
Channels = Float[Array, " channel"] | float

EPSILON = 1e-5
_LARGE_GROUP = 32  # channels; the mean of fewer may dwarf their spread
_SAMPLED = 256  # samples, for a rough mean
_QUERIES = 64  # at a time, on a long signal, whose scores would not all fit in a cache
# PyTorch's default, which the authors trained from.
_uniform = nn.initializers.variance_scaling(1 / 3, "fan_in", "uniform")


def gelu(x: Array) -> Array:
    return x * (1 + jax.lax.erf(x * 0.5**0.5)) / 2


class Dense(nn.Module):
    features: int
    dtype: Any = jnp.float32
    use_bias: bool = True

    @nn.compact
    def __call__(self, x: Float[Array, "*rows _"]) -> Float[Array, "*rows features"]:
        kernel = self.param("kernel", _uniform, (x.shape[-1], self.features))
        y = convolution.matmul(x, kernel, self.dtype)
        return y + self.param("bias", nn.zeros, (self.features,)) if self.use_bias else y


class Conv(nn.Module):
    """A convolution that divides the length by `stride`, or multiplies it if `transposed`."""

    features: int
    dtype: Any
    size: int = 3
    stride: int = 1
    transposed: bool = False

    def __call__(self, x: Signal) -> Signal:
        y, bias = self.apart(x)
        return y + bias

    @nn.compact
    def apart(self, x: Signal) -> tuple[Signal, Channels]:
        """The result without its bias, and the bias."""
        kernel = self.param("kernel", _uniform, (self.size, x.shape[-1], self.features))
        apply = convolution.upsample if self.transposed else convolution.convolve
        bias = self.param("bias", nn.zeros, (self.features,))
        return apply(x, kernel, self.stride, self.dtype), bias


class GroupNorm(nn.Module):
    """`gain * norm(x + offset) + shift`.

    All but x meet in a few numbers for each channel, so the signal is read as seldom as it can be.
    """

    groups: int

    @nn.compact
    def __call__(
        self, x: Signal, offset: Channels = 0.0, gain: Channels = 1.0, shift: Channels = 0.0
    ) -> Signal:
        channels = x.shape[-1]

        def of_group(values: Float[Array, " channel"]) -> Float[Array, " channel"]:
            means = values.reshape(self.groups, -1).mean(axis=1)
            return jnp.repeat(means, channels // self.groups)

        centre: Channels = 0.0
        if channels // self.groups < _LARGE_GROUP:  # A rough mean keeps moments from cancelling.
            centre = jax.lax.stop_gradient(x[:: -(-len(x) // _SAMPLED)].mean(axis=0))
        mean, square = (x - centre).mean(axis=0), ((x - centre) ** 2).mean(axis=0)
        apart = (mean + centre + offset) - of_group(mean + centre + offset)
        variance = jnp.maximum(of_group(square - mean**2 + apart**2), 0)
        scale = self.param("scale", nn.ones, (channels,)) * jax.lax.rsqrt(variance + EPSILON)
        bias = self.param("bias", nn.zeros, (channels,)) + (apart - mean) * scale
        return (x - centre) * (gain * scale) + (gain * bias + shift)


def _layer_norm(x: Signal, name: str) -> Signal:
    return nn.LayerNorm(EPSILON, use_bias=False, use_fast_variance=False, name=name)(x)


class ResBlock(nn.Module):
    features: int
    groups: int
    dtype: Any

    @nn.compact
    def __call__(self, x: Signal, embedding: Embedding) -> Signal:
        def silu(h: Signal) -> Signal:
            return nn.silu(convolution.store_gradient(h, self.dtype))

        x = convolution.store(x, self.dtype)
        h = silu(GroupNorm(self.groups, name="norm1")(x))
        h, bias = Conv(self.features, self.dtype, name="conv1").apart(h)
        film = Dense(2 * self.features, self.dtype, name="film")(nn.silu(embedding))
        scale, shift = jnp.split(film, 2)
        h = silu(GroupNorm(self.groups, name="norm2")(h, bias, 1 + scale, shift))
        h = Conv(self.features, self.dtype, name="conv2")(h)
        if x.shape[-1] != self.features:
            x = Conv(self.features, self.dtype, size=1, name="skip")(x)
        return x + h


class Attention(nn.Module):
    heads: int
    head_features: int
    dtype: Any

    @nn.compact
    def __call__(self, x: Signal) -> Signal:
        width, h = self.heads * self.head_features, _layer_norm(x, "norm")
        query = Dense(width, self.dtype, use_bias=False, name="query")(h)
        key, value = jnp.split(Dense(2 * width, self.dtype, False, name="key_value")(h), 2, axis=-1)
        q, k, v = (part.reshape(len(x), self.heads, -1) for part in (query, key, value))

        def attend(q: Array) -> Array:
            return convolution.attend(q, k, v, self.dtype)

        if len(x) > 1024 and len(x) % _QUERIES == 0:
            h = jax.lax.map(attend, q.reshape(-1, _QUERIES, *q.shape[1:])).reshape(len(x), width)
        else:
            h = attend(q).reshape(len(x), width)
        return _layer_norm(Dense(x.shape[-1], self.dtype, False, name="out")(h), "out_norm")


class Transformer(nn.Module):
    heads: int
    head_features: int
    expansion: int
    dtype: Any

    @nn.compact
    def __call__(self, x: Signal) -> Signal:
        x = x + Attention(self.heads, self.head_features, self.dtype, name="attention")(x)
        h = _layer_norm(x, "norm1")
        h = gelu(Dense(self.expansion * x.shape[-1], self.dtype, False, name="expand")(h))
        return x + Dense(x.shape[-1], self.dtype, False, name="contract")(_layer_norm(h, "norm2"))
