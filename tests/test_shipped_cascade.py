"""One prior separates and makes music: the shipped cascades, on their band's test songs."""

from pathlib import Path

import numpy as np
import pytest
from helpers import STEMS, read_stems

import msdm_jax
from msdm_jax import bundled
from msdm_jax.checkpoints import store
from msdm_jax.config import load_config
from msdm_jax.evaluation.paper import baselines

SONGS = [read_stems(song, suffix=".flac")[:, 0] for song in sorted(bundled.MINI_SONGS.iterdir())]


@pytest.mark.parametrize(
    ("name", "targets"),
    [("cascade", [""]), ("cascade-isdm", STEMS), ("cascade-mixture", ["mixture"])],
)
def test_their_configs_are_their_recipes(name, targets):
    recipe = load_config(name.replace("-", "_"))
    checkpoints = store.find(bundled.locate(Path(name)))
    assert [checkpoint.config.data.target for checkpoint in checkpoints] == list(targets)
    for checkpoint in checkpoints:
        config = checkpoint.config
        for section in "network", "loss", "optimizer", "separate", "generate", "accompany":
            assert config[section].to_dict() == recipe[section].to_dict()
        assert checkpoint.step == recipe.train.steps
        assert config.train.batch_size == recipe.train.batch_size
        assert ("weak" in checkpoint.trees) == (config.generate.guidance != 1)


def test_they_fit_in_30_megabytes():
    paths = [path for path in bundled.MODEL.parent.glob("cascade*/**/*") if path.is_file()]
    assert 1e6 < sum(path.stat().st_size for path in paths) <= 30e6


@pytest.mark.parametrize("name", ["cascade", "cascade-isdm"])
def test_they_beat_the_best_fixed_wiener_filter(name):
    song = SONGS[0].astype(np.float32)
    stems = msdm_jax.load(name).separate(song.sum(axis=0), 8000, sampler="fast", progress=False)
    ours = msdm_jax.si_sdr(np.stack(list(stems.values())), song)
    fixed = msdm_jax.si_sdr(baselines.fixed_wiener_filter(SONGS, 8000)(song), song)
    assert np.mean(ours - fixed) > 2


@pytest.mark.slow
def test_its_music_is_about_as_loud_as_its_bands():
    """Without autoguidance it would be about 5 dB too quiet."""
    model = msdm_jax.load("cascade")
    made = [sum(model.generate(4, seed, progress=False).values()) for seed in range(3)]
    assert abs(20 * np.log10(np.std(made) / np.sum(SONGS, axis=1).std())) < 2
