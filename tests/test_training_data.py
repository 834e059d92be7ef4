"""Training fits its data to the model, and refuses data that would harm it."""

import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import STEMS, tone, write

import msdm_jax
from msdm_jax import MsdmError
from msdm_jax.datasets.loader import Crops
from msdm_jax.families import family_of

pytestmark = pytest.mark.usefixtures("quick_compiles")

RATE = 8000
LENGTH = 64  # It holds whole periods of every tone.


class Gain(nn.Module):
    @nn.compact
    def __call__(self, x, sigma):
        return self.param("gain", nn.zeros, ()) * x


def measuring(key, denoise, stems):
    """A loss that reports the RMS of its example's first stem."""
    return denoise(stems, 1.0).var(), {"rms": stems[0].std()}


def write_song(folder, levels, samples=2048):
    """Each stem is a tone of the given RMS."""
    for row, (stem, rms) in enumerate(zip(STEMS, levels, strict=False)):
        audio = tone(250 * (row + 1), samples / RATE, RATE, rms * 2**0.5)
        write(Path(folder, f"{stem}.wav"), audio, RATE, subtype="FLOAT")


def prepared(msdm, name):
    msdm("--mode=prepare", "--config=tones", f"--input={name}", f"--config.data.name={name}")
    config = msdm_jax.load_config("tones")
    config.workdir = f"runs/{name}"
    config.data.update(name=name, length=LENGTH)
    config.train.update(steps=1, validation_examples=8)
    return config


def last_figures(config):
    seen = {}
    msdm_jax.train(config, network=Gain(), loss=measuring, callback=seen.__setitem__)
    return seen[config.train.steps]


@pytest.mark.parametrize(("rms", "wanted"), [(0.003, 0.1), (3000, 0.1), (0.04, 0.04)])
def test_only_data_far_from_the_networks_level_is_brought_to_it(msdm, rms, wanted):
    write_song("songs/train/a", [rms] * 4)
    write_song("songs/validation/b", [rms / 2] * 4)
    config = prepared(msdm, "songs")
    figures = last_figures(config)
    assert figures["rms"] == pytest.approx(wanted, rel=1e-3)
    assert figures["validation_rms"] == pytest.approx(wanted / 2, rel=1e-3)
    assert msdm_jax.load(config.workdir, network=Gain()).level == pytest.approx(2 * wanted, 1e-3)
    config.train.steps = 2
    assert last_figures(config)["rms"] == pytest.approx(wanted, rel=1e-3)


def test_priors_that_are_trained_apart_keep_the_balance_of_their_stems(msdm):
    write_song("songs/a", [0.001, 0.007])  # The RMS of these two is 0.005.
    config = prepared(msdm, "songs")
    for stem, wanted in {"bass": 0.02, "drums": 0.14}.items():
        config.workdir = f"runs/{stem}"
        config.data.target = stem
        assert last_figures(config)["rms"] == pytest.approx(wanted, rel=1e-3)


def test_a_resumed_run_keeps_its_level_and_fine_tuning_takes_it(msdm):
    write_song("songs/a", [0.003] * 4)
    config = prepared(msdm, "songs")
    last_figures(config)
    path = Path("runs/songs/checkpoints/00000001/msdm.json")
    manifest = json.loads(path.read_text()) | {"level": 0.06}
    del manifest["checksum"]
    path.write_text(json.dumps(manifest))
    shutil.copytree("runs/songs", "start")

    config.train.steps = 2
    assert last_figures(config)["rms"] == pytest.approx(0.03, rel=1e-3)
    config.workdir = "tuned"
    config.train.init = "start"
    assert last_figures(config)["rms"] == pytest.approx(0.03, rel=1e-3)


def test_short_tracks_are_left_out_or_refused_and_no_crop_ends_in_silence(msdm, capfd):
    write_song("songs/train/long", [0.1] * 4, samples=LENGTH * 8)
    write_song("songs/train/exact", [0.1] * 4, samples=LENGTH)
    write_song("songs/train/short", [0.1] * 4, samples=LENGTH // 2)
    write_song("songs/validation/other", [0.1] * 4)
    config = prepared(msdm, "songs")
    for semitones in 0.0, 12.0:
        config.augment.semitones = semitones
        crops = family_of(config).recipe().examples("train")
        endings = crops.batch(np.arange(100)).stems[:, -1, -16:]
        assert endings.std(axis=1).min() > 0.05
    last_figures(config)
    assert "shorter than data.length: 1 in all" in capfd.readouterr().out

    config.workdir = "longer"
    config.data.length = LENGTH * 8 + 1
    with pytest.raises(MsdmError, match=f"3 of the 3 .* --config.data.length={LENGTH * 8} or"):
        last_figures(config)


def test_an_epoch_that_is_capped_still_draws_every_track_by_its_length():
    samples = np.array([250 * 22_050] * 1289 + [4096] * 20)
    levels = np.ones((len(samples), 4))
    source = SimpleNamespace(samples=samples, levels=levels, whole=samples > 0, level=2.0)
    source.split = SimpleNamespace(tracks=[])
    config = msdm_jax.load_config("mini")
    draws = np.bincount([at.track for at in Crops({"slakh": source}, config).tracks])
    assert np.ptp(draws[:1289]) <= 1
    assert draws[1289:].tolist() == [1] * 20


def test_fine_tuning_refuses_another_rate_and_a_stem_that_never_plays(msdm):
    write_song("songs/a", [0.05, 0.05, 1e-6])
    tune = "--mode=train", "--checkpoint=mini", "--input=songs", "--config.data.length=128"
    said = msdm(*tune, fails="no training track has guitar or piano")
    assert "--config.data.stems=bass,drums\n" in said
    faster = "--workdir=faster", "--config.data.sample_rate=16000"
    msdm(*tune, *faster, fails="is 16000, but mini learnt at 8000 Hz")
    assert not list(Path().rglob("checkpoints"))


@pytest.mark.slow
def test_quiet_tones_are_learnt_and_new_ones_are_audible(msdm):
    rng = np.random.default_rng(0)
    for split, count in {"train": 24, "test": 2}.items():
        for song in range(count):
            for stem, hertz in zip(STEMS, (110, 330, 880, 2200), strict=True):
                audio = tone(hertz * rng.uniform(1, 1.5), 0.5, RATE, rng.uniform(1e-3, 2e-3))
                write(Path(f"quiet/{split}/{song}/{stem}.wav"), audio, RATE, subtype="FLOAT")
    config = prepared(msdm, "quiet")
    config.data.length = 256
    config.train.steps = 300
    msdm_jax.train(config)
    model = msdm_jax.load(config.workdir)
    assert model.evaluate("quiet", sampler="fast")["active"]["all"] > 10
    song = model.generate(0.5, sampler="fast")
    assert 0.03 < jnp.std(sum(song.values())) < 0.5
