"""Networks, losses and samplers together: the paper's by command, and one's own from Python."""

import json
import re
import signal
import subprocess
import sys
from pathlib import Path

import flax.linen as nn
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
    np.testing.assert_allclose(np.std(list(page["song"].values()), axis=1), 0.1, rtol=0.1)


class Gain(nn.Module):
    spare: bool = False

    @nn.compact
    def __call__(self, x, sigma):
        spare = self.param("spare", nn.zeros, ()) if self.spare else 0
        return self.param("gain", nn.zeros, ()) * x + spare


def towards_three(key, denoise, stems):
    return (denoise(jnp.ones_like(stems), 1.0).mean() - 3) ** 2


def gain(workdir, network):
    return msdm_jax.load(workdir, network=network).denoise(np.ones((1, 4, 8)), 1.0).mean()


@pytest.mark.usefixtures("quick_compiles")
def test_ones_own_loss_is_minimised_across_an_interruption(config, monkeypatch):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    config.train.update(steps=80, log_every=10)
    config.optimizer.update(learning_rate=0.2, warmup_steps=0, ema=0.0)
    with monkeypatch.context() as patch:
        interrupt = lambda *_, **__: signal.raise_signal(signal.SIGINT)  # noqa: E731
        patch.setattr("msdm_jax.training.loop._report", interrupt)
        with pytest.raises(KeyboardInterrupt):
            msdm_jax.train(config, network=Gain(spare=True), loss=towards_three)
    assert 10 < int(next(Path("runs/tones/checkpoints").iterdir()).name) < 20
    with pytest.raises(MsdmError, match=r"spare in its weights does not fit this Gain"):
        msdm_jax.train(config, network=Gain(), loss=towards_three)
    assert msdm_jax.train(config, network=Gain(spare=True), loss=towards_three) == 80
    assert gain("runs/tones", Gain(spare=True)) == pytest.approx(3, abs=0.1)
    assert config.network.kind == "wave"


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
