"""A wider cascade on Slakh, sized for a free Colab GPU (a 16 GB T4, without bf16).

    python run.py --config=configs/colab.py --mode=prepare --download=babyslakh
    python run.py --config=configs/colab.py --mode=train

notebooks/train.ipynb does this with its checkpoints on Drive. It has never been trained in full.
"""

from ml_collections import ConfigDict

from msdm_jax.config import load_config


def get_config() -> ConfigDict:
    config = load_config("cascade")
    config.workdir = "runs/colab"
    config.data.update(name="slakh", sample_rate=22_050, length=131_072, memory_gb=4.0)
    config.network.cascade.update(windows=(4096, 512, 2048, 256), token_hop=512, features=320)
    config.optimizer.learning_rate = 3e-3
    config.train.update(
        steps=20_000,
        batch_size=16,
        accumulate=2,
        precision="float32",
        log_every=100,
        save_every=500,
        sample_every=4_000,
        validation_examples=64,
    )
    return config
