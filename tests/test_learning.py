"""Networks, losses and samplers together: the paper's by command, and one's own from Python."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT

import msdm_jax
from msdm_jax import MsdmError
from msdm_jax.cli import main


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    data = tmp_path_factory.mktemp("data")
    audio, script = data / "tones-audio", ROOT / "data/corpus/make_tones.py"
    subprocess.run([sys.executable, script, audio, "--tracks=48"], check=True)
    flags = "--config=tones", "--mode=prepare", f"--input={audio}", f"--config.data.dir={data}"
    assert main(flags) == 0
    return data


@pytest.fixture
def config(msdm, data):
    Path("data").symlink_to(data)
    config = msdm_jax.load_config("tones")
    config.data.length = 64
    config.train.update(steps=2, validation_examples=8)
    return config


@pytest.mark.slow
@pytest.mark.usefixtures("config")
def test_it_learns_to_separate_tones(msdm, tmp_path):
    tones = "--config=configs/tones.py", "--config.train.steps=300", "--config.data.length=256"
    msdm("--mode=train", *tones)
    msdm("--mode=evaluate", *tones, "--input=data/tones-audio", "--count=2")
    assert json.loads((tmp_path / "output/metrics.json").read_text())["active"]["all"] > 10


@pytest.mark.usefixtures("config")
@pytest.mark.slow
def test_the_page_on_ones_own_network_runs(msdm):
    whole, *more = re.findall(
        r"(?s)```python\n(.*?)```", (ROOT / "docs/own-network.md").read_text()
    )
    assert len(whole.splitlines()) < 40
    exec(whole, page := {"__name__": __name__})
    assert page["scores"]["active"]["all"] > 10
    assert "Dilated" not in next(Path("runs/dilated").rglob("msdm.json")).read_text()
    msdm("--mode=generate", "--checkpoint=runs/dilated", fails="a network of your own")
    with pytest.raises(MsdmError, match="does not fit this Dilated"):
        msdm_jax.load("runs/dilated", network=page["Dilated"](width=16))

    page["config"].train.steps = 1
    exec("\n".join(more), page)
    assert Path("runs/log-uniform/checkpoints/00000001").is_dir()


class Gain(nn.Module):
    spare: bool = False

    @nn.compact
    def __call__(self, x, sigma):
        spare = self.param("spare", nn.zeros, ()) if self.spare else 0
        return self.param("gain", nn.zeros, ()) * x + spare


class Squashed(Gain):
    def __call__(self, x, sigma):
        return super().__call__(jnp.tanh(x), sigma)


class Dropped(Gain):
    always: bool = False

    @nn.compact
    def __call__(self, x, sigma):
        keep = not (self.always or self.has_rng("dropout"))
        return self.param("gain", nn.zeros, ()) * x + nn.Dropout(0.5, deterministic=keep)(x)


def towards_three(key, denoise, stems):
    return (denoise(jnp.ones_like(stems), 1.0).mean() - 3) ** 2


def gain(workdir, network):
    return msdm_jax.load(workdir, network=network).denoise(np.ones((1, 4, 8)), 1.0).mean()


@pytest.mark.usefixtures("quick_compiles")
def test_ones_own_loss_is_minimised_across_an_interruption(config):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    config.train.update(steps=80, log_every=10)
    config.optimizer.update(learning_rate=0.2, warmup_steps=0, ema=0.0)
    interrupt = lambda step, _: step == 10 and signal.raise_signal(signal.SIGINT)  # noqa: E731
    with pytest.raises(KeyboardInterrupt):
        msdm_jax.train(config, network=Gain(spare=True), loss=towards_three, callback=interrupt)
    assert 10 < int(next(Path("runs/tones/checkpoints").iterdir()).name) < 20
    for parts, cause in [
        (dict(network=Gain(), loss=towards_three), "the network has changed"),
        (dict(network=Squashed(spare=True), loss=towards_three), "the network has changed"),
        (dict(network=Gain(spare=True), loss=lambda *a: 2 * towards_three(*a)), "the loss has"),
        (dict(network=Gain(spare=True)), "the loss has changed"),
    ]:
        with pytest.raises(MsdmError, match=cause):
            msdm_jax.train(config, **parts)
    renamed = lambda *a: towards_three(*a)  # noqa: E731
    assert msdm_jax.train(config, network=Gain(spare=True), loss=renamed) == 80
    assert gain("runs/tones", Gain(spare=True)) == pytest.approx(3, abs=0.1)
    assert config.network.kind == "wave"


@pytest.mark.usefixtures("quick_compiles")
def test_a_loss_reaches_the_average_the_teacher_and_the_step(config):
    def loss(key, denoise, stems):
        ones = jnp.ones_like(stems)
        student, average = denoise(ones, 1.0), denoise.average(ones, 1.0)
        figures = dict(average=average.mean() - 1, step=denoise.step, spread=student.std())
        # If the average had a gradient, it would cancel the student's.
        value = (average - student).mean() * denoise.teacher(ones, 1.0).mean()
        return value, figures | dict(teacher=denoise.teacher(ones, 1.0).mean())

    config.train.update(steps=4, save_every=4)
    config.optimizer.update(learning_rate=0.1, warmup_steps=0, decay_share=0.0)
    weight, seen = jnp.asarray(7.0), {}
    teacher = jax.tree_util.Partial(lambda weight, x, sigma: weight * x, weight)
    msdm_jax.train(config, network=Dropped(), loss=loss, teacher=teacher, callback=seen.__setitem__)
    assert [figures["step"] for figures in seen.values()] == [0, 1, 2, 3]
    assert [figures["teacher"] for figures in seen.values()] == [weight] * 4
    # Adam adds its rate at each step, and the average's decay is step / (step + 9).
    assert [seen[n]["average"] for n in (1, 2, 3)] == pytest.approx([0, 0.1, 0.19], abs=1e-4)
    assert seen[4]["spread"] == pytest.approx(1, abs=0.05)
    assert seen[4]["validation_spread"] == pytest.approx(0, abs=1e-6)
    assert b"train/spread" in next(Path("runs/tones/logs").iterdir()).read_bytes()
    with pytest.raises(MsdmError, match="the teacher has changed"):
        msdm_jax.train(config, network=Dropped(), loss=loss, teacher=lambda x, _: x)


@pytest.mark.usefixtures("quick_compiles")
def test_the_best_weights_are_judged_on_the_present_validation_examples(config):
    config.optimizer.update(learning_rate=0.02, warmup_steps=0, decay_share=0.0, ema=0.0)
    loss, seen = lambda key, denoise, x: jnp.mean((denoise(x, 1.0) - x) ** 2), {}
    msdm_jax.train(config, network=Gain(), loss=loss, callback=seen.__setitem__)
    config.train.steps, config.data.level = 4, 1.0
    msdm_jax.train(config, network=Gain(), loss=loss, callback=seen.__setitem__)
    assert seen[4]["validation_loss"] > seen[2]["validation_loss"]  # Louder, though it is better.
    assert os.listdir("runs/tones/best") == ["00000004"]


OWN_FILE = """
import flax.linen as nn
from msdm_jax import load_config

