"""The paper's U-Net in miniature, on tones in four separate octaves. It learns in minutes on a CPU.

python data/corpus/make_tones.py data/tones-audio
python run.py --config=configs/tones.py --mode=prepare --input=data/tones-audio
python run.py --config=configs/tones.py --mode=train
python run.py --config=configs/tones.py --mode=evaluate --input=data/tones-audio
"""

from ml_collections import ConfigDict

from msdm_jax.config import load_config


def get_config() -> ConfigDict:
    config = load_config("msdm")
    config.workdir = "runs/tones"
    config.data.update(name="tones", sample_rate=8_000, length=1_024)
    config.network.wave.update(
        channels=32,
        patch_factor=4,
        multipliers=(1, 2, 2),
        factors=(4, 4),
        blocks=(1, 1),
        attention=(False, False),
        bottleneck_attention=False,
    )
    config.loss.log_sigma_std = 1.4
    config.optimizer.update(learning_rate=3e-3, warmup_steps=50, decay_share=0.6, ema=0.99)
    config.train.update(steps=3_000, batch_size=8, precision="float32", sample_every=0)
    config.inference.chunk = 8_192
    return config
