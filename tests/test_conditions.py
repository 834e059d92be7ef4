"""A vector for each track, from its file to the network, the loss and the sampler."""

from pathlib import Path

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import TINY, write

import msdm_jax
from msdm_jax.config import override

RATE = 8000
NAMES = ("bass", "piano")
FLAGS = ["--config=tones", "--config.data.stems=bass,piano"]
LABELS = np.eye(2, dtype="f")
DEVIATIONS = np.array([[0.1, 0.01], [0.01, 0.1]], "f")  # by label, and then by stem

pytestmark = pytest.mark.usefixtures("quick_compiles")


def noises(rng, label):
    return DEVIATIONS[label, :, None] * rng.normal(size=(2, 4096))


def write_songs():
    rng = np.random.default_rng(0)
    for split, count in {"train": 4, "validation": 2, "test": 2}.items():
        for number in range(count):
            folder = Path("in", split, f"song{number}")
            for name, stem in zip(NAMES, noises(rng, number % 2), strict=True):
                write(folder / f"{name}.wav", stem, RATE, subtype="FLOAT")
            np.save(folder / "condition.npy", LABELS[number % 2])


def configured(**overrides):
    return override(msdm_jax.load_config("tones"), {"data.stems": "bass,piano"} | overrides)


class Exact(nn.Module):
    """The exact denoiser of `noises` under a label. Under none, the stems are alike."""

    @nn.compact
    def __call__(self, x, sigma, condition):
        variance = jnp.where(condition.any(), condition @ DEVIATIONS, 0.07)[:, None] ** 2
        return x * variance / (variance + sigma**2) + 0 * self.param("unused", nn.zeros, ())


@pytest.mark.parametrize(
    ("vector", "cause"),
    [
        (None, "song1: no condition.npy, though"),
        (np.ones(3), "song1: condition.npy has 3 numbers, and"),
        (np.ones((2, 2)), "song1/condition.npy: must be one vector, not [2, 2]"),
        ([1, np.nan], "song1/condition.npy: holds NaN"),
        (np.array(["rock", "pop"]), "song1/condition.npy: is not a vector of numbers"),
        (np.array([{}, {}]), "song1/condition.npy: is not a vector of numbers"),
    ],
)
def test_a_track_with_a_missing_or_unlike_vector_is_refused_by_name(msdm, vector, cause):
    write_songs()
    path = Path("in/train/song1/condition.npy")
    path.unlink()
    if vector is not None:
        np.save(path, vector)
    msdm("--mode=prepare", *FLAGS, "--input=in", fails=cause)


@pytest.mark.parametrize("augment", [{}, {"augment.flip": "0.5"}])
def test_the_loss_gets_each_tracks_own_vector_or_zeros(msdm, augment):
    write_songs()
    np.save("in/train/song0/condition.npy", np.array([[1, 0]]))  # as a batch of one, in integers
    msdm("--mode=prepare", *FLAGS, "--input=in")

    def loss(key, denoise, stems):
        label = denoise.condition
        figures = {
            "dropped": 1 - label.sum(),
            "wrong": label[stems.std(axis=1).argmin()],
            "unheard": abs(denoise(stems, 0.1) - denoise(stems, 0.1, condition=label)).max(),
        }
        return denoise(stems, 0.1).var(), figures

    steps = []
    settings = {"train.steps": "10", "train.batch_size": "64", "loss.unconditional_share": "0.25"}
    config = configured(**settings, **augment)
    msdm_jax.train(config, network=Exact(), loss=loss, callback=lambda _, f: steps.append(f))
    assert np.mean([step["dropped"] for step in steps]) == pytest.approx(0.25, abs=0.05)
    assert not any(step["wrong"] or step["unheard"] for step in steps)


def test_a_condition_steers_every_task_and_guidance_steers_harder(msdm):
    write_songs()
    msdm("--mode=prepare", *FLAGS, "--input=in")
    config = configured(**{"train.steps": "1", "inference.chunk": "4096"})
    msdm_jax.train(config, network=Exact())
    model = msdm_jax.load(config.workdir, network=Exact())

    def deviations(sampler="fast", **arguments):
        return np.std(list(model.generate(0.5, sampler=sampler, **arguments).values()), axis=1)

    np.testing.assert_allclose(deviations(), 0.07, rtol=0.1)
    np.testing.assert_allclose(deviations(condition=LABELS[1]), DEVIATIONS[1], rtol=0.1)
    guided = deviations("fast:guidance=2", condition="in/train/song1/condition.npy")
    assert guided[0] < 0.007
    assert guided[1] > 0.11

    stems = noises(np.random.default_rng(1), 0)
    separated = model.separate(stems.sum(axis=0), RATE, condition=[1, 0], sampler="ddnm")
    assert msdm_jax.sdr(separated["bass"], stems[0]) > 15
    # Each track is scored under its own label, and one label cannot suit both.
    assert model.evaluate("in", sampler="ddnm")["sdr"]["all"] > 6
    assert model.evaluate("in", sampler="ddnm", condition=[1, 0])["sdr"]["all"] < 2

    with pytest.raises(msdm_jax.MsdmError, match="must have 2 numbers, as in training, not 3"):
        model.generate(1, condition=[1, 0, 0])
    plain = msdm_jax.Model.of(lambda x, sigma: x, NAMES, RATE, 64)
    with pytest.raises(msdm_jax.MsdmError, match="trained on tracks with no condition"):
        plain.generate(1, condition=[1, 0])


def test_a_network_that_takes_no_condition_is_refused_unless_they_are_all_dropped(msdm):
    class Plain(nn.Module):
        @nn.compact
        def __call__(self, x, sigma):
            return x * self.param("gain", nn.ones, ())

    write_songs()
    msdm("--mode=prepare", *FLAGS, "--input=in")
    with pytest.raises(msdm_jax.MsdmError, match=r"network\(x, sigma, condition=...\)"):
        msdm_jax.train(configured(), network=Plain())
    config = configured(**{"train.steps": "1", "loss.unconditional_share": "1"})
    assert msdm_jax.train(config, network=Plain()) == 1


@pytest.mark.slow
def test_fine_tuning_adds_conditions_to_the_same_model_and_an_export_keeps_them(msdm):
    write_songs()
    flags = ["--mode=train", *FLAGS, *TINY, "--input=in", "--config.train.steps=2"]
    msdm(*flags, "--workdir=plain", "--config.loss.unconditional_share=1")
    msdm(*flags, "--workdir=tuned", "--checkpoint=plain", "--config.optimizer.learning_rate=0")
    msdm("--mode=export", "--checkpoint=tuned", "--output=tuned.safetensors")
    x = np.random.default_rng(0).normal(0, 0.1, (1, 2, 64))
    tuned = msdm_jax.load("tuned.safetensors").denoise(x, 0.1, condition=[0, 1])
    np.testing.assert_allclose(tuned, msdm_jax.load("plain").denoise(x, 0.1), atol=1e-6)
