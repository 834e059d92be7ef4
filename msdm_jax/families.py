"""The families of models, by `network.kind`. No other part of the core imports `songs/`.

What needs TFDS or a MIDI library is imported only when it is used.
"""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ml_collections import ConfigDict

from msdm_jax.config import OWN
from msdm_jax.family import CascadeFamily, Family
from msdm_jax.songs.family import AwareFamily, BandsFamily, SpectralFamily

if TYPE_CHECKING:
    from msdm_jax.datasets.layouts import Collection
    from msdm_jax.recipe import Recipe

# Each kind's family, without and with `network.observation_aware`.
_FAMILIES: dict[str, tuple[type[Family], type[Family]]] = {
    "wave": (Family, AwareFamily),
    "cascade": (CascadeFamily, CascadeFamily),
    OWN: (Family, AwareFamily),
    "spectral": (SpectralFamily, SpectralFamily),
    "bands": (BandsFamily, BandsFamily),
}


def family(config: ConfigDict) -> Family:
    """Returns how to build the config's network, and what to do around a chunk."""
    plain, aware = _FAMILIES[config.network.kind]
    return (aware if config.network.observation_aware else plain)(config)


def recipe(config: ConfigDict) -> "Recipe":
    """Returns the config's training examples and its loss."""
    from msdm_jax.songs.recipe import recipe_for

    return recipe_for(config)


def read_notes(folder: Path) -> dict[str, Any]:
    """Returns what a track's folder says of its music, for a prepared dataset to keep."""
    from msdm_jax.songs.music.annotations import read_score

    return {name: rows for name, rows in dataclasses.asdict(read_score(folder)).items() if rows}


def songs_to_render(root: Path, config: ConfigDict) -> "Collection":
    """Returns the MIDI files under a folder, as tracks that are rendered when they are read."""
    from msdm_jax.songs.midi import render

    return render.find_songs(root, render.Studio(**config.render))
