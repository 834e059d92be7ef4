"""What a resumed run says and records, and weights of other types than float32."""

import contextlib
import csv
import functools
import io
import os
import shutil
from pathlib import Path

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import write_track

import msdm_jax
from msdm_jax import MsdmError
from msdm_jax.checkpoints import store
from msdm_jax.cli import main

pytestmark = pytest.mark.usefixtures("quick_compiles")


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    root = tmp_path_factory.mktemp("data")
    for number in range(2):
        write_track(root / f"in/{number}", seed=number, seconds=0.05, rate=8000)
    flags = "--mode=prepare", "--config=tones", f"--input={root}/in", f"--config.data.dir={root}"
    assert main(flags) == 0
    return root


@pytest.fixture
def config(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    config = msdm_jax.load_config("tones")
    config.workdir = "run"
    config.data.update(dir=str(data), length=64)
    config.optimizer.update(learning_rate=0.1, warmup_steps=0)
    config.train.update(steps=6, save_every=4, log_every=3, validation_examples=4)
    return config


class Gain(nn.Module):
    dtype: type = float
    start: float = 0.0

    @nn.compact
    def __call__(self, x, sigma):
        dtype = jax.dtypes.canonicalize_dtype(self.dtype)
        gain = self.param("gain", nn.initializers.constant(self.start), (), dtype)
        if self.has_rng("dropout"):  # It is being trained.
            assert gain.dtype == dtype
        return (gain * x).real


train = functools.partial(msdm_jax.train, network=Gain())


def weights(workdir):
    return store.find(workdir)[0].arrays("weights")


def curves(workdir):
    with Path(workdir, "curves.csv").open() as file:
        rows = [
            (row["name"], int(row["step"]), float(row["value"])) for row in csv.DictReader(file)
        ]
    return [row for row in rows if row[0] != "train/examples_per_second"]


def test_a_finished_run_refuses_new_settings_and_a_longer_one_names_them(config, capfd):
    train(config)
    changes = {"optimizer.learning_rate": 0.2, "train.batch_size": 4, "train.seed": 1}
    for key, value in (changes | {"train.steps": 5, "augment.flip": 0.5}).items():
        other = msdm_jax.load_config("tones")
        other.update(config)
        other.update_from_flattened_dict({key: value})
        with pytest.raises(MsdmError, match=f"nothing would be trained, though {key} was"):
            train(other)
    config.train.log_every = 2
    assert train(config) == 6

    capfd.readouterr()
    config.train.update(steps=16, seed=1)
    train(config)
    said = capfd.readouterr().out
    assert "train.steps was 6, and is now 16" in said
    assert "train.seed was 0, and is now 1" in said
    assert "train.log_every was 3, and is now 2" in said
    assert said.count(" was ") == 3
    # The rate falls over the last 60% of the steps: 3.6 of them before, and 9.6 now.
    assert f"the learning rate jumps from {0.1 / 3.6:.3g} to 0.1\n" in said
    assert "training: step 7 of 16 (43%)" in said


def test_the_curves_of_a_resumed_run_are_those_of_an_unbroken_one(config):
    seen = {}
    train(config, callback=seen.__setitem__)
    unbroken = curves("run")
    losses = {step: value for name, step, value in unbroken if name == "train/loss"}
    windows = {3: [1, 2, 3], 4: [4], 6: [5, 6]}
    wanted = {end: np.mean([seen[n]["loss"] for n in steps]) for end, steps in windows.items()}
    assert losses == pytest.approx(wanted)
    assert ("validation/loss", 4, seen[4]["validation_loss"]) in unbroken

    shutil.rmtree("run/checkpoints/00000006")
    with Path("run/curves.csv").open("a") as file:
        file.write("1")  # A kill has cut this row short.
    train(config)
    assert curves("run") == unbroken


def test_piped_progress_gives_the_time_that_is_left(config, capfd, monkeypatch):
    monkeypatch.setattr("msdm_jax.training.log._PROGRESS_SECONDS", 0)
    train(config)
    assert "training: step 6 of 6 (100%), 00:00 left\n" in capfd.readouterr().out


class ClosedPipe(io.StringIO):
    def write(self, text):
        raise BrokenPipeError


def test_a_closed_pipe_does_not_cost_the_checkpoint(config):
    with contextlib.redirect_stdout(ClosedPipe()):
        train(config)
    assert store.find("run")[0].step == 6


class Turned(nn.Module):
    """Its gain is 3 only if its weight is 3j."""

    @nn.compact
    def __call__(self, x, sigma):
        return self.param("gain", nn.zeros, (), jnp.complex64).imag * x


def test_a_complex_weight_goes_downhill(config):
    def towards_three(key, denoise, stems):
        return (denoise(jnp.ones_like(stems), 1.0).mean() - 3) ** 2

    config.optimizer.update(learning_rate=0.2, ema=0.0, clip_norm=10.0)
    config.train.update(steps=100, save_every=100, log_every=100)
    train(config, network=Turned(), loss=towards_three)
    answer = msdm_jax.load("run", network=Turned()).denoise(np.ones((1, 4, 8)), 1.0)
    np.testing.assert_allclose(answer, 3, atol=0.1)


def test_bfloat16_weights_take_small_steps_and_resume_exactly(config):
    network = Gain(jnp.bfloat16, start=2.0)
    config.optimizer.learning_rate = 1e-3  # The next bfloat16 below 2 is eight times as far.
    train(config, network=network)
    unbroken = weights("run")["gain"]
    assert 1.99 < unbroken < 2
    shutil.rmtree("run/checkpoints/00000006")
    train(config, network=network)
    assert weights("run")["gain"] == unbroken


def test_64_bit_mode_gives_the_same_run(config):
    train(config)
    os.rename("run", "plain")
    types = set()
    with jax.enable_x64(True):
        train(config, callback=lambda *_: types.add(jnp.zeros(()).dtype.name))
    assert weights("run") == weights("plain")
    assert types == {"float64"}
