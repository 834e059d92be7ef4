"""An observation-aware spectral network for four stems, which trains on a CPU.

python data/corpus/songs.py data/midi
python run.py --config=configs/small.py --mode=prepare --input=data/midi
JAX_NUM_CPU_DEVICES=2 python run.py --config=configs/small.py --mode=train
"""

from ml_collections import ConfigDict

from msdm_jax.config import load_config


def get_config() -> ConfigDict:
    config = load_config("aware")
    config.workdir = "runs/small"
    config.data.update(name="rendered", length=49_152)
    config.render.takes = 4
    config.augment.update(remix=0.22, silence=0.12, gain_db=2.5, semitones=2.0)
    config.network.update(kind="spectral", sigma_data=0.05)
    config.network.spectral.note_features = 32
    config.loss.update(form="log", log_sigma_mean=-1.6, log_sigma_std=1.4, one_step_share=0.4)
    config.optimizer.update(
        name="muon",
        learning_rate=2.5e-3,
        weight_decay=0.03,
        clip_norm=1.0,
        warmup_steps=50,
        decay_share=0.4,
        ema=0.998,
    )
    config.train.update(
        steps=13_000,
        batch_size=16,
        accumulate=8,  # On two devices that is one example at a time, which a CPU does fastest.
        precision="float32",
        remat=False,
        save_every=500,
        sample_every=4_000,
        validation_examples=64,
    )
    config.inference.chunk = 262_144
    return config
