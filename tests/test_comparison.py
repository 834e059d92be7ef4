"""The exact prior, the measures of a sampler's draws, and the benchmark that uses both."""

import csv
import dataclasses
import re
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.stats
from helpers import FIXTURES, gaussian_denoiser, write_track

import msdm_jax
from msdm_jax import GaussianMixture, MsdmError, Observation, Sampler, compare
from msdm_jax.diffusion.observation import Kind
from msdm_jax.evaluation import calibration
from msdm_jax.evaluation.problems import Problem
from msdm_jax.evaluation.tasks import TASKS, measuring
from msdm_jax.evaluation.tuning import Tuner

pytestmark = pytest.mark.usefixtures("quick_compiles")

PRIOR = GaussianMixture.random(stems=3, components=5, size=2)
RNG = np.random.default_rng(0)
QUICK = dict(count=3, draws=64, trials=3)


def test_the_exact_denoiser_obeys_tweedies_formula():
    def log_density(x):
        parts = [
            weight
            * scipy.stats.multivariate_normal(
                mean.ravel(), np.kron(c, np.eye(2)) + 0.05**2 * np.eye(6)
            ).pdf(x)
            for weight, mean, c in zip(*map(np.float64, dataclasses.astuple(PRIOR)), strict=True)
        ]
        return np.log(sum(parts))

    x = RNG.normal(0, 0.05, 6)
    score = [(log_density(x + step) - log_density(x - step)) / 2e-5 for step in 1e-5 * np.eye(6)]
    wanted = x + 0.05**2 * np.array(score)
    np.testing.assert_allclose(PRIOR(x.reshape(3, 2), 0.05).ravel(), wanted, atol=1e-5)


def test_one_component_is_a_gaussian_for_any_observation():
    one = GaussianMixture(np.ones(1), np.zeros((1, 3, 2)), PRIOR.covariances[:1])
    x, kind = RNG.normal(0, 0.1, (3, 4)), Kind(np.array([False, True, False]), np.array(True))
    wanted = gaussian_denoiser(PRIOR.covariances[0])(x, 0.03, kind)
    np.testing.assert_allclose(one(x, 0.03, kind), wanted, atol=1e-5)


def test_exact_draws_match_rejection_sampling():
    prior = GaussianMixture.random(stems=2, components=3, size=1)
    weights, means, covariances = map(np.float64, dataclasses.astuple(prior))
    counts = RNG.multinomial(1_000_000, weights / weights.sum())
    free = np.concatenate(list(map(RNG.multivariate_normal, means[..., 0], covariances, counts)))
    kept = free[np.abs(free.sum(axis=1) - 0.01) < 3e-4]
    ours = prior.draw(jax.random.key(0), Observation.of_mixture(np.full(4000, 0.01), 2))
    np.testing.assert_allclose(ours.sum(axis=0), 0.01, atol=1e-6)
    assert scipy.stats.ks_2samp(ours[0], kept[:, 0]).pvalue > 0.01


def test_the_measures_match_their_closed_forms():
    truth, draws = RNG.normal(size=(20_000, 1)), RNG.normal(size=(3, 20_000, 1))
    assert calibration.energy_score(draws, truth) == pytest.approx(np.pi**-0.5, rel=0.02)
    for wrong in (0.5 * draws, 2 * draws, draws + 0.5):
        assert calibration.energy_score(wrong, truth) > 1.03 * np.pi**-0.5
    assert calibration.spread_over_error(draws, truth) == pytest.approx(1, rel=0.02)
    points = RNG.normal(size=(500, 2, 1))
    assert calibration.sliced_wasserstein(points + 3, points[::-1]) == pytest.approx(3)


@pytest.mark.parametrize("task", ["separate", "accompany"])
def test_the_exact_score_is_as_good_as_exact_draws_and_a_collapsed_sampler_is_not(task):
    collapsed = Sampler.preset("fast:step=momentum,posterior=projected,sigma_max=0.003", task)
    entries = {"learned": "learned:churn=0,step=dpmpp_2m_sde", "collapsed": collapsed}
    right, wrong = compare(PRIOR, entries, task=task, budget=50, **QUICK)
    assert (right["forward"], right["backward"]) == (50, 0)
    assert right["spread"] == pytest.approx(1, abs=0.25)
    assert right["distance"] < wrong["distance"] / 2
    assert right["score"] < wrong["score"]
    assert right["mixture_error"] < 1e-5
    paired = scipy.stats.ttest_rel(wrong["clips"]["score"], right["clips"]["score"])
    low, high = paired.confidence_interval()
    assert wrong["difference"] == pytest.approx((low + high) / 2)
    assert wrong["difference_interval"] == pytest.approx((high - low) / 2)


