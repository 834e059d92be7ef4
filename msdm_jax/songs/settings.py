"""The song model's settings that are derived from a config."""

from ml_collections import ConfigDict


def takes_cues(config: ConfigDict) -> bool:
    """Returns whether the network has inputs for the beat and the chord."""
    settings = config.network.get(config.network.kind, {})
    return bool(settings.get("cues"))


def palette_size(config: ConfigDict) -> int:
    """Returns how many timbres of each stem a checkpoint holds, or 0 if the network takes none."""
    if not takes_cues(config):
        return 0
    return config.network[config.network.kind].timbres
