"""How a family trains: its examples and its loss. `Family.recipe()` hands one out."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from jaxtyping import PRNGKeyArray, PyTree
from ml_collections import ConfigDict

from msdm_jax.datasets.augmentation import Augmentation, AugmentedCrops
from msdm_jax.datasets.loader import Batch, Crops
from msdm_jax.datasets.sources import open_sources
from msdm_jax.diffusion.loss import denoising_loss
from msdm_jax.diffusion.observation import Scalar, Stems

T = TypeVar("T")


class StemLayout(NamedTuple):
    """How the stems lie along an axis of a weight. Fine-tuning needs it to rearrange them."""

    offset: int = 0  # how many entries that belong to no stem come first
    repeats: int = 1  # how often the stems then recur, each with an equal block of entries


@dataclasses.dataclass(frozen=True)
class Recipe:
    """The paper's recipe: random crops and `denoising_loss`. A subclass overrides what differs."""

    config: ConfigDict

    def check(self, custom_loss: bool) -> None:
        """Refuses settings that cannot train. `custom_loss` is whether the user gave a loss."""

    def examples(self, split: str) -> Crops:
        """Returns the examples of a split. Only "train" is augmented."""
        sources = open_sources(self.config, split)
        augment = Augmentation(**self.config.augment)
        if augment == Augmentation():
            return Crops(sources, self.config)
        return AugmentedCrops(sources, self.config, augment if split == "train" else Augmentation())

    def loss(self, key: PRNGKeyArray, denoise: Any, stems: Stems, **extras: Any) -> Scalar:
        """Returns the loss of one example. `extras` are that example's part of `Batch.extras`."""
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
        """Returns `differentiate(batch)`. A subclass may have a cheaper way for some batches."""
        return differentiate(batch)

    def extras(self, crops: Any) -> dict[str, PyTree]:
        """Returns further arrays for each checkpoint, by name, from the training examples."""
        return {}

    def stem_layout(self, weight: str, shared: int) -> StemLayout:
        """Returns the layout of an axis whose size grows with the number of stems.

        Args:
            weight: The weight's dotted name.
            shared: How many of the axis's entries belong to no stem.
        """
        if weight.startswith("embed0."):  # sigma's features, a flag a stem, and the sum's flag
            return StemLayout(offset=shared - 1)
        repeats = 1
        if weight.startswith("patch") and self.config.network.observation_aware:
            repeats *= 2  # An observation-aware network has two inputs for each stem.
        if ".film." in weight:
            repeats *= 2  # There is a scale and a shift.
        return StemLayout(repeats=repeats)
