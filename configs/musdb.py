"""MSDM trained from scratch on MUSDB18, at 44.1 kHz.

    python run.py --config=configs/musdb.py --mode=prepare --input=musdb18hq
    python run.py --config=configs/musdb.py --mode=train

That model is mono, as the paper's is. For a stereo one, give `--config=configs/musdb.py:stereo` to
both commands.

Published, in mono: 4.24 dB SI-SDRi.
"""

from ml_collections import ConfigDict

from msdm_jax.config import load_config


def get_config(channels: str = "mono") -> ConfigDict:
    config = load_config("msdm")
    config.workdir = "runs/musdb"
    config.data.name = "musdb"
    config.data.stems = ("bass", "drums", "other", "vocals")
    config.data.sample_rate = 44_100
    config.data.channels = {"mono": 1, "stereo": 2}[channels]
    if config.data.channels == 2:
        config.workdir = "runs/musdb-stereo"
        config.data.name = "musdb-stereo"
    return config
