"""The wave U-Net's building blocks. Signals are [time, channel]; norms work in float32."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from msdm_jax.networks import convolution

Signal = Float[Array, "time channel"]
Embedding = Float[Array, " feature"]

EPSILON = 1e-5
_LARGE_GROUP = 32  # channels; the mean of fewer may dwarf their spread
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

    @nn.compact
    def __call__(self, x: Signal) -> Signal:
        kernel = self.param("kernel", _uniform, (self.size, x.shape[-1], self.features))
        apply = convolution.upsample if self.transposed else convolution.convolve
        return apply(x, kernel, self.stride, self.dtype) + self.param(
            "bias", nn.zeros, (self.features,)
        )


class GroupNorm(nn.Module):
    groups: int

    @nn.compact
    def __call__(self, x: Signal) -> Signal:
        channels = x.shape[-1]

        def group_mean(values: Signal) -> Float[Array, " channel"]:
            means = values.mean(axis=0).reshape(self.groups, -1).mean(axis=1)
            return jnp.repeat(means, channels // self.groups)

        mean = group_mean(x)
        if channels // self.groups < _LARGE_GROUP:
            variance = group_mean((x - mean) ** 2)
        else:  # This form spares a copy of x, but cancels badly under a large mean.
            variance = jnp.maximum(group_mean(x * x) - mean**2, 0)
        scale = self.param("scale", nn.ones, (channels,)) * jax.lax.rsqrt(variance + EPSILON)
        return (x - mean) * scale + self.param("bias", nn.zeros, (channels,))


def _layer_norm(x: Signal, name: str) -> Signal:
    return nn.LayerNorm(EPSILON, use_bias=False, use_fast_variance=False, name=name)(x)


class ResBlock(nn.Module):
    features: int
    groups: int
    dtype: Any

    @nn.compact
    def __call__(self, x: Signal, embedding: Embedding) -> Signal:
        h = nn.silu(GroupNorm(self.groups, name="norm1")(x))
        h = Conv(self.features, self.dtype, name="conv1")(h)
        scale, shift = jnp.split(
            Dense(2 * self.features, self.dtype, name="film")(nn.silu(embedding)), 2
        )
        h = nn.silu(GroupNorm(self.groups, name="norm2")(h) * (1 + scale) + shift)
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
        q *= self.head_features**-0.5

        def attend(q: Array) -> Array:
            return jnp.einsum("hqk,khd->qhd", nn.softmax(jnp.einsum("qhd,khd->hqk", q, k)), v)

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
