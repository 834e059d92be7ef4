"""The paper's baseline for generation: the same U-Net, trained on mixtures alone.

python run.py --config=configs/mixture.py --mode=train
"""

from ml_collections import ConfigDict

from msdm_jax.config import load_config


def get_config() -> ConfigDict:
    config = load_config("msdm")
    config.workdir = "runs/mixture"
    config.data.target = "mixture"
    return config
