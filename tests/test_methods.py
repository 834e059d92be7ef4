"""The published samplers, against Azula, closed forms, and their papers' algorithms in NumPy."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FIXTURES, gaussian_denoiser

from msdm_jax import GaussianMixture, MsdmError, Observation, Sampler, sample
from msdm_jax.diffusion import presets
from msdm_jax.diffusion.methods import dps, mmps, pigdm
from msdm_jax.diffusion.steps import Point, ancestral

pytestmark = pytest.mark.usefixtures("quick_compiles")

KEY = jax.random.key(0)
AZULA = dict(np.load(FIXTURES / "azula.npz"))
X, Y, (SIGMA, NEXT) = AZULA["x"].reshape(3, 8), AZULA["y"], AZULA["sigmas"]
SEEN = Observation.of_mixture(Y, 3)
KEPT = (NEXT / SIGMA) ** 2


def prior(x, sigma, xp=jnp):
    """The one in make_azula_fixture.py."""
    return 0.3 * xp.tanh((x + 0.3 * xp.roll(x, 1, 0) + 0.2 * xp.roll(x, 1, 1)) / (0.5 + sigma))


def project(x):
    return x + (Y - x.sum(axis=0)) / 3


@pytest.mark.parametrize(
    ("name", "posterior"),
    [
        ("dps", dps.DPS(0.2 / np.sqrt(8) / (1 - KEPT))),
        ("pigdm", pigdm.PiGDM(np.inf, 1 / (1 - KEPT))),
    ],
)
def test_a_guided_step_matches_azulas(name, posterior):
    now = Point(X, SIGMA, posterior(prior, SEEN, X, SIGMA))
    noise = NEXT * np.sqrt(1 - KEPT) * jax.random.normal(KEY, X.shape)
    ours = ancestral(KEY, None, now, now, NEXT) - noise
    np.testing.assert_allclose(ours.ravel(), AZULA[name], atol=1e-5)


@pytest.mark.parametrize(
    ("name", "posterior"),
    [
        *((f"mmps{n}", mmps.MMPS(np.sqrt(0.003 / 3), n)) for n in (1, 2, 3)),
        ("diffpir", Sampler.preset(f"diffpir:tolerance={np.sqrt(10 * 0.003 / 3)}").posterior),
    ],
)
def test_a_guided_denoiser_matches_azulas(name, posterior):
    np.testing.assert_allclose(posterior(prior, SEEN, X, SIGMA).ravel(), AZULA[name], atol=1e-5)


@pytest.mark.parametrize(
    ("preset", "covariance"),
    [
        ("pigdm:scale=0.1", 0.01 * np.eye(3)),
        ("mmps:tolerance=0", np.array([[1, 0.5, 0], [0.5, 4, -1], [0, -1, 2]]) / 100),
    ],
)
@pytest.mark.parametrize("task", ["separate", "accompany"])
def test_methods_that_are_exact_for_a_gaussian_recover_its_posterior(preset, covariance, task):
    truth = np.repeat([[0.2], [-0.1], [0.3]], 8000, axis=1)
    rows, seen = np.ones((1, 3)), Observation.of_mixture(truth.sum(axis=0), 3)
    if task == "accompany":
        rows, seen = np.eye(3)[:1], Observation.of_stems(truth, [True, False, False])
    gain = covariance @ rows.T @ np.linalg.inv(rows @ covariance @ rows.T)
    sampler = Sampler.preset(f"{preset},steps=60,step=dpmpp_2m_sde,sigma_max=5", task)
    x = sample(KEY, gaussian_denoiser(covariance.astype("f")), seen, sampler)
    np.testing.assert_allclose(x.mean(axis=1), gain @ rows @ truth[:, 0], atol=0.008)
    np.testing.assert_allclose(np.cov(x), covariance - gain @ rows @ covariance, atol=0.002)


def path(sampler):
    """The loop's first x; then each level, the next one, and the key that its step gets."""
    key, first = jax.random.split(jax.random.fold_in(KEY, 0))
    sigmas, levels = sampler.sigmas().astype(float), []
    for pair in zip(sigmas[:-1], sigmas[1:], strict=True):  # noqa: RUF007
        key, _, passes = jax.random.split(key, 3)
        levels.append((*pair, jax.random.split(jax.random.fold_in(passes, 0), 3)[2]))
    return sigmas[0] * normal(first), levels


def normal(key, *rows):
    return np.asarray(jax.random.normal(key, (*rows, *X.shape)), float)


def ddnm(x, levels):
    for sigma, after, key in levels:
        clean = prior(x, sigma, np)
        noise = np.sqrt(1 - 0.85**2) * (x - clean) / sigma + 0.85 * normal(key)
        x = project(clean) + after * noise
    return x


def diffpir(x, levels):
    for sigma, after, key in levels:
        rho, rows = 3 * 0.05**2 / sigma**2, np.ones((1, 3))
        clean = np.linalg.solve(rows.T @ rows + rho * np.eye(3), Y + rho * prior(x, sigma, np))
        x = clean + after * (np.sqrt(0.6) * (x - clean) / sigma + np.sqrt(0.4) * normal(key))
    return x


