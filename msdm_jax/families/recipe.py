"""What training asks of a kind of model, answered here as the paper does."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

from jaxtyping import PRNGKeyArray, PyTree
from ml_collections import ConfigDict

from msdm_jax.datasets.loader import Batch, Crops
from msdm_jax.datasets.sources import open_sources
from msdm_jax.diffusion.loss import denoising_loss
from msdm_jax.diffusion.observation import Scalar, Stems

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Recipe:
    """Plain crops and `denoising_loss`. A subclass overrides what it does otherwise."""

    config: ConfigDict

    def check(self, own_loss: bool) -> None:
        """Refuses settings that cannot train."""

    def examples(self, split: str) -> Crops:
        return Crops(open_sources(self.config, split), self.config)

    def loss(self, key: PRNGKeyArray, denoise: Any, stems: Stems, **extras: Any) -> Scalar:
        """Returns the loss of one example."""
        return denoising_loss(
            key,
            denoise,
            stems,
            sigma_data=self.config.network.sigma_data,
            log_sigma_mean=self.config.loss.log_sigma_mean,
            log_sigma_std=self.config.loss.log_sigma_std,
            independent_share=self.config.loss.independent_share,
        )

    def run(self, differentiate: Callable[[Batch], T], batch: Batch) -> T:
        """Returns `differentiate(batch)`. A recipe may know a shorter way for some batches."""
        return differentiate(batch)

    def extras(self, crops: Any) -> dict[str, PyTree]:
        """Returns further arrays for each checkpoint, by name, from the training examples."""
        return {}

    def stem_layout(self, weight: str, shared: int) -> tuple[int, int]:
        """Says how the stems lie along an axis of this weight that grows with their number.

        Returns how many of the axis's `shared` entries come first, and how often the stems then
        recur, each with an equal block of entries.
        """
        if weight.startswith("embed0."):  # the noise's features, a flag a stem, and the sum's flag
            return shared - 1, 1
        halves = weight.startswith("patch") and self.config.network.observation_aware
        return 0, (2 if halves else 1) * (2 if ".film." in weight else 1)
