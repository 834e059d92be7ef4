"""Several draws of a separation, against the closed form of a Gaussian's posterior."""

import re
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from helpers import gaussian_denoiser, read_stems, write

from msdm_jax import GaussianMixture, Model, MsdmError, Observation, Sampler, bundled, sample
from msdm_jax.cli import common
from msdm_jax.datasets.folders import open_stems
from msdm_jax.inference import loading
from msdm_jax.inference.draws import coverage, fair_coverage, fair_preset

STEMS = ["bass", "drums", "guitar"]
RATE = 8000
CHUNK = 1024
COVARIANCE = 0.05**2 * np.array([[2.0, 0.3, 0.0], [0.3, 1.0, -0.2], [0.0, -0.2, 0.5]], "f")
QUICK = "paper:steps=5,sigma_min=0.01,churn=1"

pytestmark = pytest.mark.usefixtures("quick_compiles")


@pytest.fixture(scope="module")
def gaussian():
    return Model.of(gaussian_denoiser(COVARIANCE), STEMS, RATE, CHUNK)


@pytest.fixture
def separate(msdm, gaussian, monkeypatch):
    """Runs the command on the Gaussian prior."""
    monkeypatch.setattr(common, "choose_checkpoints", lambda _: [])
    monkeypatch.setattr(loading, "load_engine", lambda *_: gaussian._engine)
    return lambda *flags, **expected: msdm("--mode=separate", *flags, **expected)


def true_stems(*shape):
    """[stem, *shape], from the prior."""
    stems = np.random.default_rng(0).multivariate_normal(np.zeros(3), COVARIANCE, shape)
    return np.moveaxis(stems, -1, 0).astype("f")


def stacked(stems):
    """[draw, stem, ...]"""
    return np.stack([stems[name] for name in STEMS], axis=1)


def assert_posterior(draws, truth, observed):
    """Compares [draw, stem, time] with the Gaussian's posterior, given `observed @ truth`."""
    gain = COVARIANCE @ observed.T @ np.linalg.inv(observed @ COVARIANCE @ observed.T)
    mean = gain @ observed @ truth
    variances = np.diag(COVARIANCE - gain @ observed @ COVARIANCE)
    for row in np.flatnonzero(variances > 1e-6):
        deviation = np.sqrt(variances[row])
        spread = np.sqrt(draws[:, row].var(axis=0, ddof=1).mean())
        assert spread == pytest.approx(deviation, rel=0.1)
        # The mean of exact draws is off by deviation / sqrt(draws). Any bias adds to that.
        error = np.sqrt(np.mean((draws[:, row].mean(axis=0) - mean[row]) ** 2))
        assert error < 1.2 * deviation / np.sqrt(len(draws))
        assert coverage(draws[:, row], truth[row]) == pytest.approx(0.9, abs=0.04)


def test_the_draws_have_the_posteriors_mean_and_spread_over_several_windows(gaussian):
    truth = true_stems(2500)
    draws = stacked(gaussian.separate(truth.sum(axis=0), RATE, draws=8))
    assert draws.shape == (8, 3, 2500)
    assert np.abs(draws.sum(axis=1) - truth.sum(axis=0)).max() < 1e-6
    assert_posterior(draws, truth, observed=np.ones((1, 3)))


def test_a_known_stem_is_in_every_draw_and_narrows_the_rest(gaussian):
    truth = true_stems(2, CHUNK)
    draws = stacked(gaussian.separate(truth.sum(axis=0), RATE, draws=8, known={"bass": truth[0]}))
    assert draws.shape == (8, 3, 2, CHUNK)
    assert (draws[:, 0] == truth[0]).all()
    observed = np.array([[1.0, 1, 1], [1, 0, 0]])
    assert_posterior(draws.reshape(8, 3, -1), truth.reshape(3, -1), observed)


def test_an_observation_aware_prior_gives_fair_draws_too():
    prior = GaussianMixture(np.ones(1, "f"), np.zeros((1, 3, 1), "f"), COVARIANCE[None])
    preset = fair_preset(SimpleNamespace(denoiser=SimpleNamespace(aware=True)))
    truth = true_stems(CHUNK)
    observation = Observation.of_mixture(truth.sum(axis=0), 3)
    sampler = Sampler.preset(preset)
    keys = jax.random.split(jax.random.key(0), 8)
    draws = jax.jit(jax.vmap(lambda key: sample(key, prior, observation, sampler)))(keys)
    assert_posterior(np.asarray(draws), truth, observed=np.ones((1, 3)))


def test_the_first_draw_is_the_plain_separation_and_more_draws_change_none(gaussian):
    mixture = true_stems(1500).sum(axis=0)
    plain = gaussian.separate(mixture, RATE, 3, sampler=QUICK)
    one, two, three = (
        stacked(gaussian.separate(mixture, RATE, 3, sampler=QUICK, draws=count))
        for count in (1, 2, 3)
    )
    np.testing.assert_array_equal(one, [list(plain.values())])
    np.testing.assert_array_equal(two[:1], one)
    np.testing.assert_array_equal(three[:2], two)


