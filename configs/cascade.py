"""One small prior that both separates and makes music: a cascade, on one synthetic band at 8 kHz.

    make cascade
    python run.py --config=configs/cascade.py --mode=reproduce

Until it has trained, this config uses the weights in the package. docs/cascade.md has its figures.
"""

from ml_collections import ConfigDict

from msdm_jax import Sampler
from msdm_jax.config import load_config


def get_config() -> ConfigDict:
    config = load_config("msdm")
    config.workdir = "runs/cascade"
    config.data.update(name="mini-varied", sample_rate=8_000, length=32_768, memory_gb=16.0)
    config.network.update(kind="cascade", sigma_data=0.045)
    config.loss.update(log_sigma_mean=-1.8, log_sigma_std=1.4, independent_share=0.3)
    config.optimizer.update(
        name="muon",
        learning_rate=5e-3,
        weight_decay=0.05,
        clip_norm=1.0,
        warmup_steps=100,
        decay_share=0.8,
        ema=0.998,
    )
    config.train.update(
        steps=6_000,
        batch_size=32,
        weak_share=0.05,
        save_every=2_000,
        log_every=500,
        sample_every=0,
        validation_examples=192,
    )
    # The network takes any length, and a song that is made in one piece has no seam.
    config.inference.composition_chunk = 131_072
    # Without autoguidance, new music is too sparse and about 5 dB too quiet.
    for task in "generate", "accompany":
        config[task].update(vars(Sampler.preset("sde:sigma_max=8,guidance=1.7", task)))
    return config
