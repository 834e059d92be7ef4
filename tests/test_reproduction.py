"""The statistics and baselines of --mode=reproduce against closed forms, and the mode itself."""

import csv
import itertools
import json
import math
import re
import types
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.stats
from helpers import STEMS, TINY, gaussian_denoiser, tone, write

import msdm_jax
from msdm_jax.checkpoints import store
from msdm_jax.cli import flags, main, reproduce
from msdm_jax.config import load_config, override
from msdm_jax.evaluation import generation, intervals, problems, published
from msdm_jax.evaluation.data import tracks_to_score
from msdm_jax.evaluation.intervals import Estimate
from msdm_jax.evaluation.journal import Journal
from msdm_jax.evaluation.paper import baselines, claims, premise
from msdm_jax.evaluation.paper.claims import Evidence, obstacle, verdict, weakest
from msdm_jax.evaluation.paper.study import Study
from msdm_jax.families.weights import weight_shapes

RATE = 1_000
QUICK = "--config.separate.steps=20", "--config.generate.steps=5", "--config.accompany.steps=5"


def test_the_interval_of_a_mean_is_students():
    values = np.random.default_rng(0).normal(3, 2, 7)
    expected = scipy.stats.ttest_1samp(values, 0).confidence_interval()
    estimate = intervals.mean(np.append(values, math.nan))
    assert estimate == pytest.approx((values.mean(), expected.low, expected.high, 7))


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ([(0.1, 2)], "holds"),
        ([(-2, -0.1)], "fails"),
        ([(-0.1, 2)], "unresolved"),
        ([(0.1, 1), (-0.1, 2)], "unresolved"),
        ([(0.1, 2), (-2, -0.1)], "fails"),
        ([(math.nan, math.nan)], "unresolved"),
    ],
)
def test_a_verdict_needs_the_whole_interval(bounds, expected):
    parts = [Evidence("", Estimate((low + high) / 2, low, high, 9)) for low, high in bounds]
    assert verdict(parts) == expected
    assert weakest(parts) is parts[-1]


@pytest.mark.parametrize(
    ("dirac_diverges", "gaussian_diverges", "expected"),
    [(0, 0, "holds"), (1, 0, "fails"), (0, 1, "unresolved"), (1, 1, "unresolved")],
)
def test_no_claim_holds_by_leaving_out_a_clip(dirac_diverges, gaussian_diverges, expected):
    dirac = np.array([10.0, 11, 12, 13, 14, 15])
    gaussian = np.array([5.0, 7, 7, 9, 9, 11])
    dirac[:dirac_diverges] = math.nan
    gaussian[:gaussian_diverges] = math.nan
    study = types.SimpleNamespace(
        main="MSDM",
        stems=(),
        engines={},
        active_scores=lambda model, preset, **_: gaussian if preset == "gaussian" else dirac,
    )
    likelihoods = types.SimpleNamespace(rows={"MSDM": {premise.GAIN: "needs 4 tracks"}})
    row = claims.table(study, likelihoods).rows["Dirac beats Gaussian"]
    assert row["verdict"] == expected
    assert ("diverged on" in row["from"]) == (expected != "holds")


def test_only_a_shipped_model_or_its_config_gets_the_shipped_songs(msdm):
    write_model("mine", dataset="mini")
    msdm("--mode=reproduce", "--checkpoint=mine", fails="needs one --input")
    for chosen in ["--checkpoint=mini"], ["--config=mini", "--checkpoint=mine"]:
        study, summary, _ = reproduce._study(flags.parse(["--mode=reproduce", *chosen]), Journal())
        assert (len(study.tracks), study.count) == (16, 8)
        assert "one synthetic band" in summary[0]


def test_a_listeners_last_answers_replace_the_earlier_ones(msdm, tmp_path):
    (tmp_path / "key.json").write_text('{"test": "t", "clips": {"c": {"system": "ours"}}}')

    def answer(name, mark, **more):
        sheet = dict(test="t", listener="k3", answers={"c": {"quality": mark}}, **more)
        (tmp_path / f"{name}.json").write_text(json.dumps(sheet))

    def counted():
        msdm("--mode=tally", "--input=.", "--output=output")
        row = read("ratings")["ours", "quality"]
        return float(row["mean"]), int(row["marks"])

    answer("answers-k3", 1)
    answer("answers-k3 (1)", 2)
    assert counted() == (2, 1)
    answer("answers-k3(10)", 3)
    assert counted() == (3, 1)
    answer("another name", 4, saved=1000)
    assert counted() == (4, 1)
    answer("edited", 5, saved=1000)
    msdm("--mode=tally", "--input=.", fails="neither file is known to be the later")


