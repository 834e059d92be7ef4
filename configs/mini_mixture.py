"""The paper's baseline for generation in miniature: a small U-Net, trained on mixtures alone.

python run.py --config=configs/mini_mixture.py --mode=train
"""

from ml_collections import ConfigDict

from msdm_jax.config import load_config


def get_config() -> ConfigDict:
    config = load_config("mini")
    config.workdir = "runs/mini-mixture"
    config.data.target = "mixture"
    config.network = load_config("mini_isdm").network  # MSDM's would not fit in the package.
    config.network.sigma_data = 0.09  # Four stems add up to twice the level of one.
    config.loss.log_sigma_mean += 0.7
    config.train.update(steps=10_000, batch_size=32, accumulate=2)
    return config
