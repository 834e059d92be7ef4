"""Every config key, with its meaning, its default and its range.

A checkpoint that is older than a key opens with that key's default, so a default must never change.
To add a key, give it a line in `default_config` whose value keeps the present behaviour. A number
also gets a line in `RANGES`, if it is to be checked.
"""

import dataclasses
from typing import NamedTuple

from ml_collections import ConfigDict

from msdm_jax.diffusion.presets import GIVEN_SIGMA
from msdm_jax.diffusion.sampler import preset

TASKS = ("separate", "generate", "accompany")

_FONTS = "/usr/share/sounds/sf2/"


def default_config() -> ConfigDict:
    """Returns a new config that holds every key, with the value that the paper uses."""
    config = ConfigDict()
    config.workdir = "runs/msdm"

    config.data = dict(
        dir="data",
        name="slakh",  # the prepared dataset is dir/name
        stems=("bass", "drums", "guitar", "piano"),
        target="",  # learn just this stem, or the "mixture"; empty for all stems together
        sample_rate=22_050,
        channels=1,  # 2 for a model of stereo stems
        length=262_144,  # samples in a training crop, of each channel
        split="leak-free",  # or "paper", for Slakh's original split by track number
        default_stems=(),  # the band that `generate` makes and --stems=band gives; empty for all
        weights=(),  # of several sources, as ("slakh=3", "mine=1"); empty to go by their lengths
        level=0.0,  # the RMS that every track is brought to; 0 chooses it, as docs/training.md says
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
        kind="wave",  # the paper's U-Net; or "cascade", "spectral" or "bands"
        observation_aware=False,  # whether the network is told what has been observed
        sigma_data=0.2,  # the RMS of a typical stem, for the preconditioning and the loss
        condition_size=0,  # the length of each track's condition.npy, which `train` fills in
        wave=dict(  # the fields of msdm_jax.UNet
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
        log_sigma_mean=-3.0,  # the mean of ln(sigma), which is normal
        log_sigma_std=1.0,  # its standard deviation
        independent_share=0.0,  # examples that draw a sigma for each stem
        unconditional_share=0.1,  # examples whose condition is dropped, if the tracks have one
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
        ema=0.9999,  # the decay of the weights' moving average, which inference uses
    )
    config.train = dict(
        steps=1_000_000,
        batch_size=16,  # over all devices and hosts
        accumulate=1,  # each device takes its share of a batch in this many parts
        precision="bfloat16",  # of matrix products; weights and everything else stay float32
        remat=False,  # recompute the U-Net's or the cascade's activations instead of storing them
        seed=0,
        init="",  # a checkpoint to fine-tune from
        change_rate=False,  # whether that checkpoint may have learnt at another sample rate
        weak_share=0.0,  # keep the weights from this share of the steps, for autoguidance
        log_every=100,
        save_every=2_000,  # also the interval of the validation loss
        sample_every=20_000,  # validation SI-SDRi and audio; 0 for never
        validation_examples=32,
    )

    config.inference = dict(
        chunk=0,  # samples at a time; 0 for data.length
        composition_chunk=0,  # the same for generating and accompanying; 0 for `chunk`
        batch=0,  # chunks that each device takes at once; 0 for as many as its memory holds
        precision="auto",  # "bfloat16" for the U-Net on a GPU that has it, and else "float32"
        normalize=True,  # bring the input to the training data's level, and the result back
    )
    for task in TASKS:  # the fields of msdm_jax.Sampler
        config[task] = dataclasses.asdict(preset("paper", task))
    config.accompany.given_sigma = GIVEN_SIGMA  # only for a model with loss.independent_share
    return config


# The values that a key may have. Those of `data.target` and `network.kind` depend on other keys.
CHOICES = {
    "data.split": ("leak-free", "paper"),
    "loss.form": ("edm", "log"),
    "optimizer.name": ("adam", "muon"),
    "train.precision": ("float32", "bfloat16"),
    "inference.precision": ("auto", "float32", "bfloat16"),
}

POSITIVE = 1e-30  # as a lower limit, it admits anything above zero


class Range(NamedTuple):
    """The least and the largest value of a number, or of each number in a list."""

    least: float
    most: float
    zero_is_off: bool = False  # whether 0 is also allowed, to switch the setting off


_SHARE = Range(0, 1)
_DECAY = Range(0, 0.999_999_9)
_NOT_NEGATIVE = Range(0, 10**6)
_WIDTH = Range(POSITIVE, 2**14)
_BLOCKS = Range(1, 256)
_NOTE_FEATURES = Range(4, 2**14, zero_is_off=True)
_EXAMPLES = Range(POSITIVE, 2**16)
_STEPS = Range(POSITIVE, 10**9)

# The limits lie far beyond real use. A `Sampler` checks the sections that `TASKS` names.
RANGES = {
    "data.sample_rate": Range(1_000, 192_000),
    "data.channels": Range(1, 2),
    "data.length": Range(1, 2**24),
    "data.level": _NOT_NEGATIVE,
    "data.memory_gb": _NOT_NEGATIVE,
    "render.takes": Range(POSITIVE, 10_000),
    "render.seconds": Range(POSITIVE, 10_000),
    "augment.remix": _SHARE,
    "augment.swap": _SHARE,
    "augment.solo": _SHARE,
    "augment.tone_db": Range(0, 48),
    "augment.limit": _SHARE,
    "augment.narrow": _SHARE,
    "augment.silence": _SHARE,
    "augment.flip": _SHARE,
    "augment.gain_db": Range(0, 48),
    "augment.semitones": Range(0, 48),
    "network.sigma_data": Range(POSITIVE, 2**14),
    "network.condition_size": Range(0, 2**16),
    "network.wave.channels": _WIDTH,
    "network.wave.patch_blocks": Range(1, 8),
    "network.wave.patch_factor": Range(1, 1024),
    "network.wave.multipliers": Range(1, 256),
    "network.wave.factors": Range(1, 1024),
    "network.wave.blocks": _BLOCKS,
    "network.wave.heads": Range(1, 1024),
    "network.wave.head_features": _WIDTH,
    "network.wave.expansion": Range(1, 256),
    "network.wave.groups": Range(1, 1024),
    "network.wave.kernel_multiplier": Range(1, 256),
    "network.cascade.windows": Range(16, 2**16),
    "network.cascade.token_hop": Range(16, 2**16),
    "network.cascade.features": _WIDTH,
    "network.cascade.blocks": _BLOCKS,
    "network.cascade.attention_stages": Range(0, 2**14),
    "network.cascade.band_features": _WIDTH,
    "network.cascade.waveform_features": Range(0, 2**14),
    "network.spectral.band_features": _WIDTH,
    "network.spectral.frame_features": _WIDTH,
    "network.spectral.blocks": _BLOCKS,
    "network.spectral.note_features": _NOTE_FEATURES,
    "network.bands.band_features": _WIDTH,
    "network.bands.frame_features": _WIDTH,
    "network.bands.blocks": _BLOCKS,
    "network.bands.note_features": _NOTE_FEATURES,
    "network.bands.timbres": Range(0, 2**14),
    "loss.log_sigma_mean": Range(-20, 20),
    "loss.log_sigma_std": _NOT_NEGATIVE,
    "loss.independent_share": _SHARE,
    "loss.unconditional_share": _SHARE,
    "loss.one_step_share": _SHARE,
    "loss.louder_share": _SHARE,
    "optimizer.learning_rate": _NOT_NEGATIVE,
    "optimizer.beta1": _DECAY,
    "optimizer.beta2": _DECAY,
    "optimizer.weight_decay": _NOT_NEGATIVE,
    "optimizer.clip_norm": _NOT_NEGATIVE,
    "optimizer.warmup_steps": Range(0, 10**9),
    "optimizer.decay_share": _SHARE,
    "optimizer.ema": _DECAY,
    "train.steps": _STEPS,
    "train.batch_size": _EXAMPLES,
    "train.accumulate": _EXAMPLES,
    "train.seed": Range(0, 2**32 - 1),
    "train.weak_share": _SHARE,
    "train.log_every": _STEPS,
    "train.save_every": _STEPS,
    "train.sample_every": Range(0, 2**32 - 1),
    "train.validation_examples": _EXAMPLES,
    "inference.chunk": Range(16, 2**24, zero_is_off=True),
    "inference.composition_chunk": Range(16, 2**24, zero_is_off=True),
    "inference.batch": Range(0, 2**14),
}
