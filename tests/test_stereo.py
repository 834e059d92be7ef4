"""Stereo models, from preparing to exporting."""

import json
from pathlib import Path

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import TINY, read_stems, write

import msdm_jax
from msdm_jax.config import override
from msdm_jax.diffusion import presets
from msdm_jax.families import family_of

RATE = 8000
NAMES = ("bass", "piano")
PANS = np.array([[0.96, 0.28], [0.28, -0.96]], "f")  # by stem, and then by channel
FLAGS = ["--config=tones", "--config.data.stems=bass,piano", "--config.data.channels=2"]

pytestmark = pytest.mark.usefixtures("quick_compiles")


def noises(seed, length=3000):
    """[stem, channel, time], in which each stem is white noise at a place of its own."""
    sources = np.random.default_rng(seed).normal(0, 0.1, (2, 1, length))
    return (PANS[..., None] * sources).astype("f")


def write_songs(make):
    for split, count in {"train": 3, "validation": 1, "test": 1}.items():
        for number in range(count):
            for name, stem in zip(NAMES, make([len(split), number]), strict=True):
                write(Path("in", split, str(number), f"{name}.wav"), stem, RATE, subtype="FLOAT")


def configured(**overrides):
    settings = {"data.stems": "bass,piano", "data.channels": "2"} | overrides
    return override(msdm_jax.load_config("tones"), settings)


def place(stem):
    """Returns the unit vector that a stereo stem lies along, and its share of the energy."""
    energies, directions = np.linalg.eigh(stem @ stem.T)
    return directions[:, 1] * np.sign(directions[0, 1]), energies[1] / energies.sum()


class Exact(nn.Module):
    """The exact denoiser of `noises`."""

    @nn.compact
    def __call__(self, x, sigma):
        stems = x.reshape(2, 2, -1)
        sources = jnp.einsum("sc,sct->st", PANS, stems) * 0.01 / (0.01 + sigma**2)
        unused = 0 * self.param("unused", nn.zeros, ())
        return (PANS[..., None] * sources[:, None]).reshape(x.shape) + unused


@pytest.fixture
def exact(msdm):
    write_songs(noises)
    msdm("--mode=prepare", *FLAGS, "--input=in")
    config = configured(**{"train.steps": "1", "inference.chunk": "1024"})
    msdm_jax.train(config, network=Exact())
    return msdm_jax.load(config.workdir, network=Exact())


def test_preparing_says_when_it_mixes_down_and_training_refuses_the_other_count(msdm):
    write_songs(noises)
    assert "mixed down" in msdm("--mode=prepare", *FLAGS[:2], "--input=in")
    msdm("--mode=train", *FLAGS, fails="data.channels: 2, but data/tones was prepared with 1")
    assert "mixed down" not in msdm("--mode=prepare", *FLAGS, "--config.data.name=b", "--input=in")


@pytest.mark.parametrize("settings", [{}, {"data.memory_gb": "0"}, {"augment.semitones": "2"}])
def test_crops_keep_each_stem_in_its_place(msdm, settings):
    write_songs(noises)
    msdm("--mode=prepare", *FLAGS, "--input=in")
    crops = family_of(configured(**settings)).recipe().examples("train")
    for crop in crops.batch(np.arange(3)).stems:
        for stem, pan in zip(crop.reshape(2, 2, -1), PANS, strict=True):
            direction, share = place(stem)
            np.testing.assert_allclose([*direction, share], [*pan, 1], atol=1e-3)


def test_every_task_uses_both_channels(exact):
    truth = noises(9)
    song = dict(zip(NAMES, truth, strict=True))
    assert exact.channels == 2

    # Neither channel alone can tell two white noises apart.
    separated = exact.separate(truth.sum(axis=0), RATE, sampler="ddnm")
    assert min(msdm_jax.sdr(separated[name], song[name]) for name in NAMES) > 25
    assert exact.evaluate("in", sampler="ddnm")["active"]["all"] > 25

    generated = exact.generate(0.4, sampler="fast")
    accompanied = exact.accompany({"bass": song["bass"]}, RATE, sampler="fast")
    edited = exact.edit(song, RATE, redo={"piano": (0.1, 0.3)}, sampler="fast")
    np.testing.assert_array_equal(accompanied["bass"], song["bass"])
    np.testing.assert_array_equal(edited["piano"][:, :800], song["piano"][:, :800])
    assert abs(np.corrcoef(edited["piano"][1, 900:2300], song["piano"][1, 900:2300])[0, 1]) < 0.2
    for new in generated["piano"], accompanied["piano"], edited["piano"][:, 900:2300]:
        direction, share = place(new)
        np.testing.assert_allclose([*direction, share], [*PANS[1], 1], atol=0.01)
        assert np.sqrt(2 * np.mean(new**2)) == pytest.approx(0.1, rel=0.15)

    x = truth[None] + 0.1
    denoised = Exact().apply({"params": {"unused": 0.0}}, x[0].reshape(4, -1), 0.2)
    np.testing.assert_allclose(exact.denoise(x, 0.2), denoised.reshape(x.shape), atol=1e-6)


@pytest.mark.slow
def test_accompaniments_are_measured_in_stereo(exact):
    write_songs(lambda seed: noises(seed, 20_000))
    exact._engine.config.inference.chunk = 20_000
    figures = exact.evaluate("in", "accompany", sampler="fast")
    assert abs(figures["coherence"]["piano"]["piano_db"]) < 1


@pytest.mark.parametrize("shape", [(700,), (1, 700), (3, 700)])
def test_other_channel_counts_come_back_in_their_own_shape(exact, shape):
    audio = np.random.default_rng(0).normal(0, 0.1, shape)
    stems = exact.separate(audio, 11_025, sampler="fast")
    np.testing.assert_allclose(sum(stems.values()), audio, atol=1e-6)
    assert exact.accompany({"bass": audio}, RATE, sampler="fast")["piano"].shape == shape
    assert exact.edit(stems, RATE, redo={"bass": (0, 0.02)}, sampler="fast")["bass"].shape == shape


@pytest.mark.slow
def test_every_sampler_separates_in_stereo(exact):
    truth = noises(9, 1024)
    for name in sorted(set(presets.names("separate")) - {"mean", "learned", "gibbs"}):
        stems = exact.separate(truth.sum(axis=0), RATE, sampler=name)
        assert msdm_jax.sdr(stems["bass"], truth[0]) > 6, name


@pytest.mark.parametrize("kind", ["wave", pytest.param("cascade", marks=pytest.mark.slow)])
def test_the_commands_train_export_and_run_our_networks(msdm, kind):
    write_songs(noises)
    flags = [*FLAGS, *TINY, f"--config.network.kind={kind}", "--config.inference.chunk=2048"]
    msdm("--mode=train", *flags, "--input=in", "--config.train.steps=2", "--workdir=run")
    msdm("--mode=export", "--checkpoint=run", "--output=model.safetensors")
    x = noises(0, 64)[None]
    answers = [msdm_jax.load(path).denoise(x, 0.1) for path in ("run", "model.safetensors")]
    np.testing.assert_array_equal(*answers)

    model = ["--checkpoint=model.safetensors", "--preset=fast:steps=2"]
    msdm("--mode=generate", *model, "--seconds=0.1")
    assert read_stems(Path("output/000"), NAMES).shape == (2, 2, 800)
    msdm("--mode=evaluate", *model, "--input=in", "--output=scores")
    assert json.loads(Path("scores/metrics.json").read_text())["tracks"] == 1
