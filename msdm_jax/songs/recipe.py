"""How the song model trains. Any observation-aware network trains in the same way."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import PRNGKeyArray, PyTree

from msdm_jax.config import source_numbers
from msdm_jax.datasets.augmentation import Augmentation
from msdm_jax.datasets.loader import Batch, Crops
from msdm_jax.datasets.sources import open_sources
from msdm_jax.diffusion.observation import Scalar, Stems
from msdm_jax.errors import MsdmError
from msdm_jax.families.recipe import Recipe, StemLayout, T
from msdm_jax.songs.examples import SongCrops
from msdm_jax.songs.loss import Objective
from msdm_jax.songs.settings import palette_size, takes_cues

# How often the stems recur along a layer's stem axis, where that is more than once.
_STEM_REPEATS = {
    "spectral": {"input": 2},
    "bands": {"stems": 2, "timbres": 3, "notes.input": 10, "notes.output": 7},
}


@dataclasses.dataclass(frozen=True)
class SongRecipe(Recipe):
    """Trains on `SongCrops`, with `Objective` as the loss."""

    def check(self, custom_loss: bool) -> None:
        config = self.config
        aware = config.network.observation_aware
        if config.data.channels > 1:
            raise MsdmError("data.channels: remixes, overdubs and the log loss are all mono")
        if self._overdubs() and not config.augment.remix:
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
        if custom_loss and config.augment.remix:
            raise MsdmError("loss: your own would take remixes for songs, so set augment.remix=0")

    def examples(self, split: str) -> Crops:
        """Only "train" is augmented. Other splits still get overdubs, which no song holds."""
        overdubs = self._overdubs()
        if split == "train":
            augment = Augmentation(**self.config.augment)
        elif overdubs:
            augment = Augmentation(remix=self.config.augment.remix, swap=0.0)
        else:
            augment = Augmentation()
        sources = open_sources(self.config, split, overdubs)
        return SongCrops(sources, self.config, augment, overdubs)

    def loss(self, key: PRNGKeyArray, denoise: Any, stems: Stems, **extras: Any) -> Scalar:
        settings = self.config.loss.to_dict()
        del settings["unconditional_share"]  # The training step drops conditions, for any loss.
        objective = Objective(
            **settings,
            sigma_data=self.config.network.sigma_data,
            observation_aware=self.config.network.observation_aware,
        )
        if "remixed" in extras and extras["remixed"] is None:  # `run` has found only remixes.
            extras["remixed"] = True
        return objective(key, denoise, stems, **extras)

    def run(self, differentiate: Callable[[Batch], T], batch: Batch) -> T:
        """The bands network spares most of its work if it knows that all examples are remixes."""
        remix = self.config.augment.remix
        if self.config.network.kind != "bands" or not remix or not batch.extras:
            return differentiate(batch)
        # None stays static under `vmap`, where True would become a traced array.
        remixes = batch._replace(extras={**batch.extras, "remixed": None})
        if remix == 1:
            return differentiate(remixes)
        return jax.lax.cond(
            batch.extras["remixed"].all(),
            lambda: differentiate(remixes),
            lambda: differentiate(batch),
        )

    def extras(self, crops: SongCrops) -> dict[str, PyTree]:
        choices = palette_size(self.config)
        if not choices:
            return {}
        return {"palette": {"timbres": crops.palette(choices)}}

    def stem_layout(self, weight: str, shared: int) -> StemLayout:
        network = self.config.network
        if network.kind not in _STEM_REPEATS:
            return super().stem_layout(weight, shared)
        layer = weight.rpartition(".")[0]
        if layer.startswith("notes.context"):
            return StemLayout(repeats=network.spectral.note_features)
        return StemLayout(repeats=_STEM_REPEATS[network.kind].get(layer, 1))

    def _overdubs(self) -> dict[str, float]:
        return source_numbers(self.config, "overdubs", most=1)
