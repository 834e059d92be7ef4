"""The paper's baseline for generation, beside `cascade`: a narrow cascade of mixtures alone.

python run.py --config=configs/cascade_mixture.py --mode=train
"""

import math

from ml_collections import ConfigDict

from msdm_jax.config import load_config


def get_config() -> ConfigDict:
    config = load_config("cascade_isdm")
    config.workdir = "runs/cascade-mixture"
    config.data.target = "mixture"
    # Four stems add up to twice the level of one.
    config.network.sigma_data *= 2
    config.loss.log_sigma_mean += math.log(2)
    config.train.steps = 3_000
    return config