def test_the_published_rows_average_to_their_last_column():
    for *stems, mean in published.SEPARATION.values():
        assert np.mean(stems) == pytest.approx(mean, abs=0.011)


def test_the_fixed_filter_shares_white_noises_by_their_powers():
    stems = np.random.default_rng(0).normal(size=(2, 400 * RATE)) * [[0.1], [0.2]]
    estimate = baselines.fixed_wiener_filter([stems], RATE)(stems)
    assert estimate @ stems.sum(0) / np.sum(stems.sum(0) ** 2) == pytest.approx([0.2, 0.8], 0.02)


def test_only_the_oracle_tells_apart_one_tone_played_in_turn():
    first = np.arange(4 * RATE) < 2 * RATE
    stems = tone(110, 4, RATE) * np.stack([first, ~first])
    fixed = baselines.fixed_wiener_filter([stems], RATE)(stems)
    assert msdm_jax.si_sdr(fixed, stems) == pytest.approx([0, 0], abs=0.1)
    assert msdm_jax.si_sdr(baselines.oracle_mask(stems, RATE), stems).min() > 20


def write_model(folder, target="", step=0, dataset="slakh"):
    """With zeros for weights, the denoiser is that of white noise."""
    settings = dict(flag.removeprefix("--config.").split("=") for flag in TINY)
    settings |= {"data.sample_rate": str(RATE), "inference.chunk": "1024", "data.target": target}
    settings["data.name"] = dataset
    config = override(load_config("msdm"), settings)
    weights = jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), weight_shapes(config))
    store.Checkpoint(Path(folder), config, level=0.2, step=step).write(weights=weights)


def read(name):
    with Path("output", f"{name}.csv").open() as file:
        return {tuple(row.values())[:2]: row for row in csv.DictReader(file)}


def write_tracks():
    for song, (row, stem) in itertools.product(range(4), enumerate(STEMS)):
        write(Path(f"tracks/test/{song}/{stem}.wav"), tone(70 + 110 * row + song, 1.1, RATE), RATE)


@pytest.mark.slow
def test_it_keeps_the_inputs_level_and_generates_with_the_authors_generator(msdm):
    write_tracks()
    write_model("runs/msdm"), write_model("runs/msdm/generation")
    write_model("runs/mixture", "mixture", step=5)
    for stem in STEMS:
        write_model(f"runs/isdm/{stem}", stem)
    args = flags.parse(["--mode=reproduce", "--config=msdm", "--input=tracks"])
    study, summary, _ = reproduce._study(args, Journal())
    assert {engine.level for engine in study.engines.values()} == {None}
    assert study.engine("MSDM", "accompany") is study.generator is not None
    assert study.engine("MSDM", "separate") is study.engines["MSDM"]
    assert (obstacle(study, "ISDM"), "belong together" in obstacle(study, "mixture")) == ("", True)
    assert "225 test tracks of Slakh2100. There are 4 tracks here." in summary[1]


def test_the_premise_matches_the_closed_form_for_correlated_stems(tmp_path, quick_compiles):
    """For a correlation r, shuffling costs r^2 / (1 - r^2) nats a sample."""
    joint, rng = 0.01 * np.array([[1, 0.6], [0.6, 1]]), np.random.default_rng(0)
    for song in range(8):
        pair = rng.multivariate_normal([0, 0], joint, 1024).T
        for stem, audio in zip(STEMS, pair, strict=False):
            write(tmp_path / f"{song}/{stem}.wav", audio, RATE)
    engines = {
        name: msdm_jax.Model.of(gaussian_denoiser(covariance), STEMS[:2], RATE, 1024)._engine
        for name, covariance in (("MSDM", joint), ("ISDM", joint * np.eye(2)))
    }
    rows = premise.table(Study(engines, tracks_to_score(tmp_path, STEMS[:2], "leak-free"), 4)).rows
    assert rows["MSDM"][premise.GAIN].value == pytest.approx(RATE * 0.36 / 0.64, rel=0.1)
    assert rows["ISDM"][premise.GAIN][:3] == pytest.approx((0, 0, 0), abs=0.05)


