"""The sampling loop against a plain NumPy transcription of the method, and against closed forms."""

import dataclasses
import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import struct
from helpers import ROOT, STEMS, gaussian_denoiser

from msdm_jax import GaussianMixture, MsdmError, Sampler, sample, trajectory
from msdm_jax.devices import parallel
from msdm_jax.diffusion.observation import Observation, observe
from msdm_jax.diffusion.sampler import preset
from msdm_jax.diffusion.steps import STEPS
from msdm_jax.evaluation.sisdr import si_sdr
from msdm_jax.inference.batches import DivergenceError, batch_size, sample_all

pytestmark = pytest.mark.usefixtures("quick_compiles")

SCALES = np.array([0.1, 0.2, 0.05, 0.15])
COVARIANCE = (np.outer(SCALES, SCALES) * (0.6 * np.eye(4) + 0.4)).astype("f")
NONE = [False] * 4


def joint(x, sigma, xp=jnp):
    """Not a real denoiser, but nonlinear, and each stem depends on another."""
    return 0.3 * xp.tanh((x + 0.5 * xp.roll(x, 1, axis=0)) / (0.5 + sigma))


def independent(x, sigma, xp=jnp):
    return 0.3 * xp.tanh(x * (1 + xp.arange(len(x))[:, None]) / (2 + sigma))


def algorithm_1(key, denoise, s, mixture, stems, given, c):
    """The authors' sampler, on the same keys as ours: x at each level's last pass, and the end."""

    def normal(key):
        return np.asarray(jax.random.normal(key, stems.shape), float)

    top, bottom = s.sigma_max ** (1 / s.rho), s.sigma_min ** (1 / s.rho)
    sigmas = [(top + i / (s.steps - 1) * (bottom - top)) ** s.rho for i in range(s.steps)] + [0]
    key, start = jax.random.split(key)
    x, path = sigmas[0] * normal(start), []
    dirac = mixture is not None and s.posterior == "dirac"
    for sigma, sigma_next in zip(sigmas, sigmas[1:], strict=False):  # noqa: RUF007
        key, given_key, passes = jax.random.split(key, 3)
        noisy = stems + sigma * normal(given_key)
        for r in range(s.corrections + 1):
            back, churn, _ = jax.random.split(jax.random.fold_in(passes, r), 3)
            if r:
                x = x + np.sqrt(sigma**2 - sigma_next**2) * normal(back)
            x[given] = noisy[given]
            sigma_hat = sigma * (1 + min(s.churn / s.steps, np.sqrt(2) - 1))
            x = x + np.sqrt(sigma_hat**2 - sigma**2) * normal(churn)
            if dirac:
                x[c] = mixture - np.delete(x, c, axis=0).sum(axis=0)
            asked = x.copy()
            d = (x - denoise(x, sigma_hat, np)) / sigma_hat
            if dirac:
                d = d - d[c]
            elif mixture is not None:
                d = d - sigma_hat / (2 * (s.gamma * sigma_hat) ** 2) * (mixture - x.sum(axis=0))
            x = x + (sigma_next - sigma_hat) * d
        path.append(asked)
    result = np.where(given[:, None], stems, x)
    if dirac:
        result[c] = mixture - np.delete(result, c, axis=0).sum(axis=0)
    return np.array(path), result


