"""The method as public JAX: a researcher's own posterior, step and loop."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FIXTURES, gaussian_denoiser

import msdm_jax
from msdm_jax import Observation, Sampler, sample
from msdm_jax.config import load_config
from msdm_jax.families.weights import build_network

pytestmark = pytest.mark.usefixtures("quick_compiles")

VARIANCES = np.array([0.01, 0.04, 0.09], "f")
PRIOR = gaussian_denoiser(np.diag(VARIANCES))
KEY = jax.random.key(0)


def projected(prior, observation, x, sigma):
    return observation.project(prior(x, sigma))


@pytest.fixture(scope="module")
def small():
    return msdm_jax.load(FIXTURES / "format1/run")


def test_sample_under_jit_vmap_and_pmap(small):
    y = np.random.default_rng(0).normal(0, 0.1, 64)
    observation, sampler = (
        Observation.of_mixture(y, 2),
        Sampler(posterior=projected, steps=4, churn=0),
    )
    alone = jax.jit(sample)(KEY, small.denoiser, observation, sampler)
    np.testing.assert_allclose(alone.sum(axis=0), y, atol=1e-6)
    for transform in (jax.vmap, jax.pmap):
        mapped = transform(sample, in_axes=(0, None, None, None))
        result = mapped(KEY[None], small.denoiser, observation, sampler)
        np.testing.assert_allclose(result[0], alone, atol=1e-6)


def test_the_model_runs_on_the_same_sample(small):
    sampler = Sampler(steps=10, churn=1)
    song = small.generate(small.chunk / small.sample_rate, seed=7, sampler=sampler, progress=False)
    key = jax.random.fold_in(jax.random.fold_in(jax.random.fold_in(KEY, 7), 0), 0)
    nothing = Observation.of_stems(np.zeros((2, small.chunk)), [False, False])
    ours = jax.jit(sample)(key, small.denoiser, nothing, sampler)
    np.testing.assert_allclose(list(song.values()), ours, atol=1e-5)


def test_gradients_pass_through_the_wave_network(small):
    x, direction = np.random.default_rng(0).normal(0, 0.1, (2, 2, 64)).astype("f")
    energy = jax.jit(jax.value_and_grad(lambda x: (small.denoiser(x, 0.1) ** 2).sum()))
    slope = (energy(x + 0.01 * direction)[0] - energy(x - 0.01 * direction)[0]) / 0.02
    assert np.vdot(energy(x)[1], direction) == pytest.approx(float(slope), rel=0.01)
    y, change = jax.jit(lambda x: jax.jvp(lambda x: small.denoiser(x, 0.1), (x,), (direction,)))(x)
    assert 2 * np.vdot(y, change) == pytest.approx(float(slope), rel=0.01)


def test_a_hand_written_exact_posterior_gives_the_closed_form():
    def exact(prior, observation, x, sigma):
        mean, spread = prior(x, sigma), 1 / (1 / VARIANCES + 1 / sigma**2)
        return mean + (spread / spread.sum())[:, None] * observation.leftover(mean)

    sampler = dataclasses.replace(Sampler.preset("fast", "generate"), posterior=exact, steps=100)
    x = sample(KEY, PRIOR, Observation.of_mixture(np.full(20_000, 0.7), 3), sampler)
    np.testing.assert_allclose(x.mean(axis=1), 0.7 * VARIANCES / VARIANCES.sum(), atol=0.005)
    np.testing.assert_allclose(x.var(axis=1), VARIANCES - VARIANCES**2 / VARIANCES.sum(), rtol=0.05)


def test_the_scores_match_their_closed_forms():
    x, observation, sigma = jnp.array([[0.3], [-0.1], [0.2]]), Observation.of_mixture([1.0], 3), 0.5
    precision = 1 / (VARIANCES[:, None] + sigma**2)
    wanted = -precision * x + 0.6 / (2 * sigma**2)
    ours = msdm_jax.gaussian_score(PRIOR, observation, x, sigma, gamma=1.0)
    np.testing.assert_allclose(ours, wanted, rtol=1e-4)
    pinned = -precision * np.array([[0.3], [0.5], [0.2]])
    ours = msdm_jax.dirac_score(PRIOR, observation, x, sigma, constrained=1)
    np.testing.assert_allclose(ours, pinned - pinned[1], atol=1e-4)


def test_the_unet_defaults_to_the_papers():
    paper = build_network(load_config("msdm"))
    assert dataclasses.replace(msdm_jax.WaveUNet(), dtype=paper.dtype) == paper


def test_a_loop_of_ones_own_trains_the_unet():
    shape = dict(multipliers=(1,), factors=(), blocks=(), attention=(), bottleneck_attention=False)
    network = msdm_jax.WaveUNet(channels=8, patch_factor=2, groups=2, stems=2, **shape)
    stems = jnp.full((2, 64), 0.1)
    weights = jax.jit(network.init)(KEY, stems, 1.0)

    @jax.jit
    @jax.value_and_grad
    def loss(weights):
        return msdm_jax.denoising_loss(KEY, functools.partial(network.apply, weights), stems)

    before, gradient = loss(weights)
    assert loss(jax.tree.map(lambda w, g: w - 0.01 * g, weights, gradient))[0] < before


def test_the_loss_of_an_exact_denoiser_is_one():
    clean = jax.random.normal(KEY, (2, 20_000)) / 5
    exact = gaussian_denoiser(np.eye(2, dtype="f") / 25)
    assert msdm_jax.denoising_loss(jax.random.key(1), exact, clean) == pytest.approx(1, rel=0.03)
