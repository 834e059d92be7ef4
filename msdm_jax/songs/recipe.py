"""How the song model trains. Any config that departs from the paper's examples or loss gets it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import PRNGKeyArray, PyTree
from ml_collections import ConfigDict

from msdm_jax.config import source_numbers
from msdm_jax.datasets.loader import Batch, Crops
from msdm_jax.datasets.sources import open_sources
from msdm_jax.diffusion.observation import Scalar, Stems
from msdm_jax.errors import MsdmError
from msdm_jax.families.recipe import Recipe, T
from msdm_jax.songs.examples import Augmentation, SongCrops
from msdm_jax.songs.loss import Objective
from msdm_jax.songs.settings import palette_size, takes_cues

# How often the stems recur along a layer's stem axis, where that is more than once.
_RECURRENCES = {
    "spectral": {"input": 2},
    "bands": {"stems": 2, "timbres": 3, "notes.input": 10, "notes.output": 7},
}


def recipe_for(config: ConfigDict) -> Recipe:
    plain = (
        config.network.kind not in _RECURRENCES
        and not config.network.observation_aware
        and config.loss.form == "edm"
        and not config.data.overdubs
        and Augmentation(**config.augment) == Augmentation()
    )
    return (Recipe if plain else SongRecipe)(config)


@dataclasses.dataclass(frozen=True)
class SongRecipe(Recipe):
    def check(self, own_loss: bool) -> None:
        config, aware = self.config, self.config.network.observation_aware
        if source_numbers(config, "overdubs", most=1) and not config.augment.remix:
            raise MsdmError("data.overdubs: they join remixes, so augment.remix must be above 0")
        if config.augment.remix and not aware:
            raise MsdmError(
                "augment.remix: needs network.observation_aware, or it spoils the prior"
            )
        if takes_cues(config) and not aware:
            raise MsdmError(
                f"network.{config.network.kind}.cues: needs network.observation_aware,"
                " or the loss never shows them to the network"
            )
        if own_loss and config.augment.remix:
            raise MsdmError("loss: your own would take remixes for songs, so set augment.remix=0")

    def examples(self, split: str) -> Crops:
        """Other splits than "train" are not augmented, but for overdubs, which no song holds."""
        config, overdubs = self.config, source_numbers(self.config, "overdubs", most=1)
        plain = Augmentation(remix=config.augment.remix * bool(overdubs), swap=0.0)
        augment = Augmentation(**config.augment) if split == "train" else plain
        return SongCrops(open_sources(config, split, overdubs), config, augment, overdubs)

    def loss(self, key: PRNGKeyArray, denoise: Any, stems: Stems, **extras: Any) -> Scalar:
        network = self.config.network
        objective = Objective(
            **self.config.loss,
            sigma_data=network.sigma_data,
            observation_aware=network.observation_aware,
        )
        if "remixed" in extras and extras["remixed"] is None:  # as `run` marks the short way
            extras["remixed"] = True
        return objective(key, denoise, stems, **extras)

    def run(self, differentiate: Callable[[Batch], T], batch: Batch) -> T:
        """The bands network spares most of its work if it knows that all examples are remixes."""
        remix = self.config.augment.remix
        if self.config.network.kind != "bands" or not remix or not batch.extras:
            return differentiate(batch)
        remixes = batch._replace(extras={**batch.extras, "remixed": None})
        if remix == 1:
            return differentiate(remixes)
        short, long = (lambda: differentiate(remixes)), (lambda: differentiate(batch))
        return jax.lax.cond(batch.extras["remixed"].all(), short, long)

    def extras(self, crops: SongCrops) -> dict[str, PyTree]:
        choices = palette_size(self.config)
        return {"palette": {"timbres": crops.palette(choices)}} if choices else {}

    def stem_layout(self, weight: str, shared: int) -> tuple[int, int]:
        network, layer = self.config.network, weight.rpartition(".")[0]
        if network.kind not in _RECURRENCES:
            return super().stem_layout(weight, shared)
        if layer.startswith("notes.context"):
            return 0, network.spectral.note_features
        return 0, _RECURRENCES[network.kind].get(layer, 1)
