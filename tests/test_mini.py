"""The paper's method separates music: the shipped mini models, on their band's test songs."""

from pathlib import Path

import jax
import numpy as np
import pytest
import soundfile
from helpers import STEMS, read_stems

import msdm_jax
from msdm_jax import bundled
from msdm_jax.checkpoints import store
from msdm_jax.config import TASKS, load_config
from msdm_jax.evaluation.paper import baselines
from msdm_jax.families.weights import network_difference
from msdm_jax.training.state import make_optimizer


@pytest.mark.parametrize("preset", [pytest.param("paper", marks=pytest.mark.slow), "fast"])
def test_mini_beats_the_best_fixed_wiener_filter(msdm, preset):
    """Over three clips, since one draw may put a whole bass line in another stem."""
    songs = [
        read_stems(song, suffix=".flac")[:, 0] for song in sorted(bundled.MINI_SONGS.iterdir())
    ]
    wiener, leads = baselines.fixed_wiener_filter(songs, 8000), []
    for number, song in enumerate(songs[:3]):
        clip = song[:, :8192].astype(np.float32)
        soundfile.write(f"{number}.wav", clip.sum(axis=0), 8000, "FLOAT")
        msdm("--mode=separate", "--checkpoint=mini", f"--input={number}.wav", f"--preset={preset}")
        stems = read_stems(Path(f"output/{number}"))[:, 0]
        np.testing.assert_allclose(stems.sum(axis=0), clip.sum(axis=0), atol=1e-6)
        leads.append(msdm_jax.si_sdr(stems, clip) - msdm_jax.si_sdr(wiener(clip), clip))
    assert np.mean(leads) > 2


@pytest.mark.slow
def test_minis_music_is_about_as_loud_as_its_bands():
    """At a temperature of 1 it would be over 3 dB too quiet."""
    model = msdm_jax.load("mini")
    made = [sum(model.generate(1, seed, progress=False).values()) for seed in range(4)]
    real = [read_stems(song, suffix=".flac").sum(axis=0) for song in bundled.MINI_SONGS.iterdir()]
    assert abs(20 * np.log10(np.std(made) / np.std(real))) < 2


@pytest.mark.parametrize(
    ("name", "targets"), [("mini", [""]), ("mini-isdm", STEMS), ("mini-mixture", ["mixture"])]
)
def test_the_shipped_models_are_the_papers_as_their_configs_describe(name, targets):
    recipe = load_config(name.replace("-", "_"))
    configs = [checkpoint.config for checkpoint in store.find(bundled.locate(Path(name)))]
    assert [config.data.target for config in configs] == list(targets)
    for config in configs:
        assert not network_difference(config, recipe)
        facts = config.network.kind, config.loss.form, config.network.observation_aware
        assert facts == ("wave", "edm", False)
        assert all(config[task].to_dict() == recipe[task].to_dict() for task in TASKS)


def test_they_fit_in_25_megabytes():
    paths = [path for path in bundled.MODEL.parent.glob("mini*/**/*") if path.is_file()]
    assert 1e6 < sum(path.stat().st_size for path in paths) <= 25e6


def test_muon_evens_out_a_flattened_kernels_singular_values():
    config = load_config("mini")
    config.optimizer.update(weight_decay=0.0, clip_norm=0.0)
    rng = np.random.default_rng(0)
    kernel = (rng.normal(size=(3, 16, 8)) * np.geomspace(1, 30, 8)).astype(np.float32)
    optimizer, tree = make_optimizer(config), {"kernel": kernel, "bias": kernel[0, 0]}
    update = jax.jit(lambda t: optimizer.update(t, optimizer.init(t), t)[0])(tree)["kernel"]
    left, _, right = np.linalg.svd(kernel.reshape(48, 8), full_matrices=False)
    gains = -np.diag(left.T @ np.reshape(update, (48, 8)) @ right.T)
    assert np.linalg.norm(gains) == pytest.approx(np.linalg.norm(update), rel=1e-3)
    assert gains.min() > gains.max() / 2