@pytest.mark.parametrize("task", sorted(TASKS.keys() - {"separate", "accompany"}))
def test_guidance_beats_the_bare_prior_at_every_other_task(task):
    tried = {doubt: Sampler.preset(f"mmps:tolerance={doubt}") for doubt in ("100", "0.003")}
    bare, guided = compare(PRIOR, tried, task=task, budget=60, count=4, draws=32)
    assert np.isnan(guided["distance"]) == (task in ("bandwidth", "declipping"))
    if task == "continuation":  # This prior's frames are independent, so the past tells nothing.
        assert guided["score"] == pytest.approx(bare["score"], rel=0.01)
    else:
        assert guided["score"] < bare["score"]
    if TASKS[task].presets == "separate":
        assert guided["mixture_error"] < bare["mixture_error"] / 2
        assert guided["si_sdri"] > bare["si_sdri"] + 3


def test_a_plain_function_is_a_prior_and_fast_is_tuned_like_its_rivals():
    scales = np.array([[0.02], [0.2]], "f")
    song = dict(zip("ab", scales * RNG.normal(size=(2, 768)), strict=True))

    def prior(x, sigma):
        return x * scales**2 / (scales**2 + sigma**2)

    tried = {"fast": "fast", "same": "antithetic"}
    fast, same = compare(prior, tried, [song], length=256, trials=3, budget=5, goal="si_sdri")
    assert fast["settings"] == same["settings"].replace("antithetic", "fast")
    tuner = Tuner(prior, "separate", Observation.of_mixture(song["a"], 2), budget=5, trials=3)
    assert len(set(tuner.candidates("fast").values())) == 3
    assert fast["clips"]["score"] == same["clips"]["score"]


def test_a_short_clip_is_padded_as_separate_pads_it(model):
    clip = RNG.normal(0, 0.05, (len(model.denoiser.stems), 100)).astype("f")
    case = Problem.of_model(model._engine, 200).case(0, clip)
    mixture = case.gain * clip.sum(axis=0)
    np.testing.assert_allclose(case.observation.mixture, [*mixture, *mixture[::-1]], atol=1e-6)


def test_tuning_picks_the_best_candidate_and_survives_a_divergent_one():
    options = {str(zeta): Sampler.preset(f"dps:zeta={zeta}") for zeta in (1e4, 0.03, 1e-6)}
    tuned, lost = compare(PRIOR, {"dps": options, "wild": options["10000.0"]}, **QUICK)
    assert (tuned["settings"], tuned["forward"], tuned["backward"]) == ("0.03", 15, 15)
    assert lost["note"] == "diverged"
    assert msdm_jax.plot_comparison([tuned, lost]).axes


def test_a_journal_resumes_but_does_not_outlive_its_prior_or_its_method(tmp_path, monkeypatch):
    def step(key, denoise, now, before, sigma):
        return share * now.denoised

    def run(prior=PRIOR):
        mine = Sampler(step=step, posterior="projected", churn=0, corrections=0)
        return compare(prior, {"a": "ddnm", "mine": mine}, journal=tmp_path, **QUICK)

    share = 1.0
    first = run()
    assert Sampler.preset(first[0]["settings"]).steps == 30
    share = 0.5  # The same function now does something else.
    edited = run()
    assert edited[0] == first[0]
    assert edited[1]["score"] != first[1]["score"]
    monkeypatch.setattr(Problem, "sample", None)
    assert run() == edited
    with pytest.raises(TypeError, match="not callable"):
        run(PRIOR.replace(means=2 * PRIOR.means))


def test_a_benchmark_resumes(tmp_path, monkeypatch):
    model = msdm_jax.Model.of(PRIOR, stems=["a", "b", "c"], sample_rate=1000, chunk=64)
    song = dict(zip("abc", RNG.normal(0, 0.05, (3, 100)), strict=True))
    first = msdm_jax.benchmark(model, [song], {"ddnm": "ddnm"}, journal=tmp_path)
    monkeypatch.setattr(Problem, "sample", None)
    assert msdm_jax.benchmark(model, [song], ["ddnm"], journal=tmp_path) == first


def test_any_operator_is_a_task():
    """Only the first stem is heard, in noise. The prior's exact draws say what is right."""
    quick = dict(task=lambda x: x[0], count=3, draws=32, trials=1, budget=20)
    (row,) = compare(PRIOR, ["ddnm"], **quick)
    assert (row["sampler"], row["mixture_error"] < 1e-4, row["distance"] > 0) == ("ddnm", 1, 1)
    case = Problem(PRIOR, measuring(lambda x: x[0], 0.01)).case(0, np.zeros((3, 4000), "f"))
    assert (case.observation.y.std(), case.observation.noise) == pytest.approx([0.01] * 2, rel=0.05)


def test_a_mapping_of_candidates_gets_no_more_trials_than_a_preset():
    seen = Observation.of_mixture(np.zeros(8), 3)
    options = {str(churn): Sampler(churn=churn) for churn in range(5)}
    with pytest.warns(UserWarning, match="first 2 of 5"):
        assert list(Tuner(PRIOR, "separate", seen, 10, trials=2).candidates(options)) == ["0", "1"]


def test_a_tuned_count_is_whole_and_stays_within_the_budget(tmp_path):
    (tmp_path / "mine.py").write_text(
        "from msdm_jax import Sampler\n"
        "RANGES = {'again': (1, 9)}\n"
        "def sampler(again=1): return Sampler(corrections=again)\n"
    )
    tuner = Tuner(PRIOR, "separate", Observation.of_mixture(np.zeros(8), 3), 20, trials=2)
    tried = tuner.candidates(str(tmp_path / "mine.py")).values()
    assert [(sampler.corrections, sampler.steps) for sampler in tried] == [(1, 10), (3, 5)]


