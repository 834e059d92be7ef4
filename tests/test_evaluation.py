import csv
import dataclasses
import json
import os
import shutil
from pathlib import Path

import fast_bss_eval.numpy
import jax
import numpy as np
import pytest
import scipy.linalg
from helpers import FIXTURES, STEMS, tone, write, write_track
from hypothesis import given
from hypothesis import strategies as st

import msdm_jax
from msdm_jax.evaluation import frechet, sisdr

pytestmark = pytest.mark.usefixtures("quick_compiles")


def read_csv(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


@given(st.integers(0, 1000), st.floats(0.01, 10), st.floats(0.1, 10))
def test_si_sdr_agrees_with_fast_bss_eval(seed, noise, gain):
    truth, error = np.random.default_rng(seed).normal(size=(2, 1, 2000))
    estimate = gain * (truth + noise * error)
    assert sisdr.si_sdr(estimate, truth) == pytest.approx(
        fast_bss_eval.numpy.si_sdr(truth, estimate), abs=1e-3
    )


@pytest.mark.parametrize("level", [1, 0.01])
def test_the_protocols_windows_and_its_reward_for_silence(level):
    """Orthogonal tones: a tenth of the other stem's amplitude is an improvement of 20 dB."""
    truth = level * np.stack([tone(100, 11, 1000), tone(200, 11, 1000), np.zeros(11_000)])
    truth[1, 8000:] = 0
    estimate = truth + 0.1 * truth[[1, 0, 2]]
    windows = sisdr.score_windows(estimate, truth, 1000)
    assert windows.seconds.tolist() == [0, 2, 4, 6]
    summary = sisdr.summarise([windows], "abc")
    assert summary["active"] == pytest.approx(
        dict(a=20, b=20, c=np.nan, all=20), abs=0.01, nan_ok=True
    )
    assert summary["paper"]["all"] > 40


def test_the_bootstrap_interval_has_the_textbook_width():
    scores = np.random.default_rng(0).normal(10, 2, 200)
    tracks = [sisdr.Windows(np.zeros(3), np.full((3, 1), s), np.ones((3, 1), bool)) for s in scores]
    expected = scores.mean() + np.array([-1.96, 1.96]) * scores.std() / 200**0.5
    np.testing.assert_allclose(sisdr.intervals(tracks, "a")["active"]["all"], expected, atol=0.03)


def test_frechet_distance_matches_the_closed_form():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, 500, 6)) @ rng.normal(size=(2, 6, 6))
    ca, cb = np.cov(a.T), np.cov(b.T)
    expected = np.sum((a.mean(0) - b.mean(0)) ** 2) + np.trace(
        ca + cb - 2 * scipy.linalg.sqrtm(ca @ cb)
    )
    assert frechet.frechet_distance(a, b) == pytest.approx(expected.real)


def test_frechet_distance_with_fewer_samples_than_dimensions():
    a = np.random.default_rng(0).normal(size=(5, 128))
    a -= a.mean(axis=0)
    assert frechet.frechet_distance(a, a) == pytest.approx(0, abs=1e-9)
    assert frechet.frechet_distance(a, 3 * a + 1) == pytest.approx(128 + 4 * np.trace(np.cov(a.T)))


def test_the_front_end_matches_torchvggish():
    time = np.arange(16_000) / 16_000
    patches = frechet.log_mel_patches(0.3 * np.sin(2 * np.pi * (100 + 3500 * time) * time), 16_000)
    np.testing.assert_allclose(patches, np.load(FIXTURES / "chirp_log_mels.npy")[:, 0], atol=1e-5)


