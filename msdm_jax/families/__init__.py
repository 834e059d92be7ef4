"""The families of models. A family's module is imported only when a config names it.

`family_of(config)` is the one entry point. The `Family` that it returns builds the network, says
what inference does around a chunk, and hands out the `Recipe` that training follows.
"""

import pkgutil

from ml_collections import ConfigDict

from msdm_jax.config import OWN
from msdm_jax.families.family import Family

# The class for each value of `network.kind`.
_FAMILIES = {
    "wave": "msdm_jax.families.family:Family",
    "cascade": "msdm_jax.families.family:CascadeFamily",
    OWN: "msdm_jax.families.family:Family",
    "spectral": "msdm_jax.songs.family:SpectralFamily",
    "bands": "msdm_jax.songs.family:BandsFamily",
}
_OBSERVATION_AWARE = "msdm_jax.songs.family:AwareFamily"


def family_of(config: ConfigDict) -> Family:
    """Returns the family of the model that the config describes."""
    name = _FAMILIES[config.network.kind]
    if config.network.observation_aware and config.network.kind in ("wave", OWN):
        name = _OBSERVATION_AWARE
    return pkgutil.resolve_name(name)(config)
