"""What a config says of the song model."""

from ml_collections import ConfigDict


def takes_cues(config: ConfigDict) -> bool:
    """Whether the network has inputs for the beat and the chord."""
    return bool(config.network.get(config.network.kind, {}).get("cues"))


def palette_size(config: ConfigDict) -> int:
    """How many timbres of each stem its checkpoints hold; 0 if its network takes none."""
    return config.network[config.network.kind].timbres if takes_cues(config) else 0
