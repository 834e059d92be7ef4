"""MSDM trained from scratch on MUSDB18, at 44.1 kHz.

    python run.py --config=configs/musdb.py --mode=prepare --input=musdb18hq
    python run.py --config=configs/musdb.py --mode=train

Published: 4.24 dB SI-SDRi.
"""

from ml_collections import ConfigDict

from msdm_jax.config import load_config


def get_config() -> ConfigDict:
    config = load_config("msdm")
    config.workdir = "runs/musdb"
    config.data.name = "musdb"
    config.data.stems = ("bass", "drums", "other", "vocals")
    config.data.sample_rate = 44_100
    return config
