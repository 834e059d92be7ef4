"""A Slakh model, trained or imported, fine-tuned on MUSDB18.

    python run.py --config=configs/musdb_finetune.py --mode=train --checkpoint=runs/msdm

Published: 4.25 dB SI-SDRi over bass and drums. Other and vocals start from guitar's and piano's.
"""

from ml_collections import ConfigDict

from msdm_jax.config import load_config


def get_config() -> ConfigDict:
    config = load_config("musdb")
    config.workdir = "runs/musdb_finetune"
    config.train.init = "runs/msdm"
    config.train.change_rate = True  # The paper goes from Slakh's 22 kHz to MUSDB's 44.1.
    return config