def test_a_table_pairs_its_rows_with_whichever_comes_first():
    scores = {"a_1": [1.0, 2.0, 4.0], "b&c": [0.5, 1.0, 2.5]}
    rows = [
        dict(sampler=name, score=np.mean(own), score_interval=0.25, distance=np.nan)
        | dict(difference=99.0, goal="score", clips={"score": own})
        for name, own in scores.items()
    ]
    low, high = scipy.stats.ttest_rel(scores["b&c"], scores["a_1"]).confidence_interval()
    reach = f"{(high - low) / 2:.3f}"
    assert (
        msdm_jax.table(rows).splitlines()[-1].replace(" ", "")
        == f"|b&c|1.333±0.250|-1.000±{reach}|1to2|yes|"
    )
    latex = msdm_jax.table(rows, "latex")
    assert all(
        part in latex for part in (r"\toprule", r"a\_1", r"b\&c", rf"$-$1.000 $\pm$ {reach}")
    )
    lines = list(csv.DictReader(msdm_jax.table(rows[::-1], "csv").splitlines()))
    assert [float(line["difference"]) for line in lines] == [0, 1]
    with pytest.raises(MsdmError, match="markdown, latex or csv"):
        msdm_jax.table(rows, "html")


def test_names_stay_in_their_cells_of_a_table():
    names = ["a|b", "c\r\nd", "<img src=x>", "e\\|f", "![g](h)", "&lt;", "R&B < 2_3"]
    lines = msdm_jax.table([{"x|y": name} for name in names]).splitlines()
    assert [line[1:-1].strip() for line in lines[:1] + lines[2:]] == [
        *(r"x\|y", r"a\|b", "c d", "&lt;img src=x>", r"e\\\|f", r"![g\](h)", "&amp;lt;"),
        "R&B < 2_3",
    ]
    assert "| 1.00 [16.48] |" in msdm_jax.table([{"all": "1.00 [16.48]"}])


@pytest.mark.slow
def test_the_command_compares_every_method_that_a_model_can_run(msdm):
    model = msdm_jax.load(FIXTURES / "format1/run")
    for seed in range(3):
        write_track(Path(f"in/{seed}"), model.stems, seed, 0.05, model.sample_rate)
    flags = "--mode=benchmark", "--suite=methods", f"--checkpoint={FIXTURES / 'format1/run'}"
    printed = msdm(*flags, "--input=in", "--count=3", "--trials=1", "--budget=6", "--draws=2")
    with open("output/benchmark.csv") as file:
        rows = {row["sampler"]: row for row in csv.DictReader(file)}
    assert {"paper", "dps", "pigdm", "mmps", "daps", "red_diff", "projdiff"} <= set(rows)
    assert re.search("Left out gibbs: .* needs an observation-aware", printed)
    assert "Left out tds: budget: 6 is too few" in printed
    assert all(int(row["forward"]) + int(row["backward"]) == 6 for row in rows.values())
    assert len(Path("output/clips.csv").read_text().splitlines()) == 1 + 2 * len(rows)
    assert float(rows["ddnm"]["mixture_error"]) < 1e-5 < float(rows["dps"]["mixture_error"])
    assert "diffpir:steps=6" in printed
    assert Path("output/benchmark.png").read_bytes().startswith(b"\x89PNG")
    few = "--input=in", "--count=3", "--trials=1", "--budget=6", "--draws=2"
    assert "| dps:zeta=1e+0 " in msdm(*flags, *few, "--preset=ddnm+dps:zeta=1e+0")
    msdm(*flags, *few, "--task=declipping", "--preset=ddnm", fails="DDNM needs a linear")
    msdm(*flags, fails="needs one --input")
    msdm("--mode=benchmark", "--budget=9", fails="--budget: has no meaning with --suite=speed")
    separate = "--mode=separate", flags[2], f"--input=in/0/{model.stems[0]}.wav"
    msdm(*separate, "--preset=gibbs", fails="needs an observation-aware checkpoint")


@pytest.mark.parametrize(
    "bad",
    [
        {"budget": 1},
        {"draws": 1},
        {"task": "generate"},
        {"goal": "joy"},
        {"count": 1},
        {"noise": 1},
    ],
)
def test_impossible_comparisons_are_named(bad):
    with pytest.raises(MsdmError, match=next(iter(bad))):
        compare(PRIOR, {"a": "ddnm"}, **bad)


@pytest.mark.parametrize("goal", ["score", "si_sdri"])
def test_tuning_measures_its_goal_as_scoring_does(goal):
    problem = Problem(PRIOR, draws=8)
    cases = [problem.case(0, problem.exact_clips(1)[0])]
    (whole,) = problem.results(cases, None)
    (quick,) = problem.results(cases, None, only=goal)
    assert quick[goal] == whole[goal]
    assert np.isnan(quick["distance"])
    assert not np.isnan(whole["distance"])
