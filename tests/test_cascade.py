"""The cascade as a network: at any size, under any transformation, and through a whole run."""

import dataclasses
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import STEMS, TINY, write_track
from hypothesis import given, settings
from hypothesis import strategies as st

import msdm_jax
from msdm_jax import Cascade, MsdmError
from msdm_jax.checkpoints import store
from msdm_jax.cli import main
from msdm_jax.config import restore_config
from msdm_jax.networks import fft
from msdm_jax.training.finetune import carry_over

pytestmark = pytest.mark.usefixtures("quick_compiles")

SMALL = Cascade(
    windows=(128, 16), token_hop=32, features=32, blocks=1, band_features=8, waveform_features=4
)
X = np.random.default_rng(0).normal(0, 0.2, (3, 300)).astype("f")


@pytest.fixture(scope="module")
def denoise():
    """With random weights throughout, since many layers start at zero."""
    shapes = jax.eval_shape(SMALL.init, jax.random.key(0), X, 0.1)
    rng = np.random.default_rng(1)
    weights = jax.tree.map(lambda like: rng.normal(0, 0.1, like.shape).astype("f"), shapes)
    return jax.tree_util.Partial(jax.jit(SMALL.apply), weights)


@settings(max_examples=8)
@given(st.integers(1, 5), st.integers(1, 700), st.sampled_from([16, 64, 256]))
def test_it_takes_any_stems_and_length(stems, length, token_hop):
    network, x = SMALL.clone(token_hop=token_hop), jnp.zeros((stems, length))
    denoised, _ = jax.eval_shape(network.init_with_output, jax.random.key(0), x, 0.1)
    assert (denoised.shape, denoised.dtype) == (x.shape, jnp.float32)


@pytest.mark.parametrize("hertz", [0.0, 0.11, 0.5], ids=["DC", "a tone", "Nyquist"])
def test_untrained_it_keeps_what_stands_far_above_the_noise(hertz):
    x = np.cos(2 * np.pi * hertz * np.arange(300), dtype="f")[None].repeat(3, 0)
    weights = jax.jit(SMALL.init)(jax.random.key(0), x, 1e-4)
    np.testing.assert_allclose(jax.jit(SMALL.apply)(weights, x, 1e-4), x, atol=1e-3)


def test_both_modes_of_differentiation_match_finite_differences(denoise):
    move, weight = np.random.default_rng(2).normal(size=(2, *X.shape)).astype("f")

    def figure(x):
        return jnp.vdot(denoise(x, 0.1), weight)

    expected = float(figure(X + 3e-4 * move) - figure(X - 3e-4 * move)) / 6e-4
    assert jax.jvp(figure, (X,), (move,))[1] == pytest.approx(expected, rel=0.02)
    assert jnp.vdot(jax.grad(figure)(X), move) == pytest.approx(expected, rel=0.02)
    assert np.isfinite(jax.grad(figure)(0 * X)).all()


def test_each_stem_has_its_own_sigma_and_hears_the_others(denoise):
    alike = denoise(X, 0.1)
    np.testing.assert_allclose(denoise(X, np.full(3, 0.1, "f")), alike, atol=1e-6)
    changes = np.abs(denoise(X, np.array([0.5, 0.1, 0.1], "f")) - alike).max(axis=1)
    assert changes[0] > changes[1] > 1e-5


@pytest.mark.parametrize("size", [16, 24, 2048])
def test_the_fft_by_products_is_numpys(size):
    frames = np.random.default_rng(size).normal(size=(2, 3, size)).astype("f")
    spectra = np.fft.rfft(frames)
    np.testing.assert_allclose(fft.rfft_by_products(frames), spectra, atol=2e-4)
    np.testing.assert_allclose(fft.irfft_by_products(spectra), frames, atol=1e-5)


