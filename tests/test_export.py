"""Models as safetensors files: out of msdm-jax, back in, into PyTorch, and through the Hub."""

import functools
import json
import math
import shutil
from collections.abc import Callable
from pathlib import Path

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import safetensors.numpy
from helpers import FIXTURES, STEMS, no_room_beyond, write_track

import msdm_jax
from msdm_jax import MsdmError
from msdm_jax.checkpoints import exports, store
from msdm_jax.checkpoints.pytorch import open_torch
from msdm_jax.families.weights import weight_shapes

pytestmark = pytest.mark.usefixtures("quick_compiles")

SMALL = dict(channels=8, patch_factor=2, groups=2, multipliers=(1,), bottleneck_attention=False)
SMALL |= dict(factors=(), blocks=(), attention=())
X = np.random.default_rng(0).normal(0, 0.1, (1, 4, 64)).astype("f")


class Gain(nn.Module):
    @nn.compact
    def __call__(self, x, sigma):
        scale = self.param("a/scalar", nn.ones, (), jnp.bfloat16)
        return scale * nn.Dense(len(x))(x.T).T


def make(folder, network=None, wave=SMALL, **settings):
    """A checkpoint with random weights."""
    config = msdm_jax.load_config("msdm")
    rng = np.random.default_rng(0)
    config.network.update(settings, wave=wave)
    config.workdir = config.data.dir = config.train.init = "/home/somebody"
    config.render.soundfonts = ("/home/somebody/a.sf2",)
    shapes = weight_shapes(config, network)
    weights = jax.tree.map(lambda like: rng.normal(0, 0.2, like.shape).astype(like.dtype), shapes)
    store.Checkpoint(Path(folder), config, 0.1, 7, 0.5).write(weights=weights, state={"step": 7})
    return Path(folder)


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exported")
    exports.write(store.find(make(folder / "small")), folder / "small.safetensors")
    return folder / "small.safetensors"


def contents(spec):
    def one(found):
        trees = {tree: found.arrays(tree) for tree in found.trees if tree != "state"}
        config = found.config.to_dict()
        del config["workdir"], config["data"]["dir"], config["train"]["init"], config["render"]
        return config, found.level, found.step, found.validation_loss, trees

    return [one(found) for found in store.find(spec)]


@pytest.mark.parametrize("name", ["mini", "mini-isdm", "bundled", FIXTURES / "format1/run"])
def test_a_stored_model_comes_back_whole(msdm, name):
    said = msdm("--mode=export", f"--checkpoint={name}", "--output=my model.safetensors")
    assert "--checkpoint='my model.safetensors'" in said
    np.testing.assert_equal(contents("my model.safetensors"), contents(name))


def test_the_song_models_extra_arrays_travel_with_it(tmp_path):
    path = tmp_path / "a.safetensors"
    exports.write(store.find("bundled"), path)
    assert store.find(path)[0].trees == ("palette", "weights")
    assert msdm_jax.load(path).stems == msdm_jax.load().stems


@pytest.mark.parametrize(
    ("network", "settings"), [(None, dict(observation_aware=True)), (Gain(), dict(kind="own"))]
)
def test_other_networks_give_the_same_answer(msdm, network, settings):
    msdm(
        "--mode=export", f"--checkpoint={make('a', network, **settings)}", "--output=a.safetensors"
    )
    before, after = (msdm_jax.load(path, network=network) for path in ("a", "a.safetensors"))
    np.testing.assert_array_equal(after.denoise(X, 0.1), before.denoise(X, 0.1))
    assert b"somebody" not in Path("a.safetensors").read_bytes()


