"""Masks and general measurements, against the closed forms of exact priors."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT, gaussian_denoiser

from msdm_jax import GaussianMixture, MsdmError, Observation, Sampler, sample, trajectory
from msdm_jax.diffusion import kit
from msdm_jax.diffusion.measurement import Measurement
from msdm_jax.diffusion.observation import observe_mask
from msdm_jax.evaluation.calibration import sliced_wasserstein
from msdm_jax.inference.batches import sample_all

pytestmark = pytest.mark.usefixtures("quick_compiles")

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
COVARIANCE = np.array([[1, 0.5, 0], [0.5, 4, -1], [0, -1, 2]], "f") / 100
WHITE = np.eye(3, dtype="f") / 100
PANS = np.array([[1, 0.3, 0.7], [0.2, 1, 0.7]], "f")
TRUTH = np.repeat(np.array([[0.2], [-0.1], [0.3]], "f"), 6000, axis=1)
SOLVED = "steps=60,step=dpmpp_2m_sde,sigma_max=5"


def stereo(x):
    return PANS @ x


def assert_posterior(x, covariance, rows, noise=0.0):
    """Every sample of x is a draw, given those rows of the truth."""
    y_covariance = rows @ covariance @ rows.T + noise**2 * np.eye(len(rows))
    gain = covariance @ rows.T @ np.linalg.inv(y_covariance)
    np.testing.assert_allclose(x.mean(axis=1), gain @ rows @ TRUTH[:, 0], atol=0.008)
    np.testing.assert_allclose(np.cov(x), covariance - gain @ rows @ covariance, atol=0.002)


def one_gaussian(covariance):
    return GaussianMixture(np.ones(1), np.zeros((1, 3, 2), "f"), covariance[None])


@pytest.mark.parametrize(
    ("preset", "covariance"),
    [
        (f"mmps:tolerance=0,{SOLVED}", COVARIANCE),
        (f"pigdm:scale=0.1,{SOLVED}", WHITE),
        ("pnp_dm:solver_steps=12,sigma_max=0.3,sigma_min=0.02,steps=60", WHITE),
        ("exact", COVARIANCE),
    ],
)
def test_a_noisy_posterior_is_its_closed_form(preset, covariance):
    measurement = Measurement(stereo, stereo(TRUTH), TRUTH.shape, noise=0.1)
    if preset == "exact":
        x = jax.jit(one_gaussian(covariance).draw)(KEY, measurement)
    else:
        x = sample(KEY, gaussian_denoiser(covariance), measurement, Sampler.preset(preset))
    assert_posterior(np.asarray(x), covariance, PANS, 0.1)


@pytest.mark.parametrize("preset", [f"mmps:tolerance=0,iterations=4,{SOLVED}", "exact"])
def test_a_masked_posterior_is_its_closed_form(preset):
    rows = np.eye(3)
    known = np.zeros(TRUTH.shape, bool)
    known[0, :3001] = True
    known[2] = True
    gap = Observation.of_mask(np.where(known, TRUTH, np.nan), known)
    if preset == "exact":
        x = jax.jit(one_gaussian(COVARIANCE).draw)(KEY, gap)
    else:
        x = sample(KEY, gaussian_denoiser(COVARIANCE), gap, Sampler.preset(preset))
    np.testing.assert_array_equal(x[known], TRUTH[known])
    assert_posterior(np.asarray(x)[:, :3001], COVARIANCE, rows[[0, 2]])
    assert_posterior(np.asarray(x)[:, 3001:], COVARIANCE, rows[[2]])


def test_an_aware_prior_is_told_of_whole_stems_and_the_rest_of_a_mask_is_imputed():
    apart = COVARIANCE * np.array([[1, 0, 0], [0, 1, 1], [0, 1, 1]], "f")
    known = np.zeros(TRUTH.shape, bool)
    known[0, :3000] = True
    known[2] = True
    sampler = Sampler.preset(f"learned:churn=0,{SOLVED}", "accompany")
    (x,) = sample_all(gaussian_denoiser(apart), [((0, 0, 0), observe_mask(TRUTH, known))], sampler)
    np.testing.assert_array_equal(x[known], TRUTH[known])
    assert_posterior(x[:, 3000:], apart, np.eye(3)[[2]])


def test_the_particle_sampler_nears_exact_draws_as_its_particles_grow():
    prior = GaussianMixture.random(stems=3, components=6, size=2)
    measurement = Measurement(lambda x: x.sum(axis=0), [0.15, -0.1], (3, 2), noise=0.005)
    keys = jax.random.split(KEY, (3, 400))
    exact, again = jax.jit(jax.vmap(jax.vmap(lambda key: prior.draw(key, measurement))))(keys[:2])

    def distance(x):
        return sliced_wasserstein(*(np.reshape(side, (-1, 1, 6)) for side in (x, exact)))

    def drawn(particles):
        sampler = Sampler.preset(f"tds:particles={particles},steps=40,sigma_max=0.5,scale=0.05")
        return jax.vmap(lambda key: sample(key, prior, measurement, sampler))(keys[2])

    one = distance(drawn(1))
    many = distance(drawn(64))
    assert many < one / 3
    assert many < 2 * distance(again)


def test_conjugate_gradients_give_the_pseudoinverse():
    matrix = (RNG.normal(size=(7, 4)) @ RNG.normal(size=(4, 12))).astype("f")  # of rank 4
    x = RNG.normal(size=(3, 4)).astype("f")
    y = RNG.normal(size=7)
    measurement = Measurement(lambda x: matrix @ x.ravel(), y, x.shape)
    error = y - matrix @ x.ravel()
    nearest = x.ravel() + np.linalg.pinv(matrix, 1e-5) @ error
    np.testing.assert_allclose(measurement.project(x).ravel(), nearest, atol=1e-4)
    np.testing.assert_allclose(
        measurement.project(measurement.project(x)).ravel(), nearest, atol=1e-4
    )
    damped = matrix.T @ np.linalg.solve(matrix @ matrix.T + 3 * np.eye(7), error)
    np.testing.assert_allclose(
        measurement.solve(x, measurement.residual(x), 3.0).ravel(), damped, atol=1e-4
    )
    assert measurement.gain(x) == pytest.approx(np.linalg.norm(matrix, 2) ** 2, rel=0.05)


def test_a_complex_measurement_is_projected_on():
    x = RNG.normal(size=(1, 8)).astype("f")
    measurement = Measurement(jnp.fft.rfft, np.fft.rfft(x), x.shape)
    np.testing.assert_allclose(measurement.project(0 * x), x, atol=1e-4)


def test_langevin_steps_draw_what_the_linear_rule_does():
    for linear in (True, False):
        measurement = Measurement(stereo, stereo(TRUTH), TRUTH.shape, noise=0.1, linear=linear)
        x = kit.near(KEY, measurement, jnp.zeros(TRUTH.shape), 0.1, (50, 0.0, None))
        assert_posterior(np.asarray(x), WHITE, PANS, 0.1)


def test_ddnm_plus_leaves_each_level_its_own_noise():
    """With a perfect denoiser, x must stray from the truth by sigma, the measurement's included."""
    y = TRUTH.sum(axis=0) + RNG.normal(0, 0.1, TRUTH.shape[1])
    measurement = Measurement(lambda x: x.sum(axis=0), y, TRUTH.shape, noise=0.1)
    sampler = Sampler.preset("ddnm:steps=8,sigma_max=0.5,sigma_min=0.01")
    strays = trajectory(
        KEY,
        lambda x, sigma: TRUTH + 0 * x,
        measurement,
        sampler,
        lambda p: (p.x - TRUTH).sum(0).std(),
    )
    np.testing.assert_allclose(strays[1:] / np.sqrt(3), sampler.sigmas()[1:-1], rtol=0.05)