def daps(x, levels):
    for sigma, after, key in levels:
        for high, low in ((sigma, sigma / 4), (sigma / 4, 0)):
            x = x + (low - high) * (x - prior(x, high, np)) / high
        wander, fresh = normal(key, 2)
        x = project(x + (after > 0) * sigma * wander) + after * fresh
    return x


def red_diff(x, levels):
    mu, first, second = project(0 * x), 0, 0
    noise = x / levels[0][0]
    for count, (sigma, _, key) in enumerate(levels[:-1], 1):
        predicted = (mu + sigma * noise - prior(mu + sigma * noise, sigma, np)) / sigma
        gradient = (mu.sum(axis=0) - Y) / 3 + 0.25 * sigma * (predicted - noise)
        first, second = 0.9 * first + 0.1 * gradient, 0.99 * second + 0.01 * gradient**2
        mu = mu - 0.02 * first / (1 - 0.9**count) / np.sqrt(second / (1 - 0.99**count))
        noise = normal(key)
    return mu


def projdiff(x, levels):
    clean, momentum = project(0 * x), None
    x = clean + x
    for sigma, after, key in levels:
        pull = prior(x, sigma, np) - clean
        momentum = pull if momentum is None else 0.3 * momentum + 0.7 * pull
        clean = project(clean + 0.6 * momentum)
        x = clean + after * normal(key)
    return clean


@pytest.mark.parametrize(
    ("preset", "algorithm"),
    [
        ("ddnm:eta=0.85", ddnm),
        ("diffpir:zeta=0.4,tolerance=0.05", diffpir),
        ("daps:radius=1,solver_steps=2", daps),
        ("red_diff:rate=0.02,weight=0.25", red_diff),
        ("projdiff:rate=0.6,beta=0.3", projdiff),
    ],
)
def test_a_method_follows_its_papers_algorithm(preset, algorithm):
    sampler = Sampler.preset(f"{preset},steps=8,sigma_min=0.05")
    ours = sample(KEY, prior, SEEN, sampler)
    np.testing.assert_allclose(ours, algorithm(*path(sampler)), atol=1e-4)


def test_gibbs_keeps_a_gaussians_mean_and_finds_a_mixtures_mode():
    covariance = np.diag([0.01, 0.04, 0.09]).astype("f")
    x = sample(KEY, gaussian_denoiser(covariance), SEEN, Sampler.preset("gibbs"))
    np.testing.assert_allclose(x, np.outer(np.diag(covariance) / 0.14, Y), atol=1e-5)

    # Two components fit a silent mixture. Any one stem of their mean points to the likelier.
    modes = np.array([[[0.2], [-0.1], [-0.1]], [[-0.2], [0.1], [0.1]]], "f")
    two = GaussianMixture(np.array([0.7, 0.3]), modes, np.tile(1e-3 * np.eye(3), (2, 1, 1)))
    silence = Observation.of_mixture(np.zeros(1), 3)
    np.testing.assert_allclose(
        sample(KEY, two, silence, Sampler.preset("gibbs:steps=2")), 0.4 * modes[0], atol=1e-4
    )
    x = sample(KEY, two, silence, Sampler.preset("gibbs:steps=40"))
    np.testing.assert_allclose(x, modes[0], atol=1e-3)


@pytest.mark.parametrize(
    ("preset", "forward", "backward"),
    [
        ("dps", 10, 10),
        ("mmps:iterations=3", 10, 30),
        ("daps:solver_steps=4", 40, 0),
        ("gibbs", 9, 0),
    ],
)
def test_passes_are_counted(preset, forward, backward):
    sampler = dataclasses.replace(Sampler.preset(preset), steps=10)
    assert (sampler.evaluations(), sampler.gradients()) == (forward, backward)


def test_passes_are_counted_in_forward_mode_and_in_loops():
    def posterior(prior, observation, x, sigma):
        mean, push = jax.linearize(lambda x: prior(x, sigma), x)
        return jax.lax.fori_loop(0, 5, lambda _, v: push(v), mean)

    sampler = Sampler(posterior=posterior, steps=2, corrections=0)
    assert (sampler.evaluations(), sampler.gradients()) == (2, 10)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("dps:zeat=1", "no setting 'zeat'"),
        ("dps:zeta", "zeta must be like"),
        ("dps:zeta=nan", "zeta must be positive"),
        ("mmps:iterations=0", "iterations must be positive"),
        ("ddnm:eta=2", "eta must be from 0 to 1"),
        ("fast:steps=0", "steps must be at least 1"),
        ("dsp", "no preset 'dsp'.* dps"),
    ],
)
def test_a_wrong_preset_is_named(text, cause):
    with pytest.raises(MsdmError, match=cause):
        Sampler.preset(text)


def test_presets_take_settings():
    assert Sampler.preset("paper: churn=3, constrained=drums") == Sampler(
        churn=3.0, constrained="drums"
    )
    assert Sampler.preset("dps:zeta=0.5,steps=7").posterior == dps.DPS(0.5)
    assert "gibbs" not in presets.catalogue("accompany")
