"""JAX's 64-bit mode changes no result."""

import jax
import numpy as np
import pytest
from helpers import FIXTURES

import msdm_jax
from msdm_jax import GaussianMixture, Measurement, Observation, Sampler

pytestmark = pytest.mark.usefixtures("quick_compiles")

MIXTURE = np.random.default_rng(0).normal(0, 0.05, 16)


def assert_same_in_both_modes(compute):
    usual = compute()
    jax.config.update("jax_enable_x64", True)  # The context manager would not reach other threads.
    try:
        wide = compute()
    finally:
        jax.config.update("jax_enable_x64", False)
    assert wide.dtype == usual.dtype
    np.testing.assert_allclose(wide, usual, rtol=1e-5, atol=1e-6)


@pytest.mark.filterwarnings("ignore:Explicitly requested dtype float64")  # of the closure
def test_a_step_of_ones_own_draws_the_same_noise_under_jit():
    def step(key, denoise, now, before, sigma):
        return now.denoised + sigma * jax.random.normal(key, now.x.shape)

    def draw(variance):
        observation = Observation.of_mixture(MIXTURE, 4)
        sampler = Sampler(step=step, steps=3, churn=1)
        prior = lambda x, sigma: x * variance / (variance + sigma**2)  # noqa: E731
        return msdm_jax.sample(jax.random.key(0), prior, observation, sampler)

    assert_same_in_both_modes(lambda: jax.jit(draw)(np.full((4, 1), 0.01)))


def test_an_operator_and_a_prior_in_float64_give_the_same_draw():
    def draw():
        prior = GaussianMixture(np.ones(1), np.zeros((1, 2, 4)), 0.01 * np.eye(2)[None])
        fade = np.linspace(1, 2, 16)
        measurement = Measurement(lambda x: fade * x.sum(axis=0), MIXTURE, (2, 16), 0.01)
        return msdm_jax.sample(jax.random.key(0), prior, measurement, "pigdm:steps=3")

    assert_same_in_both_modes(draw)


def test_a_checkpoint_loads_and_gives_the_same_stems():
    def separate():
        model = msdm_jax.load(FIXTURES / "format1/run")
        stems = model.separate(MIXTURE, model.sample_rate, sampler="fast:steps=3")
        return np.stack(list(stems.values()))

    assert_same_in_both_modes(separate)