CLIPPED = Measurement(lambda x: jnp.clip(x, -0.1, 0.1), np.full((3, 200), 0.1), (3, 200), 0.005)
NOISY = Measurement(stereo, np.zeros((2, 4)), (3, 4), 0.01)


@pytest.mark.parametrize(
    "preset",
    [
        "dps:zeta=0.05",
        "mmps",
        "diffpir",
        "daps:radius=1",
        "pnp_dm",
        "red_diff",
        "mgdm:repeats=3,rate=0.03",
    ],
)
def test_a_method_for_any_operator_declips(preset):
    """The prior's samples lie around 0, and the posterior's above the clipping level."""
    x = sample(KEY, gaussian_denoiser(WHITE), CLIPPED, Sampler.preset(preset))
    assert np.median(x) > 0.08


@pytest.mark.parametrize(
    ("preset", "measurement", "cause"),
    [
        ("paper", NOISY, "the dirac posterior needs an Observation"),
        ("gibbs", NOISY, "Gibbs needs an Observation"),
        ("gibbs", Observation.of_mask(TRUTH, TRUTH > 0), "not a mask"),
        ("fast", NOISY, "needs a measurement without noise"),
        ("projdiff", NOISY, "needs a measurement without noise"),
        *((name, CLIPPED, "needs a linear") for name in ("gaussian", "pigdm", "ddnm", "projdiff")),
    ],
)
def test_a_method_refuses_what_its_mathematics_does_not_cover(preset, measurement, cause):
    with pytest.raises(MsdmError, match=cause):
        sample(KEY, gaussian_denoiser(WHITE), measurement, Sampler.preset(preset))


def test_an_exact_draw_is_not_offered_across_frames():
    delayed = Measurement(lambda x: x + jnp.roll(x, 1, axis=1), np.zeros((3, 8)), (3, 8), 0.1)
    assert np.isnan(jax.jit(one_gaussian(WHITE).draw)(KEY, delayed)).all()
    with pytest.raises(MsdmError, match="ties no frame"):
        one_gaussian(WHITE).draw(KEY, delayed)


