"""The paper's U-Net at full size, trained observation-aware, so that it separates in one step.

    python run.py --config=configs/aware.py --mode=train

No full run has been made.
"""

import dataclasses

from ml_collections import ConfigDict

from msdm_jax.config import load_config
from msdm_jax.diffusion.sampler import preset


def get_config() -> ConfigDict:
    config = load_config("msdm")
    config.workdir = "runs/aware"
    config.network.observation_aware = True
    config.loss.update(log_sigma_mean=-2.0, log_sigma_std=1.6)
    config.train.update(accumulate=2, remat=True)
    for task in ("separate", "generate", "accompany"):
        config[task] = dataclasses.asdict(preset("fast", task, aware=True))
    return config