@pytest.mark.parametrize(
    ("prior", "sampler", "given", "summed"),
    [
        (joint, Sampler(churn=2.0), "0000", True),
        (joint, Sampler(churn=0.0, corrections=0, constrained="guitar"), "0000", True),
        (joint, Sampler(churn=2.0, constrained="drums"), "00", True),
        (joint, Sampler(churn=2.0), "1000", True),
        (joint, Sampler(posterior="gaussian", churn=3.0, gamma=1.5), "0000", True),
        (independent, Sampler(churn=4.0, constrained="piano", corrections=2), "0000", True),
        (independent, Sampler(posterior="gaussian", churn=4.0, gamma=1.25), "0000", True),
        (joint, preset("paper", "generate"), "0000", False),
        (joint, preset("paper", "accompany"), "0101", False),
        (joint, dataclasses.replace(preset("paper", "accompany"), corrections=1), "1110", False),
    ],
)
def test_every_task_matches_the_method_step_for_step(prior, sampler, given, summed):
    sampler, given = dataclasses.replace(sampler, steps=30), np.array([g == "1" for g in given])
    truth = np.random.default_rng(0).normal(0, 0.1, (len(given), 16)).astype("f")
    key = jax.random.key(1)
    observation = observe(truth, given, truth.sum(0) if summed else None)
    c = STEMS.index(sampler.constrained) if sampler.constrained else list(given).index(False)
    mixture, first = truth.sum(0) if summed else None, jax.random.fold_in(key, 0)
    points, result = algorithm_1(first, prior, sampler, mixture, truth, given, c)

    path = trajectory(key, prior, observation, sampler)
    free = np.arange(len(given)) != (c if summed and sampler.posterior == "dirac" else -1)
    np.testing.assert_allclose(path.x[:, free], points[:, free], atol=1e-4)
    np.testing.assert_allclose(path.denoised[-1], result, atol=1e-4)
    np.testing.assert_array_equal(path.denoised[-1][given], truth[given])


def test_a_sample_is_the_end_of_its_trajectory():
    sampler, truth = Sampler(steps=30, churn=2.0), np.full((4, 16), 0.1, "f")
    key, observation = jax.random.key(1), Observation.of_mixture(truth.sum(0), 4)
    result = jax.jit(sample, static_argnums=1)(key, joint, observation, sampler)
    first = jax.random.fold_in(key, 0)
    expected = algorithm_1(first, joint, sampler, truth.sum(0), truth, np.array(NONE), 0)[-1]
    np.testing.assert_allclose(result, expected, atol=1e-4)
    sigmas, sums = trajectory(
        key, joint, observation, sampler, lambda point: (point.sigma, point.denoised.sum())
    )
    np.testing.assert_allclose(sigmas, sampler.sigmas()[:-1] * (1 + 2 / 30), rtol=1e-6)
    np.testing.assert_allclose(sums, np.full(30, truth.sum()), rtol=1e-4)


def test_corrections_keep_the_point_of_the_level_before():
    def record(key, denoise, now, before, sigma):
        return jnp.full_like(now.x, 1000 * jnp.minimum(before.sigma, 0.009))

    sampler = Sampler(step=record, posterior="prior", steps=4, churn=0, sigma_max=1e-3)
    nothing = Observation.of_stems(np.zeros((1, 1)), [False])
    path = trajectory(
        jax.random.key(0), joint, nothing, dataclasses.replace(sampler, corrections=2)
    )
    np.testing.assert_allclose(path.x[:3, 0, 0], [9, *1000 * sampler.sigmas()[:2]], atol=0.004)


@pytest.mark.parametrize("temperature", [0.5, 1.2])
def test_with_no_fresh_noise_temperature_scales_a_gaussians_deviation(temperature):
    sampler = Sampler.preset(f"sde:step=heun,temperature={temperature}", "generate")
    nothing = Observation.of_stems(np.zeros((4, 8192)), NONE)
    stems = sample(jax.random.key(0), gaussian_denoiser(COVARIANCE), nothing, sampler)
    np.testing.assert_allclose(stems.std(axis=1), temperature * SCALES, rtol=0.05)


draw = functools.partial(sample_all, gaussian_denoiser(COVARIANCE))


def request(given=NONE, summed=True, seed=0, length=8192):
    """The same observation at every sample, so that samples are draws from one posterior."""
    truth = np.repeat(np.array([[0.1], [-0.2], [0.05], [0.3]], "f"), length, axis=1)
    return (seed, 0, 0), observe(truth, given, truth.sum(0) if summed else None)