@pytest.mark.parametrize(
    ("flag", "cause"),
    [
        ("network.cascade.windows=100", "power of two"),
        ("network.cascade.features=40", "multiple of 32"),
        ("network.observation_aware=True", "observation_aware"),
        ("network.kind=wave", "one sigma for all stems"),
    ],
)
def test_settings_that_cannot_work_are_refused(msdm, flags, flag, cause):
    msdm(*flags, f"--config.{flag}", fails=cause)


@pytest.fixture(scope="module")
def flags(tmp_path_factory):
    root = tmp_path_factory.mktemp("cascade")
    for number in range(3):
        write_track(root / f"in/{number}", seed=number, seconds=0.1, rate=8000)
    common = ["--config=cascade", f"--config.data.dir={root}"]
    assert main(["--mode=prepare", f"--input={root}/in", *common]) == 0
    run = ["steps=4", "weak_share=0.5", "save_every=1", "precision=float32"]
    return ["--mode=train", *common, *TINY, *(f"--config.train.{flag}" for flag in run)]


@pytest.fixture(scope="module")
def trained(flags, tmp_path_factory):
    """A run, and a copy of its averaged weights at each step."""
    workdir, averages = tmp_path_factory.mktemp("run"), {}
    write = store.Checkpoint.write

    def record(checkpoint, **trees):
        write(checkpoint, **trees)
        averages[checkpoint.step] = checkpoint.arrays("weights")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(store.Checkpoint, "write", record)
        assert main([*flags, f"--workdir={workdir}"]) == 0
    return workdir, averages


def assert_same(a, b):
    jax.tree.map(np.testing.assert_array_equal, a, b)


def test_a_run_keeps_its_early_weights_and_they_are_exported(msdm, trained):
    workdir, averages = trained
    msdm("--mode=export", f"--checkpoint={workdir}", "--output=model.safetensors")
    for place in workdir, Path("model.safetensors"):
        (checkpoint,) = store.find(place)
        assert_same(checkpoint.arrays("weak"), averages[2])
        assert_same(checkpoint.arrays("weights"), averages[4])
    prior, x = msdm_jax.load("model.safetensors").denoiser, np.ones((4, 64), "f")
    evaluate = jax.jit(lambda prior: prior(x, 1.0))
    assert not np.allclose(evaluate(prior), evaluate(prior.weak), atol=1e-7)
    assert dataclasses.replace(prior, weak_weights=None).weak is None


def test_a_resumed_run_keeps_the_same_early_weights(msdm, flags, trained):
    workdir, averages = trained
    shutil.copytree(workdir, "run")
    shutil.rmtree("run/checkpoints/00000004")
    assert "from its step 3" in msdm(*flags, "--workdir=run")
    assert_same(store.find("run")[0].arrays("weak"), averages[2])


def test_fine_tuning_moves_each_stems_weights_with_it(trained):
    (source,) = store.find(trained[0])
    config = restore_config(source.config.to_dict())
    config.data.stems = ("piano", "vocals", "bass", "drums", "guitar")
    old, new = source.arrays("weights"), carry_over(source, config, None)
    rows = [STEMS.index(stem) for stem in config.data.stems if stem != "vocals"]
    assert_same(new["stem_embedding"][[0, 2, 3, 4]], old["stem_embedding"][rows])
    assert_same(new["stage0"]["bin_bias"][[0, 2, 3, 4]], old["stage0.bin_bias"][rows])
    assert_same(new["tokenize"]["kernel"], old["tokenize.kernel"])


def test_only_a_model_that_was_trained_so_takes_a_sigma_for_each_stem(trained):
    x, sigmas = np.ones((2, 4, 64), "f"), np.array([[0.1] * 4, [0.1, 0.1, 0.1, 5.0]])
    model = msdm_jax.load(trained[0])
    apart, alike = model.denoise(x, sigmas), model.denoise(x, 0.1)
    np.testing.assert_allclose(apart[0], alike[0], atol=1e-6)
    assert apart[1, 3].mean() < alike[1, 3].mean() / 2
    with pytest.raises(MsdmError, match="independent_share"):
        msdm_jax.load("mini").denoise(x, sigmas)
