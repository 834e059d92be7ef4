"""The paper's MSDM: one 405 M-parameter U-Net over four Slakh2100 stems.

    python run.py --config=configs/msdm.py --mode=prepare --input=slakh2100_flac_redux
    python run.py --config=configs/msdm.py --mode=train

Published: 16.48 dB SI-SDRi.

msdm_jax/defaults.py documents every key, with its default and its range. The other configs start
from this one, and say what they change. Editing it does not change how a stored checkpoint opens.
"""

from ml_collections import ConfigDict

from msdm_jax.defaults import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.workdir = "runs/msdm"
    config.data.update(
        name="slakh",
        stems=("bass", "drums", "guitar", "piano"),
        sample_rate=22_050,
        length=262_144,  # about 12 s
    )
    config.network.update(kind="wave", sigma_data=0.2)
    config.network.wave.update(
        channels=256,
        patch_factor=16,
        multipliers=(1, 2, 4, 4, 4, 4, 4),
        factors=(4, 4, 4, 2, 2, 2),
        blocks=(2, 2, 2, 2, 2, 2),
        attention=(False, False, False, True, True, True),
        heads=8,
        head_features=128,
    )
    config.loss.update(form="edm", log_sigma_mean=-3.0, log_sigma_std=1.0)
    config.optimizer.update(name="adam", learning_rate=1e-4, beta1=0.9, beta2=0.99, ema=0.9999)
    config.train.update(steps=1_000_000, batch_size=16)
    # config.separate, config.generate and config.accompany already hold the paper's samplers.
    return config
