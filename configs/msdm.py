"""The paper's MSDM: one 405 M-parameter U-Net over four Slakh2100 stems.

    python run.py --config=configs/msdm.py --mode=prepare --input=slakh2100_flac_redux
    python run.py --config=configs/msdm.py --mode=train

Published: 16.48 dB SI-SDRi. This file holds every setting; the other configs say what they change.
"""

import dataclasses

from ml_collections import ConfigDict

from msdm_jax.diffusion.presets import GIVEN_SIGMA
from msdm_jax.diffusion.sampler import preset

_FONTS = "/usr/share/sounds/sf2/"


def get_config() -> ConfigDict:
    config = ConfigDict()
    config.workdir = "runs/msdm"

    config.data = dict(
        dir="data",
        name="slakh",  # the prepared dataset is dir/name
        stems=("bass", "drums", "guitar", "piano"),
        target="",  # learn just this stem, or the "mixture"; empty for all stems together
        sample_rate=22_050,
        length=262_144,  # samples in a training crop
        split="leak-free",  # or "paper", for Slakh's original split by track number
        default_stems=(),  # the band that `generate` makes and --stems=band gives; empty for all
        weights=(),  # of several sources, as ("slakh=3", "mine=1"); empty to go by their lengths
        level=0.0,  # the RMS that every track is brought to; 0 for that of the main source
        overdubs=(),  # sources of isolated recordings, each with its chance of joining a remix
        memory_gb=4.0,  # training keeps a split in memory if it takes no more, as float32
    )
    config.render = dict(  # only for preparing MIDI files
        soundfonts=(
            _FONTS + "FluidR3_GM.sf2",
            _FONTS + "MuseScore_General_Full.sf2",
            _FONTS + "TimGM6mb.sf2",
            _FONTS + "sf_GMbank.sf2",
        ),
        drum_soundfonts=(_FONTS + "Black_Pearl_4_LV2.sf2", _FONTS + "Red_Zeppelin_4_LV2.sf2"),
        takes=2,  # passages of each song, each with its own instruments
        seconds=14.0,
    )
    config.augment = dict(
        remix=0.0,  # share of examples that are put together anew, and only teach separation
        swap=1.0,  # chance that a remix takes half of its stems from a second song
        solo=0.0,  # chance that a remix keeps just one stem
        tone_db=0.0,  # standard deviation of each stem's EQ in a remix
        limit=0.0,  # chance that a remix is compressed and limited, as a record is
        narrow=0.0,  # chance that an example keeps just data.default_stems
        silence=0.0,  # chance of muting each stem
        flip=0.0,  # chance of inverting each stem's polarity
        gain_db=0.0,  # standard deviation of each stem's gain, and of a common one
        semitones=0.0,  # largest change of speed; whole semitones, except in remixes
    )

    config.network = dict(
        kind="wave",  # or "cascade", "spectral" or "bands"
        observation_aware=False,
        sigma_data=0.2,
        wave=dict(
            channels=256,
            patch_blocks=1,
            patch_factor=16,
            multipliers=(1, 2, 4, 4, 4, 4, 4),
            factors=(4, 4, 4, 2, 2, 2),
            blocks=(2, 2, 2, 2, 2, 2),
            attention=(False, False, False, True, True, True),
            heads=8,
            head_features=128,
            expansion=2,
            groups=8,
            kernel_multiplier=2,
            nearest_upsample=False,
            scale_skips=True,
            bottleneck_attention=True,
        ),
        cascade=dict(  # the fields of msdm_jax.Cascade
            windows=(2048, 256, 1024, 128),
            token_hop=256,
            features=192,
            blocks=2,
            attention_stages=3,
            band_features=48,
            waveform_features=48,
        ),
        spectral=dict(
            band_features=96,
            frame_features=160,
            blocks=4,
            note_features=0,  # of the additive head; 0 leaves it out
        ),
        bands=dict(
            band_features=128,
            frame_features=256,
            blocks=8,
            note_features=64,
            cues=False,  # whether it takes the beat and the chord as inputs
            timbres=0,  # with cues: how many songs' sounds to keep, for new songs to draw
        ),
    )
    config.loss = dict(
        form="edm",  # or "log", where one-step separation is scored in decibels
        log_sigma_mean=-3.0,
        log_sigma_std=1.0,
        independent_share=0.0,  # examples that draw a sigma for each stem
        one_step_share=0.5,  # observation-aware only: examples that separate from infinite noise
        louder_share=0.0,  # observation-aware only: those where a stem's noise exceeds sigma
    )
    config.optimizer = dict(
        name="adam",  # or "muon"
        flatten_kernels=False,  # whether Muon also takes convolutions, each as one matrix
        learning_rate=1e-4,
        beta1=0.9,
        beta2=0.99,
        weight_decay=0.0,
        clip_norm=0.0,  # 0 for none
        warmup_steps=0,
        decay_share=0.0,  # the rate falls linearly to zero over this last share of the steps
        ema=0.9999,
    )
    config.train = dict(
        steps=1_000_000,
        batch_size=16,  # over all devices and hosts
        accumulate=1,  # each device takes its share of a batch in this many parts
        precision="bfloat16",  # of matrix products; weights and everything else stay float32
        remat=False,  # recompute the U-Net's or the cascade's activations instead of storing them
        seed=0,
        init="",  # a checkpoint to fine-tune from
        weak_share=0.0,  # keep the weights from this share of the steps, for autoguidance
        log_every=100,
        save_every=2_000,  # also the interval of the validation loss
        sample_every=20_000,  # validation SI-SDRi and audio; 0 for never
        validation_examples=32,
    )

    config.inference = dict(
        chunk=0,  # samples at a time; 0 for data.length
        batch=0,  # chunks that each device takes at once; 0 for as many as its memory holds
        precision="auto",  # "bfloat16" for the U-Net on a GPU that has it, and else "float32"
        normalize=True,  # bring the input to the training data's level, and the result back
    )
    for task in ("separate", "generate", "accompany"):  # the fields of msdm_jax.Sampler
        config[task] = dataclasses.asdict(preset("paper", task))
    config.accompany.given_sigma = GIVEN_SIGMA  # only for a model with loss.independent_share
    return config