@pytest.mark.parametrize("count", [2, 4, 8, 64])
def test_the_fair_coverage_is_that_of_simulated_exact_draws(count):
    samples = np.random.default_rng(0).normal(size=(count + 1, 50_000))
    assert coverage(samples[1:], samples[0]) == pytest.approx(fair_coverage(count), abs=0.01)


def test_the_command_writes_each_draw_and_their_mean(separate, gaussian):
    truth = true_stems(2, 1500)
    mixture = truth.sum(axis=0)
    write(Path("song.wav"), mixture, RATE, subtype="FLOAT")
    write(Path("mine/bass.wav"), truth[0], RATE, subtype="FLOAT")
    separate("--input=song.wav", "--draws=3", "--known=mine")
    expected = stacked(gaussian.separate(mixture, RATE, draws=3, known={"bass": truth[0]}))
    written = [read_stems(Path(f"output/song/draws/{number}"), STEMS) for number in range(3)]
    np.testing.assert_allclose(written, expected, atol=1e-6)
    mean = read_stems(Path("output/song"), STEMS)
    np.testing.assert_allclose(mean, expected.mean(axis=0), atol=1e-6)
    np.testing.assert_array_equal(mean[0], truth[0])

    separate("--input=song.wav", f"--preset={QUICK}")
    assert not Path("output/song/draws").exists()
    assert len(list(Path("output/song (earlier)").rglob("*.wav"))) == 12


def test_many_loud_draws_share_one_gain_and_need_few_open_files(separate, gaussian):
    resource = pytest.importorskip("resource")
    mixture = true_stems(200).sum(axis=0)
    mixture *= 1.9 / np.abs(mixture).max()
    write(Path("song.wav"), mixture, RATE, subtype="FLOAT")
    expected = stacked(gaussian.separate(mixture, RATE, sampler=QUICK, draws=90))
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, limits[1]))
    try:
        separate("--input=song.wav", "--draws=90", f"--preset={QUICK}", "--format=wav24")
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    folders = [Path("output/song"), *sorted(Path("output/song/draws").iterdir())]
    written = np.stack([read_stems(folder, STEMS)[:, 0] for folder in folders])
    expected *= 0.9999 / np.abs(expected).max()
    np.testing.assert_allclose(written, [expected.mean(axis=0), *expected], atol=1e-5)


@pytest.mark.parametrize("flag", ["--shifts=2", "--preset=paper:samples=2"])
def test_the_command_refuses_to_call_an_average_a_draw(separate, flag):
    separate("--draws=2", flag, fails="an average is not a draw")
    assert not Path("output").exists()


def test_a_setting_chooses_the_configs_sampler_and_its_mean_is_refused(msdm):
    msdm(
        "--mode=separate", "--draws=2", "--config.separate.sigma_max=3", fails="the posterior mean"
    )


def test_the_example_gets_its_coverage_and_a_page_with_its_true_stems(separate, monkeypatch):
    truth = true_stems(CHUNK)
    example = ("example", dict(zip(STEMS, truth, strict=True)), RATE)
    monkeypatch.setattr(bundled, "example_for", lambda _: example)
    printed = separate("--draws=8", "--page")
    shares = re.search(r"bass (\d+)%, drums (\d+)%, guitar (\d+)%.* it is (\d+)%", printed)
    assert list(map(int, shares.groups())) == pytest.approx([90] * 4, abs=4)
    np.testing.assert_array_equal(read_stems(Path("output/example/true-stems"), STEMS)[:, 0], truth)
    html = Path("output/example/index.html").read_text()
    assert html.count("<figcaption>Spread") == html.count("<figcaption>Truth") == 3


def test_python_refuses_to_call_an_average_a_draw(gaussian):
    with pytest.raises(MsdmError, match="an average is not a draw"):
        gaussian.separate(np.ones(10), RATE, draws=2, shifts=2)


def test_a_result_with_draws_is_one_song_to_the_other_modes(msdm, separate, capfd):
    truth = true_stems(RATE)
    for name, stem in zip(STEMS, truth, strict=True):
        write(Path(f"true/song/{name}.wav"), stem, RATE, subtype="FLOAT")
    write(Path("music/song.wav"), truth.sum(axis=0), RATE, subtype="FLOAT")
    for _ in range(2):
        separate("--input=music", "--output=music", "--draws=2", f"--preset={QUICK}")
    assert len(list(Path("music").rglob("*.wav"))) == 1 + 3 * 3
    assert open_stems(Path("music/song"), STEMS).keys() == set(STEMS)
    assert not capfd.readouterr().out

    rate = f"--config.data.sample_rate={RATE}"
    assert "one track" in msdm("--mode=evaluate", "--input=music", "--estimates=music", rate)
    msdm("--mode=evaluate", "--input=true", "--estimates=music", rate, "--page")
    page = Path("output/tracks/song")
    np.testing.assert_array_equal(read_stems(page, STEMS), read_stems(Path("music/song"), STEMS))
    np.testing.assert_array_equal(read_stems(page / "true-stems", STEMS)[:, 0], truth)
    assert (page / "index.html").read_text().count("<figcaption>Truth") == 3
