"""Autoguidance and a noise level for each stem, on Gaussian priors whose answers are known."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import write_track

import msdm_jax
from msdm_jax import MsdmError, Observation, Sampler, sample

pytestmark = pytest.mark.usefixtures("quick_compiles")

KEY = jax.random.key(0)
NOTHING = Observation.of_stems(jnp.zeros((2, 20_000)), [False, False])
PLAIN = dict(steps=80, sigma_max=20.0, sigma_min=1e-3, churn=0, corrections=0, step="dpmpp_2m")


class Gaussian:
    """The exact denoiser of N(mean, covariance) at each sample, for any sigma of each stem."""

    stem_sigmas = True

    def __init__(self, covariance, mean=0.0, weak=None):
        self.covariance, self.mean, self.weak = jnp.asarray(covariance), mean, weak

    def __call__(self, x, sigma):
        noisy = self.covariance + jnp.diag(jnp.broadcast_to(sigma, len(x)) ** 2)
        return self.mean + self.covariance @ jnp.linalg.solve(noisy, x - self.mean)


@pytest.mark.parametrize("guidance", [0.0, 1.0, 2.5])
def test_autoguidance_moves_the_mean_away_from_the_weak_priors(guidance):
    """Two Gaussians of one width combine into a third, with the mean weak + w (strong - weak)."""
    prior = Gaussian(0.01 * np.eye(2), 0.3, weak=Gaussian(0.01 * np.eye(2), 0.1))
    drawn = sample(KEY, prior, NOTHING, Sampler(**PLAIN, guidance=guidance))
    assert drawn.mean() == pytest.approx(0.1 + 0.2 * guidance, abs=0.005)
    assert drawn.std() == pytest.approx(0.1, rel=0.03)


def test_it_costs_twice_the_evaluations_and_needs_weak_weights():
    assert Sampler(guidance=1.5).evaluations() == 600
    with pytest.raises(MsdmError, match="weak_share"):
        msdm_jax.load("mini").generate(1, sampler="sde:guidance=1.5", progress=False)


def test_holding_the_given_stem_draws_from_the_true_posterior_and_imputing_does_not():
    """With a correlation of 0.9, the other stem is 0.9 times the given one, give or take 0.436."""
    prior = Gaussian(0.04 * np.array([[1, 0.9], [0.9, 1]]))
    x = 0.2 * jax.random.normal(jax.random.key(1), (2, 20_000))
    seen = Observation.of_stems(x, [True, False])

    def slope_and_spread(given_sigma):
        drawn = sample(KEY, prior, seen, Sampler(**PLAIN, given_sigma=given_sigma))
        np.testing.assert_array_equal(drawn[0], x[0])
        slope = np.polyfit(x[0], drawn[1], 1)[0]
        return slope, np.std(drawn[1] - slope * x[0]) / 0.2

    assert slope_and_spread(0.01) == pytest.approx((0.9, 0.436), abs=0.02)
    assert slope_and_spread(0.0)[0] < 0.8


def test_by_default_a_model_holds_if_it_can_and_the_papers_sampler_never_does():
    holding = Gaussian(np.eye(2))
    for denoise, holds in (holding, True), (lambda x, sigma: holding(x, sigma), False):
        model = msdm_jax.Model.of(denoise, ["a", "b"], 8000, 64)
        for preset, expected in (None, holds), ("fast", holds), ("paper", False):
            method = model.sampler(preset, "accompany").method(model.denoiser)
            assert (method.given_sigma is not None) == expected


def test_the_loss_draws_that_share_of_its_sigmas_apart_and_weighs_each_stem_by_its_own():
    def one(key):
        seen = []

        def denoise(x, sigma):
            seen.append((sigma, x.std(axis=1)))
            return jnp.zeros_like(x) + 1

        loss = msdm_jax.denoising_loss(key, denoise, jnp.zeros((3, 1000)), independent_share=0.3)
        return loss, *seen[0]

    losses, sigmas, spreads = jax.vmap(one)(jax.random.split(KEY, 2000))
    assert np.mean(np.ptp(sigmas, axis=1) > 0) == pytest.approx(0.3, abs=0.03)
    assert (np.log(sigmas).mean(), np.log(sigmas).std()) == pytest.approx((-3, 1), abs=0.06)
    np.testing.assert_allclose(spreads, sigmas, rtol=0.12)
    np.testing.assert_allclose(losses, (1 / sigmas**2 + 25).mean(axis=1), rtol=1e-4)


class Shrink(nn.Module):
    """Its weights have the shape of sigma, so it fails if that ever changes."""

    @nn.compact
    def __call__(self, x, sigma):
        def bare(x, c_noise, _):
            return x * (c_noise * self.param("gain", nn.zeros, sigma.shape))[:, None]

        return msdm_jax.precondition(bare, x, sigma, None, 0.2)


def test_a_network_of_ones_own_always_gets_a_sigma_for_each_stem(msdm, tmp_path):
    write_track(tmp_path / "songs/one", seconds=0.1, rate=8000)
    msdm("--mode=prepare", "--config=tones", "--input=songs")
    config = msdm_jax.load_config("tones")
    config.data.length, config.inference.chunk, config.train.steps = 64, 64, 2
    config.loss.independent_share = 0.5
    config.train.weak_share = 0.5
    msdm_jax.train(config, network=Shrink())
    model = msdm_jax.load(config.workdir, network=Shrink())
    assert model.denoiser.weights["gain"].shape == (4,)
    bass = np.sin(np.arange(64, dtype="f")) / 10
    song = model.accompany({"bass": bass}, 8000, sampler="fast:guidance=2", progress=False)
    np.testing.assert_array_equal(song["bass"], bass)
    assert np.isfinite(song["drums"]).all()


def test_a_plain_function_denoises_a_batch_with_a_sigma_for_each_stem():
    def white(x, sigma):
        return x / (1 + jnp.reshape(sigma, (-1, 1)) ** 2)

    model = msdm_jax.Model.of(white, ["a", "b"], 8000, 16)
    denoised = model.denoise(np.ones((3, 2, 16)), [[1, 2], [3, 1], [2, 2]])
    np.testing.assert_allclose(denoised[..., 0], [[0.5, 0.2], [0.1, 0.5], [0.2, 0.2]], rtol=1e-6)
