"""Which clips samplers are compared on, how they are tuned, and what a ranking may claim."""

import csv
import itertools
import math
import shutil
import subprocess
from collections import Counter
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.stats
from helpers import FIXTURES, write_track
from markdown_it import MarkdownIt

import msdm_jax
from benchmarks import false_leads
from msdm_jax import GaussianMixture, Observation, Sampler, compare
from msdm_jax.evaluation.problems import MEASURES, Problem
from msdm_jax.evaluation.tasks import _low_passed

pytestmark = pytest.mark.usefixtures("quick_compiles")

PRIOR = GaussianMixture.random(stems=2, components=2, size=2)
AWKWARD = [
    *("[a] b", "*c*", "**d", "_e_ f_g", "`h`", "~~i~~", "$j$", "[k](l)", "[^m]", "n|o", "p\\"),
    *("<b>", "&amp;", "#1 50% {x} ^", '"q" --r', "s\n\nt", "ΠGDM é ą 中 🎵"),
]


def shrink(x, sigma):
    return x / (1 + sigma**2)


def noise_songs(*clip_counts):
    """Each song's stems are noise about an offset, which is the song's index."""
    rng = np.random.default_rng(0)
    return [
        dict(zip("ab", rng.normal(index, 0.1, (2, 64 * count)), strict=True))
        for index, count in enumerate(clip_counts)
    ]


@pytest.fixture
def script(monkeypatch):
    """Replaces sampling by `script.score(sampler, case)`, where NaN diverges. It logs each run."""

    def results(problem, cases, sampler, label="", only=""):
        results.runs += [(sampler, case) for case in cases]
        scores = [results.score(sampler, case) for case in cases]
        return [dict.fromkeys(MEASURES, x) | {"diverged": math.isnan(x)} for x in scores]

    results.runs = []
    results.score = lambda sampler, case: 1.0
    monkeypatch.setattr(Problem, "results", results)
    return results


def rows_of(scores, songs=None, goal="score"):
    rows = []
    for name, values in scores.items():
        clips = {goal: list(values)} | ({"song": list(songs)} if songs is not None else {})
        rows.append({"sampler": name, goal: np.mean(values), "goal": goal, "clips": clips})
    return rows


def ranked(rows):
    return list(csv.DictReader(msdm_jax.table(rows, "csv").splitlines()))


def test_clips_come_evenly_from_all_the_songs(script):
    chosen = []
    for seed in range(2):
        script.runs.clear()
        options = {"a": Sampler(churn=1), "b": Sampler(churn=2)}
        songs = noise_songs(40, 40, 1, 40)
        (row,) = compare(shrink, [options], songs, length=64, count=13, seed=seed)
        clips = {case.truth.tobytes(): round(case.truth.mean()) for _, case in script.runs}
        assert Counter(clips.values()) == {0: 4, 1: 4, 2: 1, 3: 4}
        assert row["clips"]["song"] == [round(case.truth.mean()) for _, case in script.runs[-9:]]
        chosen.append(clips.keys())
    assert chosen[0] != chosen[1]


def test_tuning_drops_losing_settings_early_and_looks_longer_at_close_ones(script):
    def score(sampler, case):  # Churn 1 has a lucky start, and churn 2 is better in all.
        if sampler.churn == 1:
            return 0.0 if case.number < 4 else 3.0
        return sampler.churn

    script.score = score
    options = {str(churn): Sampler(churn=churn) for churn in range(1, 7)}
    (row,) = compare(shrink, [options], noise_songs(48), length=64)
    assert row["settings"] == "2"
    runs = Counter(sampler.churn for sampler, _ in script.runs)
    assert runs == {1: 16, 2: 48, 3: 8, 4: 4, 5: 4, 6: 4}