def test_the_premise_has_no_mean_if_a_likelihood_diverged(tmp_path, monkeypatch):
    for song, stem in itertools.product(range(4), STEMS[:2]):
        write(tmp_path / f"{song}/{stem}.wav", tone(100 + song, 1.1, RATE), RATE)
    nats = np.array([[[9.0, 9.0], [9.0, math.nan]], np.ones((2, 2))])
    monkeypatch.setattr(premise, "_likelihoods", lambda *_: nats)
    engine = msdm_jax.Model.of(gaussian_denoiser(np.eye(2)), STEMS[:2], RATE, 1024)._engine
    study = Study({"MSDM": engine}, tracks_to_score(tmp_path, STEMS[:2], "leak-free"), 2)
    assert premise.table(study).rows["MSDM"][premise.GAIN] == "diverged on 1 of 2"


@pytest.mark.slow
def test_it_fills_what_it_can_names_what_it_lacks_and_resumes(msdm, monkeypatch, quick_compiles):
    write_tracks()
    write_model("runs/msdm")
    write_model("runs/isdm/bass", "bass")  # ISDM needs all four.
    command = "--mode=reproduce", "--config=msdm", "--input=tracks", "--count=4", *QUICK
    command += ("--config.inference.chunk=1024",)
    printed = msdm(*command)
    assert "There is no ISDM or mixture model" in printed
    assert re.search(r"takes about \d+ min", printed)

    table, grid, verdicts = read("separation"), read("grid"), read("claims")
    dirac = table["MSDM Dirac (correction)", "all"]
    assert (dirac["published"], dirac["clips"]) == ("16.48", "4")
    assert float(dirac["low"]) < float(dirac["value"]) < float(dirac["high"])
    assert table["ISDM Dirac", "all"]["note"] == "no ISDM model"
    assert float(table["oracle mask", "all"]["value"]) > 20  # Each stem is a tone of its own.
    assert len(grid) == 9 * (len(STEMS) + 7)
    assert grid["MSDM, 20", "bass"]["published"] == "14.29"
    assert verdicts["ISDM is as good as MSDM", "verdict"]["note"] == "needs both MSDM and ISDM"
    assert len({subset for subset, _ in read("accompaniment")}) == 14
    page = Path("output/index.html").read_text()
    links = re.findall(r'(?:src|href)="([^":]+)"', page)
    assert sum(link.endswith(".wav") for link in links) >= 4 * (len(STEMS) + 1)
    assert all(Path("output", link).is_file() for link in links)

    for module, name in ((problems.batches, "sample_all"), (generation.Composition, "compose")):
        monkeypatch.setattr(module, name, lambda *_: pytest.fail("it sampled again"))
    msdm(*command)
    assert Path("output/index.html").read_text() == page


def test_a_track_that_cannot_be_read_fails_a_benchmark_and_a_reproduction(msdm):
    write_tracks()
    write_model("runs/msdm")
    Path("tracks/lost").symlink_to("nowhere")
    chosen = "--config=msdm", "--input=tracks", "--count=2", "--config.inference.chunk=1024"
    *_, status = reproduce._study(flags.parse(["--mode=reproduce", *chosen]), Journal())
    assert status == 1
    one_method = "--suite=methods", "--preset=momentum:steps=2", "--trials=1"
    assert main(["--mode=benchmark", *one_method, *chosen]) == 1
    assert Path("output/benchmark.csv").is_file()


def test_it_needs_a_model_that_separates(msdm):
    msdm("--mode=reproduce", fails="needs --config=cascade")
    msdm("--mode=reproduce", "--config=msdm", "--input=.", fails="runs/msdm: there is no MSDM")
    write_model("a"), write_model("b")
    msdm("--mode=reproduce", "--checkpoint", "a", "b", fails="b: a second MSDM model")