@pytest.mark.parametrize("name", ["joint", "single"])
def test_exporting_an_import_gives_back_the_authors_tensors(msdm, name):
    msdm("--mode=import", f"--input={FIXTURES / name}.ckpt", "--output=a", "--config=mixture")
    msdm("--mode=export", "--checkpoint=a", "--output=a.safetensors")
    with open_torch(FIXTURES / f"{name}.ckpt") as content:
        pairs = ((key.partition("model.unet.")[2], t) for key, t in content["state_dict"].items())
        theirs = {key: tensor.numpy() for key, tensor in pairs if key}
    ours = safetensors.numpy.load_file("a.safetensors")
    assert {key: a.shape for key, a in ours.items()} == {key: a.shape for key, a in theirs.items()}
    np.testing.assert_equal(ours, theirs)


@pytest.mark.torch
@pytest.mark.parametrize("name", ["mini", "mini-isdm", "nearest"])
def test_the_authors_class_loads_an_export_and_gives_our_answer(msdm, name):
    import safetensors.torch
    import torch
    from audio_diffusion_pytorch import AudioDiffusionModel

    levels = dict(multipliers=(1, 2, 2), factors=(1, 2), blocks=(1, 2), attention=(True, False))
    make("nearest", wave=SMALL | levels | dict(nearest_upsample=True, heads=2, head_features=4))
    msdm("--mode=export", f"--checkpoint={name}", "--output=a.safetensors")
    with safetensors.safe_open("a.safetensors", "pt") as file:
        settings = json.loads(file.metadata()["hyper_parameters"])
    parts = {stem: AudioDiffusionModel(**settings) for stem in STEMS[:: settings["in_channels"]]}
    unets = torch.nn.ModuleDict({stem: part.unet for stem, part in parts.items()})
    whole = unets if len(unets) > 1 else unets["bass"]
    whole.load_state_dict(safetensors.torch.load_file("a.safetensors"))
    x = np.random.default_rng(0).normal(0, 0.2, (1, 4, 2048)).astype("f")
    pairs = zip(parts.values(), torch.from_numpy(x).chunk(len(parts), 1), strict=True)
    with torch.no_grad():
        theirs = torch.cat([part.diffusion.denoise_fn(rows, sigma=0.2) for part, rows in pairs], 1)
    np.testing.assert_allclose(msdm_jax.load(name).denoise(x, 0.2), theirs, atol=2e-5)


def test_fine_tuning_starts_from_an_export(msdm, exported, tmp_path):
    write_track(tmp_path / "songs/song")
    msdm("--mode=prepare", "--input=songs")
    flags = [f"--config.network.wave.{key}={value}" for key, value in SMALL.items()]
    flags += ["--config.data.length=64", "--config.train.batch_size=4", "--config.train.steps=1"]
    msdm("--mode=train", "--config=msdm", f"--checkpoint={exported}", "--workdir=run", *flags)
    start, tuned = (store.find(path)[0].arrays("weights") for path in (exported, "run"))
    assert 0 < max(np.abs(tuned[key] - start[key]).max() for key in start) < 1e-3


def test_an_export_costs_no_file_of_the_users(msdm, exported):
    Path("a.safetensors").write_text("mine")
    for _ in range(2):
        said = msdm("--mode=export", f"--checkpoint={exported}", "--output=a.safetensors")
    assert Path("a.safetensors").read_text() == "mine"
    (written,) = Path().glob("*/a.safetensors")
    assert f"--checkpoint='{written}'" in said
    assert written.stat().st_mode == Path("a.safetensors").stat().st_mode
    msdm("--mode=export", "--checkpoint=mini", "--output=folder", fails="NAME.safetensors")
    flags = "--checkpoint", "mini", "mini-mixture", "--output=b.safetensors"
    msdm("--mode=export", *flags, fails="one model")
    with no_room_beyond(10_000):
        msdm("--mode=export", "--checkpoint=mini", "--output=b.safetensors", fails="cannot write")
    assert not list(Path().glob("**/b.safetensors"))