def measured(forward, **options):
    return Measurement(
        forward, np.ones(jax.eval_shape(forward, TRUTH[:, :8]).shape), (3, 8), **options
    )


def rounded(x):
    return jnp.round(16 * x.sum(0)) / 16


@pytest.mark.parametrize(
    ("forward", "linear"),
    [
        (lambda x: x.sum(0) + 1, True),
        (lambda x: jnp.where(np.arange(8) < 4, jnp.roll(x, 1), 0), True),
        (lambda x: jax.lax.scan(lambda last, now: (0.9 * last + now,) * 2, 0.0, x[0])[1], True),
        (lambda x: x[0] + rounded(x), False),
        (lambda x: x[0] + jax.lax.stop_gradient(rounded(x) - x[0]), False),
        (lambda x: x % 0.5, False),
        (lambda x: x[0] * x[1], False),
        (lambda x: jax.nn.relu(x - 0.3), False),
    ],
)
def test_linearity_is_read_from_the_program(forward, linear):
    assert measured(forward).linear == linear


@pytest.mark.parametrize(
    ("forward", "cause"),
    [
        (rounded, "no gradient"),
        (lambda x: jnp.sign(x.sum(0)), "no gradient"),
        (lambda x: (32767 * x).astype(jnp.int16) / 32767, "no gradient"),
        (lambda x: x - x % 0.01, "no gradient"),
        (lambda x: jax.pure_callback(np.tanh, x, x), "no gradient"),
        (lambda x: jnp.sqrt(jnp.maximum(x.sum(0), 0)), "gradient is NaN"),
    ],
)
def test_an_operator_that_cannot_be_followed_is_refused(forward, cause):
    with pytest.raises(MsdmError, match=cause):
        measured(forward)
    with pytest.raises(MsdmError, match=cause):
        jax.jit(lambda noise: measured(forward, noise=noise, linear=True))(0.1)


def test_red_diff_follows_a_magnitude_that_has_no_gradient_at_silence():
    def magnitude(x):
        spectrum = jnp.fft.rfft(x.sum(0))
        return jnp.sqrt(spectrum.real**2 + spectrum.imag**2)

    measurement = measured(magnitude)
    x = sample(KEY, gaussian_denoiser(WHITE), measurement, "red_diff")
    np.testing.assert_allclose(magnitude(x), measurement.y, atol=0.1)


def test_a_sample_is_never_nan_in_silence():
    """This gradient is finite for quiet stems, but a draw begins with loud noise."""
    measurement = measured(lambda x: jnp.sqrt(jnp.maximum(0.5 + x, 0)))

    def draw(key):
        return sample(key, lambda x, sigma: x, measurement, "diffpir:steps=2")

    with pytest.raises(MsdmError, match="holds NaN"):
        draw(KEY)
    with pytest.raises((MsdmError, jax.errors.JaxRuntimeError), match="holds NaN"):
        jax.jit(jax.vmap(draw))(KEY[None]).block_until_ready()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Measurement(stereo, np.zeros((2, 5)), (3, 4)), r"y: must be \[2, 4\]"),
        (lambda: Measurement(stereo, np.zeros((2, 4)), (5, 4)), "forward: JAX cannot run it"),
        (lambda: Measurement(stereo, np.zeros((2, 4)), (4,)), "shape: must be"),
        (lambda: Measurement(stereo, np.zeros((2, 4)), (3, 4), -1), "noise: must be"),
        (lambda: Measurement(stereo, np.full((2, 4), np.nan), (3, 4)), "y: holds NaN"),
        (lambda: Observation.of_mask(TRUTH, [True, False]), r"known: must be \[3, 6000\]"),
        (lambda: Observation.of_stems(TRUTH, [True, False]), r"given: must be \[3\]"),
    ],
)
def test_a_wrong_measurement_is_named(make, cause):
    with pytest.raises(MsdmError, match=cause):
        make()


def test_the_example_in_the_docs_runs():
    (code,) = re.findall(
        r"(?s)```python\n(.*?)```", (ROOT / "docs/measurements.md").read_text("utf-8")
    )
    made = {}
    exec(code, made)
    np.testing.assert_array_equal(made["filled"][made["known"]], made["truth"][made["known"]])
    errors = np.std(made["path"].denoised - made["truth"], axis=(1, 2))
    assert errors[-1] < np.sqrt(2) * np.std(made["truth"])  # the error of a blind draw


def test_every_product_of_a_projection_asks_for_full_precision():
    """In a card's default TF32, conjugate gradients would run on rounding errors."""
    matrix = np.random.default_rng(0).normal(size=(6, 4)).astype("f")
    seen = Measurement(lambda x: jnp.dot(matrix, x), np.ones((6, 8)), (4, 8))
    program = jax.jit(seen.project).lower(jnp.zeros((4, 8))).as_text()
    products = [line for line in program.splitlines() if "dot_general" in line]
    assert len(products) >= 3
    assert all("HIGHEST" in line for line in products)