@pytest.mark.parametrize("clip", [0, 3, 11])
def test_diverging_on_any_clip_never_pays(script, clip):
    def score(sampler, case):
        return math.nan if sampler.churn < 3 and case.number == clip else sampler.churn

    script.score = score
    wild = {"1": Sampler(churn=1), "2": Sampler(churn=2)}
    entries = {"wild": wild, "mixed": wild | {"3": Sampler(churn=3)}, "tame": Sampler(churn=4)}
    rows = compare(shrink, entries, noise_songs(12), length=64)
    wild, mixed, tame = rows
    assert (wild["note"], wild["best"], wild["rank"]) == ("diverged", False, "")
    assert np.isnan([wild["score"], wild["difference"], *wild["clips"].get("score", [])]).all()
    if clip < 4:  # Tuning saw it, and took the settings that finish.
        assert (mixed["settings"], mixed["rank"], tame["rank"]) == ("3", "1", "2")
    else:
        assert (mixed["note"], tame["rank"]) == ("diverged", "1")
    assert "diverged" in msdm_jax.plot_comparison(rows).axes[0].get_yticklabels()[-1].get_text()


@pytest.mark.parametrize(("goal", "sign"), [("score", 1), ("si_sdri", -1)])
def test_ranks_are_those_of_paired_t_tests_over_songs_with_bonferronis_rule(goal, sign):
    rng = np.random.default_rng(0)
    difficulty = rng.normal(0, 10, (8, 3))
    scores = {
        name: difficulty + sign * loss + rng.normal(0, 0.3, (8, 1)) + rng.normal(0, 0.1, (8, 3))
        for name, loss in dict(a=0.1, b=0, c=0.7, d=3).items()
    }
    flat = {name: values.ravel() for name, values in scores.items()}
    rows = ranked(rows_of(flat, np.repeat(range(8), 3), goal))
    by_song = {name: values.mean(axis=1) for name, values in scores.items()}
    wins = set()
    for winner, loser in itertools.permutations(scores, 2):
        test = scipy.stats.ttest_rel(by_song[winner], by_song[loser])
        if test.pvalue < 0.05 / 6 and sign * test.statistic < 0:
            wins.add((winner, loser))
    for row in rows:
        highest = 1 + sum(loser == row["sampler"] for _, loser in wins)
        lowest = 4 - sum(winner == row["sampler"] for winner, _ in wins)
        assert set(row["rank"].split(" to ")) == {str(highest), str(lowest)}
        assert row["best"] == str(highest == 1)
    assert (rows[0]["best"], rows[1]["best"], rows[3]["rank"]) == ("True", "True", "4")
    low, high = scipy.stats.ttest_rel(by_song["c"], by_song["a"]).confidence_interval(1 - 0.05 / 6)
    assert float(rows[2]["difference_interval"]) == pytest.approx((high - low) / 2)


def test_a_row_with_a_missing_clip_is_not_ranked():
    rows = ranked(rows_of({"gappy": [0, 0, math.nan], "a": [1, 2, 3], "b": [2, 3, 4]}))
    assert [(row["rank"], row["difference"]) for row in rows] == [
        ("", "nan"),
        ("1", "0.0"),
        ("2", "1.0"),
    ]


@pytest.mark.parametrize("methods", [2, 5])
def test_equal_methods_are_told_apart_at_most_one_time_in_twenty(methods):
    def count_errors(runs):
        return sum(any(row["best"] == "False" for row in ranked(rows)) for rows in runs)

    runs = list(false_leads.equal_methods(methods, songs=8, runs=200))
    assert scipy.stats.binomtest(count_errors(runs), 200, 0.05, "greater").pvalue > 0.05
    for row in itertools.chain(*runs):  # The simulation is one in which songs matter.
        del row["clips"]["song"]
    assert count_errors(runs) > 30


def test_the_plot_shows_differences_from_the_best_and_fills_those_that_may_be(script):
    losses = {1: 1.0, 2: 0.0, 3: 0.01}
    script.score = lambda sampler, case: (
        losses[sampler.churn] + 0.1 * math.sin(sampler.churn * case.number)
    )
    entries = {name: Sampler(churn=churn) for churn, name in enumerate("abc", 1)}
    rows = compare(shrink, entries, noise_songs(24), length=64)
    panel = msdm_jax.plot_comparison(rows).axes[0]
    dots = [container.lines[0] for container in panel.containers]
    scores = sorted(row["score"] for row in rows)
    assert [dot.get_xdata()[0] for dot in dots] == pytest.approx(np.subtract(scores, scores[0]))
    assert [dot.get_markerfacecolor() != "white" for dot in dots] == [True, True, False]