def test_damage_anywhere_gives_the_same_contents_or_one_line(exported, tmp_path):
    content = exported.read_bytes()
    whole = contents(exported)
    rng = np.random.default_rng(0)
    path = tmp_path / "a.safetensors"
    refused = []
    for trial in range(200):
        damaged = bytearray(content)
        at = rng.integers(len(content))
        damaged[at] ^= 1 << rng.integers(8)
        path.write_bytes(damaged if trial % 10 else content[:at])
        try:
            np.testing.assert_equal(contents(path), whole)
        except MsdmError as error:
            refused.append(str(error))
    assert len(refused) > 180
    assert all(line.startswith(str(path)) and "\n" not in line for line in refused)


def test_a_foreign_file_gets_one_line(msdm):
    for metadata in (None, {"format": "pt"}):
        safetensors.numpy.save_file({"a": np.ones(3)}, "a.safetensors", metadata)
        msdm("--mode=generate", "--checkpoint=a.safetensors", fails="export did not write it")
    for text in ("{", "3", "[3]", "[{}]", '[{"format_version": 9}]'):
        safetensors.numpy.save_file({"a": np.ones(3)}, "a.safetensors", {"msdm": text})
        msdm("--mode=generate", "--checkpoint=a.safetensors", fails="a.safetensors: ")
    shutil.copy("a.safetensors", "b.safetensors")
    msdm("--mode=generate", "--checkpoint=.", fails="holds several models")


def with_manifest(source, target, changes):
    """Copies an export, with these dotted entries of its manifest changed."""
    with safetensors.safe_open(source, "numpy") as file:
        (manifest,) = json.loads(file.metadata()["msdm"])
    del manifest["checksum"]
    for key, value in changes.items():
        *sections, last = key.split(".")
        functools.reduce(dict.get, sections, manifest)[last] = value
    metadata = {"msdm": json.dumps([manifest])}
    safetensors.numpy.save_file(safetensors.numpy.load_file(source), target, metadata)


def levels(count, blocks=1):
    wave = dict(factors=[2] * count, blocks=[blocks] * count, attention=[True] * count)
    wave["multipliers"] = [1] * (count + 1)
    return {f"config.network.wave.{key}": value for key, value in wave.items()}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (levels(200), "too few tensors"),
        (levels(2, blocks=256), "too few tensors"),
        ({"config.network.kind": "cascade", "config.network.cascade.blocks": 256}, "too few"),
        ({"step": math.inf}, "damaged"),
        ({"level": 10**400}, "damaged"),
        ({"level": -0.1}, "its level is -0.1"),
        ({"validation_loss": "low"}, "damaged"),
        ({"config.network.sigma_data": None}, "sigma_data: None is not like"),
        ({"config.network.wave.multipliers": [1.5]}, "is not like"),
        ({"config.data.stems": [f"s{n}" for n in range(100_000)]}, "is not like"),
        ({"config.network.kind": "a\n" * 10_000}, "unknown value"),
        ({"config.network.wave.patch_factor": 3}, "must be a multiple"),
    ],
)
def test_absurd_metadata_gets_one_short_line(exported, tmp_path, changes, cause):
    path = tmp_path / "a.safetensors"
    with_manifest(exported, path, changes)
    with pytest.raises(MsdmError, match=cause) as refusal:
        msdm_jax.load(path)
    (line,) = str(refusal.value).splitlines()
    assert line.startswith(str(path))
    assert len(line) < len(str(path)) + 400


def test_settings_that_leave_weights_unused_are_refused(tmp_path):
    deeper = SMALL | dict(bottleneck_attention=True, heads=1, head_features=4)
    path = tmp_path / "a.safetensors"
    exports.write(store.find(make(tmp_path / "a", wave=deeper)), path)
    with_manifest(path, path, {"config.network.wave.bottleneck_attention": False})
    with pytest.raises(MsdmError, match="does not fit its settings"):
        msdm_jax.load(path)


class Odd(nn.Module):
    """Its matrices are large enough for loading to round them, were they float32."""

    @nn.compact
    def __call__(self, x, sigma):
        spectrum = self.param("spectrum", nn.ones, (256, 256), jnp.complex64)
        half = self.param("half", nn.ones, (256, 256), jnp.bfloat16)
        return x * spectrum.imag[0, 0] * half[0, 0]