def test_the_papers_generation_has_the_priors_variance():
    (x,) = draw([request(summed=False)], preset("paper", "generate"))
    np.testing.assert_allclose(x.std(axis=1), SCALES, rtol=0.1)  # Euler falls a little short.


@pytest.mark.parametrize("step", sorted(STEPS.keys() - {"renoise", "momentum", "antithetic"}))
def test_each_solver_converges_to_the_prior(step):
    steps = 400 if step in ("euler", "ancestral") else 50
    sampler = dataclasses.replace(preset("fast", "generate"), step=step, steps=steps)
    (x,) = draw([request(summed=False)], sampler)
    whitened = np.linalg.solve(np.linalg.cholesky(COVARIANCE), x)
    np.testing.assert_allclose(np.cov(whitened), np.eye(4), atol=0.08)


@pytest.mark.parametrize(
    ("gamma", "churn", "holds"),
    [
        (0.25, 20, False),
        (0.5, 20, True),
        (0.5, 40, False),
        (0.5, 60, False),
        (0.75, 40, True),
        (0.75, 60, True),
    ],
)
def test_the_gaussian_separator_diverges_where_the_papers_table_does(gamma, churn, holds):
    sampler, asked = Sampler(posterior="gaussian", gamma=gamma, churn=churn), request(length=512)
    if holds:
        assert np.abs(draw([asked], sampler)[0].sum(0) - asked[1].mixture).mean() < 0.02
    else:
        with pytest.raises(DivergenceError, match=r"diverged.*raise gamma"):
            draw([asked], sampler)


@pytest.mark.parametrize("summed", [False, True])
@pytest.mark.parametrize("subset", range(15))
def test_the_learned_posterior_is_exact_for_every_observation(subset, summed):
    given = [bool(subset >> bit & 1) for bit in range(4)]
    asked = request(given, summed)
    rows = np.vstack([np.eye(4)[given], np.ones((int(summed), 4))])
    gain = COVARIANCE @ rows.T @ np.linalg.inv(rows @ COVARIANCE @ rows.T)
    mean, covariance = gain @ rows @ asked[1].stems[:, 0], COVARIANCE - gain @ rows @ COVARIANCE

    one_step = preset("fast", "separate", aware=True)
    np.testing.assert_allclose(draw([asked], one_step)[0][:, 0], mean, atol=1e-5)
    (x,) = draw([asked], dataclasses.replace(one_step, steps=100, sigma_max=20.0))
    np.testing.assert_allclose(x.mean(axis=1), mean, atol=0.008)
    np.testing.assert_allclose(x.var(axis=1), np.diag(covariance), rtol=0.07, atol=1e-8)


def test_averaging_samples_nears_the_posterior_mean():
    sampler = dataclasses.replace(preset("fast", "separate", aware=True), steps=20)
    one, nine = (draw([request()], dataclasses.replace(sampler, samples=n))[0] for n in (1, 9))
    np.testing.assert_allclose(one.std(axis=1) / nine.std(axis=1), 3, rtol=0.1)


def test_a_sample_depends_on_its_seed_and_not_on_its_batch():
    sampler = Sampler(steps=50, churn=2.0)
    requests = [request(seed=seed, length=64) for seed in range(3)]
    alone = draw(requests, sampler)
    np.testing.assert_allclose(draw(requests[::-1], sampler, batch=3)[::-1], alone, atol=1e-6)
    assert np.abs(alone[0] - alone[1]).max() > 0.01