def test_markdown_shows_every_label_as_it_was_written():
    text = msdm_jax.table([{"*name*": name} for name in AWKWARD]) + "\n\n[a]: http://link"
    tokens = MarkdownIt("commonmark").enable(["table", "strikethrough"]).parse(text)
    cells = [token.children for token in tokens if token.type == "inline"]
    assert [[(part.type, part.content) for part in cell] for cell in cells] == [
        [("text", " ".join(name.split()))] for name in ["*name*", *AWKWARD]
    ]


def test_latex_has_published_names_and_the_best_in_bold():
    scores = {
        "pigdm": [1, 2, 3],
        "red_diff": [3, 4, 5],
        "dps:zeta=1": [4, 5, 6],
        "my_dps": [5, 6, 7],
    }
    lines = msdm_jax.table(rows_of(scores), "latex").splitlines()[4:-2]
    names = [line.split(" & ")[0] for line in lines]
    assert names == [r"\textbf{$\Pi$GDM}", "RED-diff", "DPS (zeta=1)", r"my\_dps"]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_whatever_the_labels(tmp_path):
    plain = msdm_jax.table([{"[name]": name, "x": -1.0} for name in AWKWARD], "latex")
    compared = msdm_jax.table(rows_of(dict.fromkeys([*AWKWARD, "pigdm"], (1, 2))), "latex")
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "a.tex").write_text(f"{start}{plain}\n\n{compared}\\end{{document}}", "utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "a.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False)
    assert done.returncode == 0, done.stdout[-1000:]
    assert "\n{}*c* & " in plain  # Otherwise it compiles, but loses the star.


def test_fast_is_one_sampler_for_a_prior_and_an_observation_everywhere(script):
    key = jax.random.key(0)
    mixture = Observation.of_mixture(np.full(8, 0.1), 2)
    np.testing.assert_array_equal(
        msdm_jax.sample(key, PRIOR, mixture, "fast"), msdm_jax.sample(key, PRIOR, mixture, "mean")
    )
    for task, passes in {"separate": 1, "stereo": 30}.items():
        (row,) = compare(PRIOR, ["fast"], task=task, count=3, trials=1)
        assert row["forward"] == passes


@pytest.mark.parametrize("length", [64, 75])
def test_the_low_band_needs_no_fft_that_can_hang(monkeypatch, length):
    monkeypatch.setattr("msdm_jax.networks.fft._CPU_FFT_CAN_HANG", True)
    clip = np.random.default_rng(0).normal(size=(2, length)).astype("f")
    program = jax.jit(_low_passed).trace(clip).lower(lowering_platforms=("cpu",))
    assert "stablehlo.fft" not in program.as_text()
    spectrum = np.fft.rfft(clip.sum(axis=0))
    spectrum[math.ceil(len(spectrum) / 4) :] = 0
    np.testing.assert_allclose(
        jax.jit(_low_passed)(clip), np.fft.irfft(spectrum, length), atol=1e-5
    )


def test_the_command_knows_which_clips_share_a_track(msdm, script):
    run = FIXTURES / "format1/run"
    model = msdm_jax.load(run)
    for seed in range(3):
        seconds = 4.5 * model.chunk / model.sample_rate
        write_track(Path(f"in/{seed}"), model.stems, seed, seconds, model.sample_rate)
    script.score = lambda sampler, case: 1.0 if sampler.posterior == "dirac" else 0.5
    flags = f"--checkpoint={run}", "--input=in", "--count=9", "--trials=1", "--preset=paper+ddnm"
    printed = msdm("--mode=benchmark", "--suite=methods", *flags)
    assert "over 6 clips of 3 songs" in printed
    with open("output/clips.csv") as file:
        assert Counter(row["song"] for row in csv.DictReader(file)) == {"0": 4, "1": 4, "2": 4}
    with open("output/benchmark.csv") as file:
        ranks = [(row["sampler"], row["rank"]) for row in csv.DictReader(file)]
    assert ranks == [("ddnm", "1"), ("paper", "2")]