@pytest.mark.torch
def test_vggish_matches_torchvggish_on_random_weights(msdm, tmp_path):
    import torch
    from torchvggish import torchvggish

    torch.manual_seed(0)
    theirs = torchvggish.VGG(torchvggish.make_layers(), postprocess=False)
    theirs.embeddings = theirs.embeddings[:-1]  # FAD is taken before the final ReLU.
    for weight in (p for p in theirs.parameters() if p.ndim > 1):
        torch.nn.init.kaiming_normal_(weight)
    torch.save(theirs.state_dict(), "vggish.pth", _use_new_zipfile_serialization=False)
    patches = np.random.default_rng(0).normal(size=(13, 96, 64)).astype("f")
    expected = theirs(torch.from_numpy(patches)[:, None]).detach()
    np.testing.assert_allclose(
        frechet.load_vggish(tmp_path / "vggish.pth")(patches), expected, atol=1e-3
    )

    write_track(tmp_path / "in/a", seconds=4)
    msdm(
        "--mode=evaluate",
        "--task=generate",
        "--input=in",
        "--estimates=in",
        "--vggish=vggish.pth",
        warns="so few clips",
    )
    assert float(read_csv("output/distances.csv")[0]["fad"]) == pytest.approx(0, abs=1e-3)


def test_whole_chunks_leave_out_the_end_of_each_track(msdm, tmp_path):
    """The estimates gain 20 dB within the first chunk, and are the mixture after it."""
    stems = {"bass": tone(100, 16), "drums": tone(200, 16)}
    mixture = sum(stems.values())
    for stem, audio in stems.items():
        write(tmp_path / f"in/long/{stem}.wav", audio, subtype="FLOAT")
        write(tmp_path / f"in/short/{stem}.wav", audio[:22_050])
        write(tmp_path / f"full/short/{stem}.wav", mixture[:22_050])
        chunk = (0.9 * audio + 0.1 * mixture)[:262_144]
        write(tmp_path / f"full/long/{stem}.wav", np.append(chunk, mixture[262_144:]))
        write(tmp_path / f"cut/long/{stem}.wav", chunk)

    def score(*flags):
        msdm("--mode=evaluate", "--input=in", *flags)
        metrics = json.loads(Path("output/metrics.json").read_text())
        return metrics["windows"], metrics["active"]["all"]

    assert score("--estimates=full")[0] == 7 + 1
    assert score("--estimates=full", "--whole_chunks") == pytest.approx((5, 20), abs=0.01)
    assert score("--estimates=cut", "--whole_chunks", "--count=1") == pytest.approx(
        (5, 20), abs=0.01
    )


def test_another_separators_files_are_scored(msdm, tmp_path):
    for track in ("=SUM(1)", "b"):
        stems = {"bass": tone(100), "drums": tone(200), "piano": tone(400)}
        for stem, audio in stems.items():
            write(tmp_path / f"in/test/{track}/{stem}.flac", audio)
        for stem in ("bass", "drums"):
            leaky = stems[stem] + 0.1 * (sum(stems.values()) - stems[stem])
            write(tmp_path / f"theirs/htdemucs/{track}/{stem}.wav", [leaky, leaky])
    write_track(tmp_path / "in/train/unused")
    command = "--mode=evaluate", "--input=in", "--estimates=theirs"
    assert "Not scored, for want of estimates: guitar, piano" in msdm(*command)
    metrics = json.loads(Path("output/metrics.json").read_text())
    assert metrics["active"] == pytest.approx(dict(bass=20, drums=20, all=20), abs=0.05)
    assert {row["track"] for row in read_csv("output/metrics.csv")} == {"'=SUM(1)", "b"}

    write(tmp_path / "theirs/htdemucs/b/bass.wav", tone(100, 2))
    msdm(*command, fails="b/bass.wav: lasts 2.0 s")
    os.remove("theirs/htdemucs/b/bass.wav")
    msdm(*command, fails="no estimate of the bass")