class Net(nn.Module):
    @nn.compact
    def __call__(self, x, sigma):
        return self.param("gain", nn.zeros, ()) * x

def loss(key, denoise, stems):
    return (denoise(0 * stems + 1, 1.0).mean() - 3) ** 2

def get_config():
    config = load_config("tones").unlock()
    config.mine = dict(rate=-1.0, function=loss)
    config.train.patience, config.loss.mine, config.separate.mine = 0, 2, "x"
    config.data.length, config.train.steps, config.train.validation_examples = 64, 2, 8
    return config
"""


@pytest.mark.usefixtures("quick_compiles", "config")
def test_the_command_trains_ones_own_network_loss_and_config_keys(msdm):
    Path("my net.py").write_text(OWN_FILE)
    own = "--config=my net.py", "--network=my net.py:Net", "--loss=my net.py:loss"
    said = msdm("--mode=train", *own)
    assert "train loss 9" in said
    assert "--checkpoint=runs/tones --network='my net.py:Net'" in said
    assert gain("runs/tones", Gain()) > 0
    stored = json.loads(Path("runs/tones/checkpoints/00000002/msdm.json").read_text())
    assert stored["config"]["mine"]["rate"] == -1


class Transposed(Gain):
    def __call__(self, x, sigma):
        return super().__call__(x, sigma).T


class Normed(nn.Module):
    @nn.compact
    def __call__(self, x, sigma):
        return nn.BatchNorm(use_running_average=False)(x)


@pytest.mark.parametrize(
    ("parts", "settings", "cause"),
    [
        (dict(network=Gain), {}, "an instance of a flax.linen.Module"),
        (dict(network=Transposed()), {}, r"x's shape, \[4, 64\], not \[64, 4\]"),
        (dict(network=Normed()), {}, "it has batch_stats, params"),
        (dict(network=Dropped(always=True)), {}, "deterministic=not self.has_rng"),
        (dict(network=Gain(), loss=lambda _, d, x: d.teacher(x, 1.0).sum()), {}, "teacher=..."),
        (dict(teacher=lambda x, _: x), {}, "only a loss of your own"),
        (dict(loss="edm"), {}, "loss: must be a function"),
        (dict(network=Gain(), loss=lambda _, __, stems: stems), {}, "must return one number"),
        ({}, {"network.kind": "own"}, "a network of your own"),
        ({}, {"workdir": "gs://bucket/run"}, "gs://bucket/run is a URL"),
        ({}, {"network.kind": "bands", "network.bands.cues": True}, "needs network.observation"),
    ],
)
def test_parts_that_cannot_train_are_named(config, parts, settings, cause):
    config.update_from_flattened_dict(settings)
    with pytest.raises(MsdmError, match=cause):
        msdm_jax.train(config, **parts)
    assert not list(Path().glob("runs/*/checkpoints")) + list(Path().glob("gs*"))


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiles")
def test_the_page_on_distillation_runs(msdm):
    (code,) = re.findall(r"(?s)```python\n(.*?)```", (ROOT / "docs/distillation.md").read_text())
    assert len(code.splitlines()) < 60
    shutil.copytree(ROOT / "msdm_jax/bundled/mini-songs/test0001", "songs/one")
    msdm("--mode=prepare", "--config=mini", "--input=songs")
    briefly = {
        "steps=500, batch_size=16, accumulate=2": "steps=2, batch_size=1, accumulate=1",
        "learning_rate=1e-3": "name='adam', learning_rate=1e-5",
        "msdm_jax/bundled/mini-songs": "songs",
        "(1, 2, 4)": "[2]",
        ', (teacher, f"fast:steps={steps}")': "",
    }
    for long, short in briefly.items():
        assert long in code
        code = code.replace(long, short)
    exec(code, page := {"__name__": __name__})
    student, teacher = page["scores"]
    assert student != teacher
    assert student == pytest.approx(teacher, abs=0.5)
