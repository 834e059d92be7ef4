"""The paper's network: a 1-D U-Net over waveforms, as in audio-diffusion-pytorch 0.0.43."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from msdm_jax.diffusion.observation import Condition, Kind, Scalar, Stems
from msdm_jax.diffusion.preconditioning import precondition
from msdm_jax.networks.layers import (
    Attention,
    Conv,
    Dense,
    Embedding,
    ResBlock,
    Signal,
    Transformer,
    gelu,
)

Channels = Float[Array, "channel time"]


class UNet(nn.Module):
    """The paper's bare network, F in EDM's notation. The defaults are the paper's settings.

    The fields up to `bottleneck_attention` are the keys of `config.network.wave`. The lists
    `factors`, `blocks` and `attention` have an item for each level, from the finest down.

    Args:
        channels: The width after patching. The noise embedding is four times as wide.
        patch_blocks: How many times samples are folded into channels before the first level.
        patch_factor: How many samples each of those folds takes.
        multipliers: Widths, as multiples of `channels`: after patching, and then at each level.
        factors: How much each level shortens the signal.
        blocks: The number of residual blocks in each level, on the way down.
        attention: Whether each level ends with a transformer block.
        heads: The number of attention heads.
        head_features: The width of each head.
        expansion: How much a transformer's feed-forward layer widens the signal.
        groups: The number of groups in each group norm.
        kernel_multiplier: A downsampling kernel has `factor * kernel_multiplier + 1` taps.
        nearest_upsample: Whether to upsample by repeating samples and then convolving, in place
            of a transposed convolution.
        scale_skips: Whether skip connections are scaled by 1 / sqrt(2).
        bottleneck_attention: Whether there is attention between the two middle blocks.
        stems: The number of output rows: one for each stem, or two in stereo.
        dtype: What the operands of products are rounded to. The output is always float32.
        remat: Whether to compute each block again in the backward pass, which saves memory.

    Example:
        network = UNet(channels=32, multipliers=[1, 2], factors=[4], blocks=[1], attention=[False])
        x = jnp.zeros((4, 1024))
        weights = network.init(jax.random.key(0), x, 0.0)
        network.apply(weights, x, 0.0)  # [4, 1024]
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
        """The number of input samples for each position at the bottleneck."""
        return self.patch_factor**self.patch_blocks * math.prod(self.factors)

    @nn.compact
    def __call__(
        self,
        x: Channels,
        noise: Scalar,
        kind: Kind | None = None,
        condition: Condition | None = None,
    ) -> Stems:
        """Returns the network's output for one example, as [stem, time].

        Args:
            x: The scaled input, as [channel, time]. A length that `stride` does not divide is
                padded with zeros, and the output is cut back to it.
            noise: The noise level as `precondition` encodes it, which is EDM's c_noise.
            kind: What was observed, for an observation-aware network.
            condition: A vector to add to the noise level's embedding, through a linear layer.
        """
        length = x.shape[-1]
        levels = range(len(self.factors))
        embedding = self._embed(jnp.asarray(noise), kind, condition)
        padded = jnp.pad(x, ((0, 0), (0, -length % self.stride)))
        patched = self._patch(padded.T, embedding)

        h = patched
        skips = []
        for level in levels:
            outputs = self._down(level, h, embedding)
            skips.append(outputs)
            h = outputs[-1]

        h = self._middle(h, embedding)

        for level in reversed(levels):
            h = self._up(level, h, skips[level], embedding)

        output = self._unpatch(h + patched, embedding)
        return output.T[:, :length]

    def _embed(self, noise: Scalar, kind: Kind | None, condition: Condition | None) -> Embedding:
        """Returns the noise level's embedding: learned Fourier features, then three layers."""
        frequencies = self.param("frequencies", nn.initializers.normal(1.0), (self.channels // 2,))
        angles = 2 * jnp.pi * noise * frequencies
        h = jnp.concatenate([noise[None], jnp.sin(angles), jnp.cos(angles)])
        if kind is not None:
            h = jnp.concatenate([h, kind.features()])
        for layer in range(3):
            h = Dense(4 * self.channels, name=f"embed{layer}")(h)
            if layer == 2 and condition is not None:
                # It starts at zero, so that fine-tuning with conditions starts from the same model.
                embed = Dense(len(h), use_bias=False, kernel_init=nn.zeros, name="embed_condition")
                h += embed(condition)
            h = gelu(h)
        return h

    def _patch(self, h: Signal, embedding: Embedding) -> Signal:
        """Folds `patch_factor` samples into channels, `patch_blocks` times."""
        factor = self.patch_factor
        for index in range(self.patch_blocks):
            inputs = h.shape[-1]
            is_last = index == self.patch_blocks - 1
            width = self.channels // factor if is_last else inputs
            groups = math.gcd(min(factor, inputs), inputs, width)
            h = self._block(f"patch{index}", h, embedding, width, groups)
            patches = h.reshape(-1, factor, width)
            h = patches.swapaxes(1, 2).reshape(-1, width * factor)
        return h

    def _unpatch(self, h: Signal, embedding: Embedding) -> Signal:
        """Unfolds channels into samples, and ends with one channel for each stem."""
        factor = self.patch_factor
        for index in range(self.patch_blocks):
            patches = h.reshape(len(h), -1, factor)
            h = patches.swapaxes(1, 2).reshape(len(h) * factor, -1)
            folds_left = self.patch_blocks - 1 - index
            width = self.stems * factor**folds_left
            groups = math.gcd(min(factor, width), h.shape[-1], width)
            h = self._block(f"unpatch{index}", h, embedding, width, groups)
        return h

    def _down(self, level: int, h: Signal, embedding: Embedding) -> list[Signal]:
        """Downsamples, and returns the output of each of the level's blocks."""
        width = self.channels * self.multipliers[level + 1]
        factor = self.factors[level]
        size = factor * self.kernel_multiplier + 1
        h = Conv(width, self.dtype, size=size, stride=factor, name=f"down{level}_resample")(h)
        outputs = []
        for index in range(self.blocks[level]):
            h = self._block(f"down{level}_block{index}", h, embedding)
            outputs.append(h)
        if self.attention[level]:
            h = self._transformer(f"down{level}_transformer", h)
            outputs.append(h)
        return outputs

    def _middle(self, h: Signal, embedding: Embedding) -> Signal:
        """Applies the bottleneck."""
        h = self._block("middle_block0", h, embedding)
        if self.bottleneck_attention:
            # The original has no residual connection here.
            h = Attention(self.heads, self.head_features, self.dtype, name="middle_attention")(h)
        return self._block("middle_block1", h, embedding)

    def _up(self, level: int, h: Signal, skips: list[Signal], embedding: Embedding) -> Signal:
        """Applies a block for each of the level's skip connections, and then upsamples."""
        for index, skip in enumerate(reversed(skips)):
            if self.scale_skips:
                skip = skip * 0.5**0.5
            joined = jnp.concatenate([h, skip], axis=-1)
            h = self._block(f"up{level}_block{index}", joined, embedding, width=h.shape[-1])
        if self.attention[level]:
            h = self._transformer(f"up{level}_transformer", h)

        width = self.channels * self.multipliers[level]
        factor = self.factors[level]
        name = f"up{level}_resample"
        if self.nearest_upsample or factor == 1:
            repeated = jnp.repeat(h, factor, axis=0)
            return Conv(width, self.dtype, name=name)(repeated)
        upsample = Conv(
            width, self.dtype, size=2 * factor, stride=factor, transposed=True, name=name
        )
        return upsample(h)

    def _block(
        self,
        name: str,
        h: Signal,
        embedding: Embedding,
        width: int | None = None,
        groups: int | None = None,
    ) -> Signal:
        """Applies a residual block. By default it keeps the width, and has `self.groups` groups."""
        block = nn.remat(ResBlock) if self.remat else ResBlock
        width = width or h.shape[-1]
        groups = groups or self.groups
        return block(width, groups, self.dtype, name=name)(h, embedding)

    def _transformer(self, name: str, h: Signal) -> Signal:
        block = nn.remat(Transformer) if self.remat else Transformer
        return block(self.heads, self.head_features, self.expansion, self.dtype, name=name)(h)


class WaveUNet(UNet):
    """The paper's denoiser, D(x, sigma): EDM's preconditioning around `UNet`.

    It has all the fields of `UNet`, and the same weights under the same names.

    Args:
        sigma_data: The RMS of a typical stem, which sets how inputs and outputs are scaled.

    Example:
        denoiser = WaveUNet(
            channels=32, multipliers=[1, 2], factors=[4], blocks=[1], attention=[False]
        )
        x = jnp.zeros((4, 1024))
        weights = denoiser.init(jax.random.key(0), x, 0.1)
        denoiser.apply(weights, x, 0.1)  # [4, 1024]
    """

    sigma_data: float = 0.2

    def __call__(
        self, x: Stems, sigma: Scalar, kind: Kind | None = None, condition: Condition | None = None
    ) -> Stems:
        """Returns an estimate of the clean stems, as [stem, time].

        Args:
            x: The noisy stems of one example, as [stem, time].
            sigma: The standard deviation of their noise.
            kind: What was observed, for an observation-aware denoiser.
            condition: The track's vector, for a conditional denoiser.
        """
        network = functools.partial(super().__call__, condition=condition)
        return precondition(network, x, jnp.asarray(sigma), kind, self.sigma_data)
