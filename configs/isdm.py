"""The paper's ISDM: one U-Net for each stem, trained apart and used together.

    python run.py --config=configs/isdm.py:bass --mode=train     # then drums, guitar and piano
    python run.py --config=configs/isdm.py --mode=separate --input=song.wav

Published: 17.27 dB SI-SDRi. The stems need not come from the same songs.
"""

from ml_collections import ConfigDict

from msdm_jax.config import load_config


def get_config(stem: str = "") -> ConfigDict:
    config = load_config("msdm")
    config.workdir = f"runs/isdm/{stem}"
    config.data.target = stem or "each"
    config.optimizer.learning_rate = 1e-5
    config.separate.churn = 40.0
    return config