def test_the_batch_follows_the_devices_memory_and_the_chunks_size(monkeypatch):
    def size(memory, length=4096, asked=0):
        monkeypatch.setattr(parallel, "memory", lambda: memory)
        monkeypatch.setattr("msdm_jax.inference.batches._FITTING", {})
        return batch_size(joint, (4, length), Sampler(), asked)

    chunk = 4 * 4096 * 4  # bytes
    assert [size(0, length) for length in (64, 8192, 16_384, 262_144)] == [4, 4, 2, 1]  # a CPU
    assert [size(0, asked=3), size(chunk), size(1 << 40, asked=3)] == [3, 1, 3]
    assert 1000 / 100 < size(1000 * chunk) < 1000 / 8  # A draw holds several copies of its stems.
    assert size(4000 * chunk) == 4 * size(1000 * chunk)
    assert size(1 << 40, 262_144) == 32
    monkeypatch.setattr(parallel, "memory", lambda: chunk)  # as when that batch is under way
    assert batch_size(joint, (4, 262_144), Sampler()) == 32


def test_only_the_last_estimates_are_copied_to_the_host(monkeypatch):
    gather = parallel.gather
    copies = []
    done = []
    monkeypatch.setattr(parallel, "gather", lambda *given: copies.append(None) or gather(*given))
    draw([request(length=64)], Sampler(steps=50, churn=2.0), done.append)
    assert (len(copies), len(done), sum(done)) == (1, 10, pytest.approx(1))


def test_devices_that_jax_cannot_start_get_one_line(monkeypatch):
    def fail():
        raise RuntimeError("Unable to initialize backend 'cuda': the driver is too old\nand more")

    monkeypatch.setattr(jax, "local_devices", fail)
    with pytest.raises(MsdmError, match=r"too old\); install .* JAX_PLATFORMS=cpu$"):
        draw([request()], Sampler())


@pytest.mark.parametrize(
    ("task", "seen"),
    [
        ("separate", Observation.of_mixture(np.ones(8), 2)),
        ("accompany", Observation.of_stems(np.ones((2, 8)), [True, False])),
    ],
)
def test_a_presets_name_is_taken_for_the_task_that_is_observed(task, seen):
    key = jax.random.key(0)
    wanted = trajectory(key, joint, seen, Sampler.preset("fast", task)).denoised[-1]
    named = jax.jit(lambda key: sample(key, joint, seen, "fast"))(key)
    np.testing.assert_allclose(named, wanted, atol=1e-5)
    assert jax.eval_shape(lambda: trajectory(key, joint, seen, "dps:steps=3")).x.shape == (3, 2, 8)
    with pytest.raises(MsdmError, match=r"pass Sampler\.preset"):
        jax.jit(lambda seen: sample(key, joint, seen, "fast"))(seen)


def test_context_is_continued():
    """Under a prior of constant signals, the known start decides all the rest."""

    def constant(x, sigma):
        return jnp.broadcast_to(
            x.mean(axis=1, keepdims=True) / (1 + sigma**2 / x.shape[1]), x.shape
        )

    stems = np.pad(np.full((1, 512), 0.5, "f"), ((0, 0), (0, 512)))
    sampler = dataclasses.replace(preset("fast", "generate"), step="renoise")
    observation = Observation.of_stems(stems, [False])._replace(context=512)
    (x,) = sample_all(constant, [((0, 0, 0), observation)], sampler)
    np.testing.assert_allclose(x, 0.5, atol=0.01)


def test_a_last_batch_of_one_chunk_does_not_compile_again():
    traces = []

    def prior(x, sigma):
        traces.append(None)
        return independent(x, sigma)

    sampler = Sampler(steps=50)
    requests = [request(seed=seed, length=72) for seed in range(3)]
    together = sample_all(prior, requests, sampler)
    np.testing.assert_allclose(sample_all(prior, requests[:1], sampler)[0], together[0], atol=1e-6)
    assert len(traces) == 1


