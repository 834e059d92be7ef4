"""The cascade as a whole."""

from collections.abc import Sequence
from typing import Any

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from msdm_jax.diffusion.observation import Condition, Sigma, Stems
from msdm_jax.networks.cascade.blocks import Embedding, Trunk, linear
from msdm_jax.networks.cascade.stages import (
    Noisy,
    SpectralStage,
    WaveformStage,
    analyse,
    log_power,
)

_EMBEDDING_FEATURES = 48
_DILATIONS = (1, 4, 2, 8, 1, 16)  # The blocks take these in turn, through all the stages.


class Cascade(nn.Module):
    """A denoiser D(x, sigma) of waveforms that refines its estimate under several STFTs.

    At a high sigma, a note can be found only by adding up a partial over a quarter of a second. A
    waveform U-Net has to learn that analysis, and this network is given it. One sequence of tokens
    runs through all the stages, and carries what the stems tell each other.

    The fields up to `waveform_features` are the `network.cascade` section of a config.

    Attributes:
        windows: The STFT window of each spectral stage, in samples. Each is a power of two.
        token_hop: The samples from one token to the next. It is a power of two.
        features: The width of a token. It is a multiple of 32.
        blocks: The number of convolutions over the tokens in each stage.
        attention_stages: How many stages, from the first, also have attention over time.
        band_features: The width of the layer that looks at each band of eight bins.
        waveform_features: The width of the stage that reads and writes samples, which comes
            halfway through the others. 0 leaves it out.
        stereo: Whether x has two rows for each stem, the left and then the right.
        sigma_data: The RMS of a typical stem.
        dtype: The type of the matrix products. Audio and spectra stay float32.
        remat: Whether a gradient computes each stage again, instead of storing its activations.

    Example:
        network = Cascade(sigma_data=0.045)
        x = jnp.zeros((4, 8000))
        variables = network.init(jax.random.key(0), x, 0.1)
        denoised = network.apply(variables, x, 0.1)
    """

    windows: Sequence[int] = (2048, 256, 1024, 128)
    token_hop: int = 256
    features: int = 192
    blocks: int = 2
    attention_stages: int = 3
    band_features: int = 48
    waveform_features: int = 48
    stereo: bool = False
    sigma_data: float = 0.2
    dtype: Any = jnp.float32
    remat: bool = False

    @nn.compact
    def __call__(self, x: Stems, sigma: Sigma | float, condition: Condition | None = None) -> Stems:
        """Denoises x of [stem, time], of any length. `sigma` is one number, or one a row.

        A `condition` is added to the noise level's embedding, through a linear layer.
        """
        stems, length = x.shape
        stride = max(self.token_hop, max(self.windows) // 2)
        x = jnp.pad(x, ((0, 0), (0, -length % stride)))
        sigmas = jnp.broadcast_to(jnp.asarray(sigma, jnp.float32), (stems,))[:, None]
        noisy = Noisy(x, sigmas, self._embed(sigmas, condition))

        spectrogram = log_power(analyse(x / sigmas, 2 * self.token_hop))
        tokens = linear(self.features, self.dtype, "tokenize")(spectrogram).astype(jnp.float32)
        tokens += linear(self.features, self.dtype, "condition")(noisy.embedding)[:, None]
        estimate: Any = None
        for stage in self._stages(mixes_stems=stems > 1):
            estimate, tokens = stage(noisy, estimate, tokens)
        return estimate[:, :length]

    def _embed(self, sigma: Float[Array, "stem 1"], condition: Condition | None) -> Embedding:
        # The tanh keeps a sigma far outside the training range close to one that was seen.
        level = jnp.tanh(jnp.log(sigma / self.sigma_data) / 6)
        angles = level * np.arange(1, 9, dtype=np.float32)
        waves = jnp.concatenate([jnp.sin(angles), jnp.cos(angles)], axis=-1)
        shape = len(sigma), 1, _EMBEDDING_FEATURES  # With three axes, Muon leaves it to Adam.
        identity = self.param("stem_embedding", nn.initializers.normal(1.0), shape)[:, 0]
        hidden = linear(_EMBEDDING_FEATURES, jnp.float32, "sigma0")(waves) + identity
        if condition is not None:
            # It starts at zero, so that fine-tuning with conditions starts from the same model.
            embed = nn.Dense(
                _EMBEDDING_FEATURES, False, kernel_init=nn.zeros, name="embed_condition"
            )
            hidden += embed(condition)
        return nn.silu(linear(_EMBEDDING_FEATURES, jnp.float32, "sigma1")(nn.silu(hidden)))

    def _stages(self, mixes_stems: bool) -> list[nn.Module]:
        windows: list[int | None] = list(self.windows)
        if self.waveform_features:
            windows.insert((len(windows) + 1) // 2, None)
        dilations = np.resize(_DILATIONS, (len(windows), self.blocks)).tolist()
        spectral = nn.remat(SpectralStage) if self.remat else SpectralStage
        waveform = nn.remat(WaveformStage) if self.remat else WaveformStage
        stages: list[nn.Module] = []
        for index, window in enumerate(windows):
            attends = index < self.attention_stages
            trunk = Trunk(tuple(dilations[index]), attends, mixes_stems, self.dtype, parent=None)
            common = dict(
                token_hop=self.token_hop,
                trunk=trunk,
                stereo=self.stereo,
                sigma_data=self.sigma_data,
                dtype=self.dtype,
                name=f"stage{index}",
            )
            if window is None:
                stages.append(waveform(features=self.waveform_features, **common))
            else:
                stages.append(spectral(window=window, band_features=self.band_features, **common))
        return stages
