"""The probability-flow ODE's densities, against closed forms."""

import functools

import jax
import numpy as np
import pytest
import scipy.special
import scipy.stats
from helpers import FIXTURES

from msdm_jax import GaussianMixture, MsdmError, load, log_likelihood

pytestmark = pytest.mark.usefixtures("quick_compiles")

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)


@pytest.mark.parametrize("floor", [1e-4, 0.1])
def test_independent_gaussians_have_their_density_from_one_probe(floor):
    scales = np.array([[0.01], [0.1], [1.0]])
    x = RNG.normal(0, scales, (3, 500))

    def prior(x, sigma):
        return x * scales**2 / (scales**2 + sigma**2)

    wanted = scipy.stats.norm.logpdf(x, scale=np.hypot(scales, floor)).sum()
    found = log_likelihood(KEY, prior, x, sigma_min=floor)
    assert found == pytest.approx(wanted, abs=0.001 * x.size)


def test_a_mixture_has_its_density_under_jit_and_vmap():
    """Clips from its components are likelier than the same stems, shuffled between the clips."""
    prior = GaussianMixture.random(stems=2, components=3, size=2)
    parts = [
        scipy.stats.multivariate_normal(np.ravel(mean), np.kron(covariance, np.eye(2)))
        for mean, covariance in zip(prior.means, np.array(prior.covariances, float), strict=True)
    ]
    clips = np.array([part.rvs(random_state=RNG).reshape(2, 2) for part in parts])
    clips = np.concatenate([clips, np.stack([clips[:, 0], np.roll(clips[:, 1], 1, 0)], axis=1)])
    densities = [part.logpdf(clips.reshape(6, 4)) for part in parts]
    wanted = scipy.special.logsumexp(densities, axis=0, b=np.asarray(prior.weights)[:, None])

    many = functools.partial(log_likelihood, probes=256)
    found = jax.jit(jax.vmap(many, in_axes=(None, None, 0)))(KEY, prior, clips)
    np.testing.assert_allclose(found, wanted, atol=0.15)
    assert found[:3].mean() > found[3:].mean()


def test_a_trained_network_finds_loud_noise_less_likely_than_quiet_noise():
    model = load(FIXTURES / "format1/run")
    clips = RNG.normal(size=(2, 64)) * np.array([0.1, 1.0])[:, None, None]
    few = functools.partial(log_likelihood, steps=16)
    quiet, loud = jax.jit(jax.vmap(few, in_axes=(None, None, 0)))(KEY, model.denoiser, clips)
    assert quiet > loud > -np.inf


@pytest.mark.slow
def test_isdm_has_a_likelihood_under_vmap():
    each = jax.vmap(log_likelihood, in_axes=(None, None, 0))
    clips = np.zeros((3, 4, 2048), "f")
    assert jax.eval_shape(each, KEY, load("mini-isdm").denoiser, clips).shape == (3,)


def test_wrong_settings_are_named():
    with pytest.raises(MsdmError, match="sigma_min"):
        log_likelihood(KEY, lambda x, sigma: x, np.zeros((1, 4)), sigma_min=0)