def test_complex_and_bfloat16_weights_come_back_exactly(tmp_path):
    real, imaginary = np.random.default_rng(0).normal(size=(2, 256, 256))
    weights = {"spectrum": np.complex64(real + 1j * imaginary), "half": real.astype(jnp.bfloat16)}
    config = msdm_jax.load_config("msdm")
    config.network.kind = "own"
    config.data.length = 64
    store.Checkpoint(tmp_path / "a", config, 0.1).write(weights=weights)
    exports.write(store.find(tmp_path / "a"), tmp_path / "a.safetensors")
    for name in ("a", "a.safetensors"):
        loaded = msdm_jax.load(tmp_path / name, network=Odd()).denoiser.weights
        for key, array in weights.items():
            assert loaded[key].dtype == array.dtype
            assert np.asarray(loaded[key]).tobytes() == array.tobytes()


class Squash(nn.Module):
    squash: Callable = jnp.tanh

    @nn.compact
    def __call__(self, x, sigma):
        return self.squash(nn.Dense(len(x))(x.T).T)


class Renamed(Squash):
    pass


def test_a_custom_network_must_be_the_one_that_was_trained(msdm, tmp_path):
    write_track(tmp_path / "songs/song", seconds=0.05)
    msdm("--mode=prepare", "--input=songs")
    config = msdm_jax.load_config("msdm")
    config.data.length = 64
    config.train.update(steps=1, batch_size=4, sample_every=0)
    msdm_jax.train(config, network=Squash())
    msdm("--mode=export", "--checkpoint=runs/msdm", "--output=a.safetensors")
    for path in ("runs/msdm", "a.safetensors"):
        assert msdm_jax.load(path, network=Renamed()).stems == STEMS
        with pytest.raises(MsdmError, match="trained with another network than this Squash"):
            msdm_jax.load(path, network=Squash(nn.relu))


def test_every_form_of_a_hub_address_is_read(hub, exported):
    hub.files = {name: exported.read_bytes() for name in ("a.safetensors", "b/c[1].safetensors")}
    for spec, file in {
        "models/me/model/b/c[1].safetensors": "c[1]",
        "models/me/model": "a",
        "me/model@refs/pr/1": "a",
        "me/model@refs%2Fpr%2F1/": "a",
        "me/model@refs/pr/1/b": "c[1]",
    }.items():
        for given in (f"hf://{spec}", Path(f"hf://{spec}")):
            assert store.find(given)[0].path.stem == file


def test_a_model_comes_from_the_hub_and_then_from_its_cache(hub, exported):
    hub.files = {"small.safetensors": exported.read_bytes(), "notes.bin": b"large"}
    assert msdm_jax.load("hf://me/model").stems == STEMS
    assert hub.sent == {"small.safetensors"}
    hub.down = True
    np.testing.assert_equal(contents(Path("hf://me/model")), contents(exported))


def test_a_file_or_a_revision_on_the_hub_can_be_named(hub, exported, msdm):
    hub.files = {"a.safetensors": exported.read_bytes(), "b.safetensors": b"foreign"}
    np.testing.assert_equal(contents("hf://me/model@v1/a.safetensors"), contents(exported))
    assert hub.sent == {"a.safetensors"}
    for spec, cause in {
        "me/model": "holds several models",
        "me/model/b.safetensors": "truncated or damaged",
        "me/model/c.safetensors": "no such checkpoint",
        "me/model@v2": "RevisionNotFound",
        "me/other": "RepositoryNotFound",
        "me": "must be like hf://OWNER/NAME",
    }.items():
        with pytest.raises(MsdmError, match=cause):
            store.find(f"hf://{spec}")
    msdm("--mode=generate", "--checkpoint=hf://me/other", fails="hf://me/other: cannot be fetched")
