"""The paper's MSDM in miniature: its network, loss and samplers, on one synthetic band at 8 kHz.

    make mini
    python run.py --config=configs/mini.py --mode=reproduce

Until it has trained, this config uses the weights in the package. docs/mini.md has their figures.
"""

from ml_collections import ConfigDict

from msdm_jax import Sampler
from msdm_jax.config import load_config


def get_config() -> ConfigDict:
    config = load_config("msdm")
    config.workdir = "runs/mini"
    config.data.update(name="mini", sample_rate=8_000, length=4_096)
    config.network.sigma_data = 0.045
    config.network.wave.update(
        channels=64,
        patch_factor=8,
        multipliers=(1, 4, 4),
        factors=(4, 4),
        blocks=(1, 1),
        attention=(False, False),
        bottleneck_attention=False,
    )
    config.loss.update(log_sigma_mean=-2.5, log_sigma_std=1.2)
    config.optimizer.update(
        name="muon",
        flatten_kernels=True,
        learning_rate=3e-3,
        weight_decay=0.05,
        clip_norm=1.0,
        warmup_steps=50,
        decay_share=0.7,
        ema=0.995,
    )
    config.train.update(
        steps=6_800,
        batch_size=128,
        accumulate=8,  # On two devices that is eight at a time, which stay within a CPU's cache.
        precision="float32",
        save_every=500,
        sample_every=0,
        validation_examples=192,
    )
    config.inference.chunk = 8_192
    # A prior this small loses notes to fresh noise, so the paper's samplers make quiet music.
    music = "sde:step=dpmpp_2m,sigma_max=5,temperature=1.07"
    for task in "generate", "accompany":
        config[task].update(vars(Sampler.preset(music, task)))
    return config