def test_sweeps_do_not_compile_again():
    traces = []

    def prior(x, sigma):
        traces.append(None)
        return independent(x, sigma)

    for churn, gamma, corrections, steps in [
        (0.0, 1.0, 0, 50),
        (5.0, 2.0, 1, 55),
        (1.0, 1.5, 2, 60),
    ]:
        sampler = Sampler(
            posterior="gaussian", churn=churn, gamma=gamma, corrections=corrections, steps=steps
        )
        sample_all(prior, [request(length=64)], sampler)
    assert len(traces) == 1
    for stem, churn in zip(STEMS, (0.0, 1.0, 2.0, 3.0), strict=True):
        sample_all(prior, [request(length=64)], Sampler(steps=50, churn=churn, constrained=stem))
    assert len(traces) == 2


def test_a_posteriors_numbers_are_traced_and_its_choices_are_not():
    traces = []

    @struct.dataclass
    class Scaled:
        weights: jax.Array
        size: float
        repeats: int = 2
        negate: bool = False

        def __call__(self, prior, observation, x, sigma):
            traces.append(None)
            total = sum(self.size * self.weights for _ in range(self.repeats))
            return 0 * x + (-total if self.negate else total)

    run, seen = jax.jit(sample, static_argnums=1), Observation.of_mixture(np.ones(2), 1)
    for size in (1.0, 2.0, 3.0):
        sampler = Sampler(posterior=Scaled(size * jnp.arange(2.0), size), steps=2)
        np.testing.assert_allclose(run(jax.random.key(0), joint, seen, sampler), [[0, 2 * size**2]])
    assert len(traces) == 1


@pytest.mark.parametrize(
    ("sampler", "count"),
    [(Sampler(), 300), (Sampler(step="heun", steps=8, corrections=0, samples=2), 30)],
)
def test_evaluations_are_counted(sampler, count):
    assert sampler.evaluations() == count


def test_the_antithetic_step_reverses_one_noise_and_overshoots():
    mixture = np.linspace(-1, 1, 8, dtype=np.float32)
    seen, sampler = Observation.of_mixture(mixture, 4), Sampler.preset("fast:steps=4")
    gains = np.float32([[0.1], [0.2], [0.3], [0.9]])
    path = trajectory(jax.random.key(0), lambda x, _: gains * x, seen, sampler)
    first, second, third, _ = np.asarray(path.denoised)
    means = [mixture / 4 + 0 * first, first, 1.5 * second - first / 2, 1.5 * third - second / 2]
    noises = (path.x - np.array(means)) / path.sigma[:, None, None]
    np.testing.assert_allclose(noises[1:], -noises[:-1], atol=1e-3)
    assert 0.5 < noises[0].std() < 1.5


def test_the_fast_preset_separates_as_well_as_the_papers_sampler():
    prior, nothing = GaussianMixture.random(), Observation.of_stems(np.zeros((4, 512)), NONE)
    truth = np.asarray(prior.draw(jax.random.key(0), nothing))
    asked, fast = [((0, 0, 0), observe(0 * truth, NONE, truth.sum(0)))], Sampler.preset("fast")
    ours, papers = (si_sdr(sample_all(prior, asked, s)[0], truth).mean() for s in (fast, Sampler()))
    assert fast.evaluations() <= 30
    assert ours >= papers


@pytest.mark.parametrize(
    "bad",
    [
        {"steps": 0},
        {"steps": 10**9},
        {"steps": 2.5},
        {"samples": 10**9},
        {"corrections": 10**9},
        {"step": "eular"},
        {"sigma_min": 2.0},
        {"gamma": np.nan},
        {"temperature": -1.0},
    ],
)
def test_impossible_settings_are_named(bad):
    with pytest.raises(MsdmError, match=next(iter(bad))):
        Sampler(**bad)


def test_the_docs_quote_the_code_of_algorithm_1():
    page = (ROOT / "docs/paper.md").read_text("utf-8")
    quotes = re.findall(r"\| `([^`]+)`[^|]*\| `(\w+\.py)` \|", page)
    assert len(quotes) == 12
    for code, name in quotes:
        assert code in (ROOT / "msdm_jax/diffusion" / name).read_text()
