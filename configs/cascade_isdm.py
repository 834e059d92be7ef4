"""ISDM beside `cascade`: one narrower cascade for each stem of the same band.

python run.py --config=configs/cascade_isdm.py:bass --mode=train   # then drums, guitar and piano
"""

from ml_collections import ConfigDict

from msdm_jax.config import load_config


def get_config(stem: str = "") -> ConfigDict:
    config = load_config("cascade")
    config.workdir = f"runs/cascade-isdm/{stem}"
    config.data.target = stem or "each"
    # Four of these have about as many weights as `cascade`.
    config.network.cascade.update(
        windows=(2048, 256, 1024), features=96, blocks=1, attention_stages=1
    )
    config.loss.independent_share = 0.0
    config.train.update(steps=4_000, batch_size=64, weak_share=0.0)
    config.optimizer.learning_rate = 7e-3
    config.separate.churn = 40.0
    config.generate.guidance = 1.0  # It keeps no weak weights, which would double its size.
    config.accompany.guidance = 1.0
    return config
