"""The paper's network: a 1-D U-Net over waveforms, as in audio-diffusion-pytorch 0.0.43."""

import math
from collections.abc import Sequence
from typing import Any

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from msdm_jax.diffusion.observation import Kind, Scalar, Stems
from msdm_jax.diffusion.preconditioning import precondition
from msdm_jax.networks import layers
from msdm_jax.networks.layers import Conv, Dense, Embedding, Signal, gelu

Channels = Float[Array, "channel time"]


class UNet(nn.Module):
    """The bare network, with the paper's settings as defaults.

    Fields up to `bottleneck_attention` are the `network.wave` section of a config.
    """

    channels: int = 256
    patch_blocks: int = 1
    patch_factor: int = 16
    multipliers: Sequence[int] = (1, 2, 4, 4, 4, 4, 4)
    factors: Sequence[int] = (4, 4, 4, 2, 2, 2)
    blocks: Sequence[int] = (2, 2, 2, 2, 2, 2)
    attention: Sequence[bool] = (False, False, False, True, True, True)
    heads: int = 8
    head_features: int = 128
    expansion: int = 2
    groups: int = 8
    kernel_multiplier: int = 2
    nearest_upsample: bool = False
    scale_skips: bool = True
    bottleneck_attention: bool = True
    stems: int = 4
    dtype: Any = jnp.float32
    remat: bool = False

    @property
    def stride(self) -> int:
        return self.patch_factor**self.patch_blocks * math.prod(self.factors)

    @nn.compact
    def __call__(self, x: Channels, noise: Scalar, kind: Kind | None = None) -> Stems:
        """Takes one example. It pads a length that the strides do not divide with zeros."""
        embedding, length = self._embed(jnp.asarray(noise), kind), x.shape[-1]
        patched = h = self._patch(jnp.pad(x, ((0, 0), (0, -length % self.stride))).T, embedding)
        skips = []
        for level in range(len(self.factors)):
            skips.append(self._down(level, h, embedding))
            h = skips[-1][-1]
        h = self._block("middle_block0", h, embedding)
        if self.bottleneck_attention:  # The original has no residual connection here.
            sizes = self.heads, self.head_features
            h = layers.Attention(*sizes, self.dtype, name="middle_attention")(h)
        h = self._block("middle_block1", h, embedding)
        for level in reversed(range(len(self.factors))):
            h = self._up(level, h, skips[level], embedding)
        return self._unpatch(h + patched, embedding).T[:, :length]

    def _embed(self, noise: Scalar, kind: Kind | None) -> Embedding:
        frequencies = self.param("frequencies", nn.initializers.normal(1.0), (self.channels // 2,))
        angles = 2 * jnp.pi * noise * frequencies
        h = jnp.concatenate([noise[None], jnp.sin(angles), jnp.cos(angles)])
        if kind is not None:
            h = jnp.concatenate([h, kind.features()])
        for layer in range(3):
            h = gelu(Dense(4 * self.channels, name=f"embed{layer}")(h))
        return h

    def _patch(self, h: Signal, embedding: Embedding) -> Signal:
        """Folds `patch_factor` samples into channels, `patch_blocks` times."""
        factor = self.patch_factor
        for index in range(self.patch_blocks):
            width = self.channels // factor if index == self.patch_blocks - 1 else h.shape[-1]
            groups = math.gcd(min(factor, h.shape[-1]), h.shape[-1], width)
            h = self._block(f"patch{index}", h, embedding, width, groups)
            h = h.reshape(-1, factor, width).swapaxes(1, 2).reshape(-1, width * factor)
        return h

    def _unpatch(self, h: Signal, embedding: Embedding) -> Signal:
        factor = self.patch_factor
        for index in range(self.patch_blocks):
            h = h.reshape(len(h), -1, factor).swapaxes(1, 2).reshape(len(h) * factor, -1)
            width = self.stems * factor ** (self.patch_blocks - 1 - index)
            groups = math.gcd(min(factor, width), h.shape[-1], width)
            h = self._block(f"unpatch{index}", h, embedding, width, groups)
        return h

    def _down(self, level: int, h: Signal, embedding: Embedding) -> list[Signal]:
        """Returns the output of every block of the level."""
        width, factor = self.channels * self.multipliers[level + 1], self.factors[level]
        size = factor * self.kernel_multiplier + 1
        h = Conv(width, self.dtype, size, factor, name=f"down{level}_resample")(h)
        outputs = []
        for index in range(self.blocks[level]):
            outputs.append(h := self._block(f"down{level}_block{index}", h, embedding))
        if self.attention[level]:
            outputs.append(self._transformer(f"down{level}_transformer", h))
        return outputs

    def _up(self, level: int, h: Signal, skips: list[Signal], embedding: Embedding) -> Signal:
        for index, skip in enumerate(reversed(skips)):
            joined = jnp.concatenate([h, skip * 0.5**0.5 if self.scale_skips else skip], axis=-1)
            h = self._block(f"up{level}_block{index}", joined, embedding, h.shape[-1])
        if self.attention[level]:
            h = self._transformer(f"up{level}_transformer", h)
        width, factor = self.channels * self.multipliers[level], self.factors[level]
        name = f"up{level}_resample"
        if self.nearest_upsample or factor == 1:
            return Conv(width, self.dtype, name=name)(jnp.repeat(h, factor, axis=0))
        return Conv(width, self.dtype, 2 * factor, factor, transposed=True, name=name)(h)

    def _block(
        self, name: str, h: Signal, embedding: Embedding, width: int = 0, groups: int = 0
    ) -> Signal:
        block = nn.remat(layers.ResBlock) if self.remat else layers.ResBlock
        width, groups = width or h.shape[-1], groups or self.groups
        return block(width, groups, self.dtype, name=name)(h, embedding)

    def _transformer(self, name: str, h: Signal) -> Signal:
        block = nn.remat(layers.Transformer) if self.remat else layers.Transformer
        return block(self.heads, self.head_features, self.expansion, self.dtype, name=name)(h)


class WaveUNet(UNet):
    """The paper's denoiser: EDM's preconditioning around the bare network, with its weights."""

    sigma_data: float = 0.2

    def __call__(self, x: Stems, sigma: Scalar, kind: Kind | None = None) -> Stems:
        return precondition(super().__call__, x, jnp.asarray(sigma), kind, self.sigma_data)
