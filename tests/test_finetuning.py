"""Fine-tuning keeps each stem's weights by its name, and needs no config."""

import copy
from pathlib import Path

import flax.linen as nn
import jax
import numpy as np
import pytest
from flax.traverse_util import flatten_dict
from helpers import STEMS, TINY, write_track

import msdm_jax
from msdm_jax import MsdmError
from msdm_jax.checkpoints import store
from msdm_jax.config import load_config, override
from msdm_jax.diffusion.observation import Kind
from msdm_jax.families.weights import build_network, weight_shapes
from msdm_jax.songs.music import timbres
from msdm_jax.songs.music.cues import Cues
from msdm_jax.training.finetune import carry_over, tuning_config

pytestmark = pytest.mark.usefixtures("quick_compiles")

SMALL = dict(flag.removeprefix("--config.").split("=") for flag in TINY) | {
    **{f"network.bands.{key}": "8" for key in ("band_features", "frame_features", "note_features")},
    "network.bands.blocks": "1",
    "data.default_stems": "",
    "data.stems": "a,b,c",
}


class Stored:
    """A checkpoint in memory, whose weights are all random, the zeros of a new network too."""

    def __init__(self, config, custom_network=None):
        self.config, self.path, rng = config, Path("stored"), np.random.default_rng(0)
        shapes = weight_shapes(config, custom_network)
        self.weights = jax.tree.map(lambda w: rng.normal(0, 0.1, w.shape).astype("f"), shapes)

    def read(self, *_, **__):
        return self.weights


def with_stems(config, stems):
    return override(copy.deepcopy(config), {"data.stems": stems})


# In these wave networks, a norm's groups hold one stem each or all of them, so order cannot matter.
@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("msdm", {}),
        ("aware", {"network.wave.patch_blocks": "2", "network.wave.channels": "6"}),
        pytest.param("small", {}, marks=pytest.mark.slow),
        pytest.param("bundled", {}, marks=pytest.mark.slow),
    ],
)
def test_rearranged_weights_give_the_same_answer_for_each_stem(name, changes):
    source = Stored(config := override(load_config(name), SMALL | changes))
    moved, order = carry_over(source, with_stems(config, "c,a,b"), None), [2, 0, 1]
    rng, apply = np.random.default_rng(1), jax.jit(build_network(config).apply)
    x, sound = rng.normal(0, 0.1, (3, 2048)), rng.uniform(1, 4, (3, *timbres.SHAPE))

    def answer(weights, rows):
        kind = [Kind(np.array([True, False, False])[rows], np.True_)] * (name != "msdm")
        cues = [Cues.unknown(2048)._replace(timbres=sound[rows])] * (name == "bundled")
        return apply({"params": weights}, x[rows], 0.1, *kind, *cues)

    wanted = np.asarray(answer(source.weights, [0, 1, 2]))[order]
    np.testing.assert_allclose(answer(moved, order), wanted, atol=2e-5)
    assert np.abs(answer(source.weights, order) - wanted).max() > 1e-3


def test_fewer_more_or_other_stems_keep_the_weights_of_those_that_match():
    source = Stored(config := override(load_config("aware"), SMALL))
    old = flatten_dict(source.weights, sep=".")
    for stems, rows in {"c,a": [2, 0], "b,new,a": [1, 2, 0], "new,c,b,a,x": [2, 1, 0]}.items():
        wanted = with_stems(config, stems)
        new, count = carry_over(source, wanted, None), len(wanted.data.stems)
        assert jax.tree.map(np.shape, new) == jax.tree.map(np.shape, weight_shapes(wanted))
        new, kept = flatten_dict(new, sep="."), slice(1, 4) if count == 5 else slice(None)
        first, last = "patch0.conv1.kernel", "unpatch0.conv1.kernel"
        inputs = new[first].reshape(3, 2, count, -1)
        np.testing.assert_array_equal(
            inputs[:, :, kept], old[first].reshape(3, 2, 3, -1)[:, :, rows]
        )
        np.testing.assert_array_equal(new[last][..., kept], old[last][..., rows])
        np.testing.assert_array_equal(new["embed1.kernel"], old["embed1.kernel"])
    assert not inputs[:, :, [0, 4]].any()
    assert new[last][..., [0, 4]].all()


class Mixer(nn.Module):
    @nn.compact
    def __call__(self, x, sigma):
        return nn.Dense(len(x))(x.T).T


def test_ones_own_network_is_never_crossed():
    source = Stored(config := override(load_config("msdm"), SMALL), Mixer())
    assert carry_over(source, with_stems(config, "a,new,c"), Mixer()) is source.weights
    with pytest.raises(MsdmError, match="the same place"):
        carry_over(source, with_stems(config, "c,new,a"), Mixer())


def test_the_bundled_config_is_made_fit_for_ones_own_songs():
    config = tuning_config("bundled", {"data.stems": "vocals,other", "train.steps": "7"})
    assert (config.data.weights, config.data.overdubs, config.data.default_stems) == ((), (), ())
    assert (config.workdir, config.train.init) == ("runs/bundled-tuned", "bundled")
    assert (config.train.steps, config.optimizer.learning_rate) == (7, 2e-4)
    assert tuning_config("bundled", {}).data.default_stems == STEMS
    assert tuning_config("mini-isdm", {"data.target": "piano"}).workdir.endswith("tuned/piano")


@pytest.mark.slow
def test_the_same_stems_in_another_order_are_not_crossed(msdm):
    """With no config, and from a folder. A step this small leaves `mini` as it was."""
    write_track(Path("songs/a"), rate=8000)
    tune = "--mode=train", "--checkpoint=mini", "--input=songs", "--config.train.steps=1"
    small = "train.batch_size=1", "train.accumulate=1", "data.length=128", "optimizer.name=adam"
    tune += (*(f"--config.{flag}" for flag in small), "--config.optimizer.learning_rate=1e-9")
    msdm(*tune, "--config.data.stems=drums,bass,piano,guitar")
    assert msdm_jax.load("runs/mini-tuned").stems == STEMS
    ours, theirs = (store.find(name)[0].arrays("weights") for name in ("runs/mini-tuned", "mini"))
    for name, weight in theirs.items():
        np.testing.assert_allclose(ours[name], weight, atol=1e-6)
    assert "Resuming" in msdm(*tune, "--config.data.stems=drums,bass,piano,guitar")
