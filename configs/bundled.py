"""What `make model` bundles: six stems, a beat and chords, from a network that trains on a CPU.

    make model

docs/model-card.md says what data that needs.
"""

from ml_collections import ConfigDict

from msdm_jax.config import load_config


def get_config() -> ConfigDict:
    config = load_config("aware")
    config.workdir = "runs/bundled"
    config.data.update(
        name="corpus",
        stems=("bass", "drums", "guitar", "piano", "vocals", "other"),
        default_stems=("bass", "drums", "guitar", "piano"),
        length=63 * 1024,
        level=0.09,  # about Slakh's, which suits network.sigma_data
        weights=("records=4.5", "midi=4", "instrumentals=1.5"),
        overdubs=("voices=0.6", "guitars=0.04", "beats=0.03"),
    )
    config.render.update(takes=2, seconds=12.0)
    config.augment.update(remix=0.75, swap=0.4, solo=0.03, tone_db=2.0, limit=0.4, narrow=0.3)
    config.augment.update(silence=0.06, gain_db=2.5, semitones=2.0)
    config.network.update(kind="bands", sigma_data=0.05)
    config.network.bands.update(cues=True, timbres=256)
    config.loss.update(form="log", log_sigma_mean=-1.9, log_sigma_std=1.6, one_step_share=0.0)
    config.loss.louder_share = 0.4
    config.optimizer.update(
        name="muon",
        learning_rate=2e-3,
        weight_decay=0.05,
        clip_norm=1.0,
        warmup_steps=50,
        decay_share=0.5,
        ema=0.997,
    )
    config.train.update(
        steps=12_000,
        batch_size=32,
        accumulate=16,  # On two devices that is one example at a time, which a CPU does fastest.
        precision="bfloat16",  # Without AVX-512's bf16, float32 is faster.
        remat=False,
        save_every=200,
        sample_every=2_000,
        validation_examples=64,
    )
    config.inference.chunk = 260 * 1024  # just over 12 s, the default length of a song
    return config
