"""Reading the settings in a manifest, which anyone may have written."""

from collections.abc import Mapping
from typing import Any

from ml_collections import ConfigDict

from msdm_jax.config import OWN, check, flatten, restore_config
from msdm_jax.defaults import default_config
from msdm_jax.errors import MsdmError

_LONGEST_LIST = 1000  # Far beyond the stems or the sources of any real model.


def read(stored: Mapping[str, Any]) -> ConfigDict:
    """Returns a stored config, if each setting is of its default's type, and is in range."""
    defaults = dict(flatten(default_config().to_dict()))
    settings = {}
    for key, value in flatten(stored):
        if key not in defaults:
            continue
        if value is None and not defaults[key]:  # as in `config.train.init = None`
            continue
        if not _is_like(value, defaults[key]):
            raise MsdmError(f"{key}: {value!r:.60} is not like {defaults[key]!r:.60}")
        settings[key] = value
    config = restore_config(settings)
    check(config)
    return config


def count_blocks(config: ConfigDict) -> int:
    """Returns the least number of blocks that a network has. Tracing it takes time for each."""
    network = config.network
    if network.kind == OWN:
        return 0
    if network.kind == "wave":  # Each block on the way down has a twin on the way up.
        return 2 * (network.wave.patch_blocks + sum(network.wave.blocks))
    if network.kind == "cascade":
        return len(network.cascade.windows) * network.cascade.blocks
    return network[network.kind].blocks


def _is_like(value: Any, default: Any) -> bool:
    """Returns whether a JSON value can stand where this default does."""
    if isinstance(default, tuple):
        if not isinstance(value, list) or len(value) > _LONGEST_LIST:
            return False
        default_item = default[0] if default else ""
        return all(_is_like(item, default_item) for item in value)
    if isinstance(default, bool):
        return value in (False, True)
    if isinstance(default, float):
        return type(value) in (int, float)
    return type(value) is type(default)
