"""The families of models. A family's module is imported only when a config names it."""

import pkgutil
from typing import TYPE_CHECKING

from ml_collections import ConfigDict

from msdm_jax.config import OWN
from msdm_jax.families.family import Family

if TYPE_CHECKING:
    from msdm_jax.families.recipe import Recipe

_FAMILIES = {
    "wave": "msdm_jax.families.family:Family",
    "cascade": "msdm_jax.families.family:CascadeFamily",
    OWN: "msdm_jax.families.family:Family",
    "spectral": "msdm_jax.songs.family:SpectralFamily",
    "bands": "msdm_jax.songs.family:BandsFamily",
}
_OBSERVATION_AWARE = "msdm_jax.songs.family:AwareFamily"


def family_of(config: ConfigDict) -> Family:
    """Returns how to build the config's network, and what to do around a chunk."""
    name = _FAMILIES[config.network.kind]
    if config.network.observation_aware and config.network.kind in ("wave", OWN):
        name = _OBSERVATION_AWARE
    return pkgutil.resolve_name(name)(config)


def recipe(config: ConfigDict) -> "Recipe":
    """Returns the config's training examples and its loss."""
    return pkgutil.resolve_name("msdm_jax.songs.recipe:recipe_for")(config)