def test_estimates_are_grouped_as_stems_asks_and_tracks_can_be_downloaded(msdm, tmp_path):
    """The download is there already, so nothing is fetched."""
    truth = {"vocals": tone(100), "bass": tone(200), "other": tone(400)}
    for stem, audio in truth.items():
        write(tmp_path / f"data/downloads/slakh-test/song/{stem}.wav", audio)
        write(tmp_path / f"three/song/{stem}.wav", 0.9 * audio + 0.1 * sum(truth.values()))
    rest = truth["bass"] + truth["other"]
    write(tmp_path / "two/song/vocals.wav", truth["vocals"] + 0.1 * rest)
    write(tmp_path / "two/song/other.wav", rest + 0.1 * truth["vocals"])

    def scores(*flags):
        msdm("--mode=evaluate", "--download=slakh-test", *flags)
        return json.loads(Path("output/metrics.json").read_text())["active"]

    every, both = dict.fromkeys([*truth, "all"], 20), dict(vocals=20, other=20, all=20)
    assert scores("--estimates=three", "--stems=all") == pytest.approx(every, abs=0.05)
    assert scores("--estimates=two", "--stems=vocals") == pytest.approx(both, abs=0.05)
    summed = scores("--estimates=three", "--stems=vocals")["other"]
    assert summed == pytest.approx(20 * np.log10(1.1 / 0.2), abs=0.05)
    msdm("--mode=evaluate", "--estimates=two", fails="needs one --input")


IMPORT = "--mode=import", "--config.data.length=1200", "--config.data.sample_rate=1000"


@pytest.fixture
def tracks(msdm, tmp_path):
    """Two tracks, and flags for a very small imported model."""
    msdm(*IMPORT, f"--input={FIXTURES}/joint.ckpt", "--output=m")
    for number in range(2):
        write_track(tmp_path / f"in/{number}", seed=number, seconds=1.2, rate=1000)
    return "--input=in", "--checkpoint=m"


def test_an_evaluation_resumes_unless_its_settings_changed(msdm, tracks, monkeypatch):
    command = "--mode=evaluate", *tracks, "--preset=fast"
    first = msdm(*command).splitlines()[-3:]
    metrics = json.loads(Path("output/metrics.json").read_text())
    assert msdm_jax.load("m").evaluate("in", sampler="fast") == metrics

    msdm(*IMPORT, f"--input={FIXTURES}/joint.ckpt", "--output=again")
    shutil.copytree("in", "moved", copy_function=shutil.copyfile)
    monkeypatch.setattr("msdm_jax.evaluation.protocol.separate_whole", None)
    again = "--mode=evaluate", "--input=moved", "--checkpoint=again", "--preset=fast"
    assert msdm(*again).splitlines()[-3:] == first
    for change in ("--shifts=2", "--seed=1", "--stems=bass"):
        with pytest.raises(TypeError):
            msdm(*command, change)


def test_other_weights_have_another_fingerprint(tracks):
    engine = msdm_jax.load("m")._engine
    doubled = jax.tree.map(lambda weight: 2 * np.asarray(weight), engine.denoiser)
    assert dataclasses.replace(engine, denoiser=doubled).fingerprint() != engine.fingerprint()


@pytest.mark.slow
def test_sub_distances_cover_all_fourteen_subsets_whatever_the_batch(msdm, tracks, monkeypatch):
    command = "--mode=evaluate", "--task=accompany", *tracks, "--config.accompany.steps=5"
    monkeypatch.setattr(frechet, "caveats", lambda *_: ["a caveat"])
    msdm(*command, warns="a caveat")
    rows = read_csv("output/distances.csv")
    assert list(rows[0]) == ["generated", "log_mel_distance"]
    assert len({row["generated"] for row in rows}) == 14
    distances = [float(row["log_mel_distance"]) for row in rows]
    assert min(distances) > 0
    msdm(*command, "--config.inference.batch=3", "--output=3", warns="a caveat")
    batched = [float(row["log_mel_distance"]) for row in read_csv("3/distances.csv")]
    assert batched == pytest.approx(distances, rel=1e-3)


@pytest.mark.slow
def test_the_grid_has_the_papers_cells_and_marks_divergence(msdm, tracks):
    msdm("--mode=benchmark", "--suite=grid", *tracks, "--count=1", "--config.separate.steps=10")
    rows = read_csv("output/benchmark.csv")
    notes = {(row["sampler"], row["churn"]): row["note"] for row in rows}
    assert len(notes) == 4 * (len(STEMS) + 7)
    assert (notes["Gaussian, 0.25", "40.0"], notes["Gaussian, 2", "0.0"]) == ("diverged", "")
    assert Path("output/benchmark.png").read_bytes().startswith(b"\x89PNG")
