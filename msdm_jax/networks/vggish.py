"""VGGish (Hershey et al. 2017), the network behind the Frechet Audio Distance."""

import flax.linen as nn
from jaxtyping import Array, Float

# The widths of the convolutions before each pooling.
_CONVOLUTIONS = ((64,), (128,), (256, 256), (512, 512))


class VGGish(nn.Module):
    """Embeds patches of a log-mel spectrogram, with no final ReLU and no PCA.

    Layers are named as in the PyTorch port's weights, whose numbers also count ReLUs and poolings.
    """

    @nn.compact
    def __call__(self, patches: Float[Array, "patch 96 64"]) -> Float[Array, "patch 128"]:
        h = patches[..., None]
        index = 0
        for widths in _CONVOLUTIONS:
            for width in widths:
                h = nn.relu(nn.Conv(width, (3, 3), name=f"features.{index}")(h))
                index += 2
            h = nn.max_pool(h, (2, 2), (2, 2))
            index += 1
        h = h.reshape(len(h), -1)
        h = nn.relu(nn.Dense(4096, name="embeddings.0")(h))
        h = nn.relu(nn.Dense(4096, name="embeddings.2")(h))
        return nn.Dense(128, name="embeddings.4")(h)
