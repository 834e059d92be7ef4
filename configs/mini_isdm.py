"""The paper's ISDM in miniature: one narrower U-Net for each stem of the `mini` band.

python run.py --config=configs/mini_isdm.py:bass --mode=train   # then drums, guitar and piano
"""

from ml_collections import ConfigDict

from msdm_jax.config import load_config


def get_config(stem: str = "") -> ConfigDict:
    config = load_config("mini")
    config.workdir = f"runs/mini-isdm/{stem}"
    config.data.target = stem or "each"
    config.network.wave.update(
        channels=16,
        multipliers=(1, 6, 7, 6),
        factors=(4, 4, 2),
        blocks=(1, 1, 1),
        attention=(False, False, False),
    )
    config.loss.log_sigma_mean = -2.9
    steps = {"bass": 18_000, "drums": 10_000}.get(stem, 21_000)
    config.train.update(steps=steps, batch_size=32, accumulate=2)
    config.separate.churn = 40.0
    return config
