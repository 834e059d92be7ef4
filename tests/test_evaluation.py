import csv
import dataclasses
import json
import os
import shutil
import tracemalloc
from pathlib import Path

import fast_bss_eval.numpy
import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.stats
import soundfile
from helpers import FIXTURES, STEMS, read_stems, tone, write, write_track
from hypothesis import given
from hypothesis import strategies as st

import msdm_jax
from msdm_jax import MsdmError
from msdm_jax.checkpoints.store import Checkpoint
from msdm_jax.cli import main
from msdm_jax.config import OWN, restore_config
from msdm_jax.evaluation import alignment, embeddings, generation, sisdr
from msdm_jax.evaluation.spool import Spool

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
    assert windows.starts.tolist() == [0, 2, 4, 6]
    summary = sisdr.summarise([windows], "abc")
    assert summary["active"] == pytest.approx(
        dict(a=20, b=20, c=np.nan, all=20), abs=0.01, nan_ok=True
    )
    assert summary["paper"]["all"] > 40


def test_the_interval_over_tracks_is_students():
    scores, on = np.random.default_rng(0).normal(10, 2, 9), np.ones((3, 1), bool)
    tracks = [sisdr.Windows(np.zeros(3), np.full((3, 1), score), on, ~on) for score in scores]
    expected = scipy.stats.ttest_1samp(scores, 0).confidence_interval()
    assert sisdr.estimates(tracks, "a", "active")["all"][1:3] == pytest.approx(expected)


@pytest.mark.parametrize("hiss", [0, 1e-9, 1e-7])
def test_a_silent_estimate_earns_nothing_in_the_active_figure(hiss):
    truth = np.stack([tone(100, 4, 1000), tone(200, 4, 1000, level=0.2)])
    estimate = np.stack([np.random.default_rng(0).normal(0, hiss, 4000), truth[1] + truth[0] / 10])
    windows = sisdr.score_windows(estimate, truth, 1000)
    summary = sisdr.summarise([windows], "ab")
    assert summary["active"] == pytest.approx(dict(a=0, b=20, all=10), abs=0.01)
    assert summary["paper"]["a"] == pytest.approx(20 * np.log10(2), abs=0.05)
    assert "(a in 1 of 1)" in sisdr.caveats([windows], "ab")[0]
    assert not sisdr.caveats([sisdr.score_windows(1e-3 * truth, truth, 1000)], "ab")


def test_si_sdr_takes_lists_and_traced_arrays():
    estimate, truth = [1.0, 0.1], [2.0, 0.0]
    assert sisdr.si_sdr(estimate, truth) == pytest.approx(20)
    assert jax.jit(sisdr.si_sdr)(np.array(estimate), np.array(truth)) == pytest.approx(20, abs=1e-3)
    for other in ([1.0], [1.0, 2.0, 3.0], 1.0, "text"):
        with pytest.raises(MsdmError, match="si_sdr"):
            sisdr.si_sdr(estimate, other)


@pytest.mark.parametrize("shape", [(1000, 1), (1000, 2), (3, 1000, 6), (1000, 2, 2), (0,)])
def test_si_sdr_refuses_audio_whose_last_axis_is_not_time(shape):
    with pytest.raises(MsdmError, match="time must be the last axis"):
        msdm_jax.si_sdr(np.ones(shape), np.ones(shape))


def test_si_sdr_keeps_the_mean_and_takes_many_short_signals():
    truth = np.tile([1.0, -1.0], (500, 12))
    assert msdm_jax.si_sdr(truth + 0.1, truth) == pytest.approx(np.full(500, 20))


def test_sdr_pools_the_channels_and_is_not_scale_invariant():
    truth = np.stack([tone(100), tone(200)])
    assert msdm_jax.sdr(0.9 * truth, truth) == pytest.approx(20, abs=1e-3)
    assert msdm_jax.sdr(truth * [[1], [0]], truth) == pytest.approx(10 * np.log10(2), abs=1e-3)


def test_sdr_takes_either_layout_but_not_one_of_each():
    truth = np.stack([tone(100), tone(200)])
    assert msdm_jax.sdr(0.9 * truth.T, truth.T) == pytest.approx(20, abs=1e-3)
    with pytest.raises(MsdmError, match="one shape"):
        msdm_jax.sdr(truth.T, truth)


@pytest.mark.parametrize(("alike", "jitter"), [(150, 0), (150, 1e-4), (195, 0)])
def test_kernel_distance_responds_when_most_real_frames_are_alike(alike, jitter):
    real = np.random.default_rng(0).normal(size=(200, 8))
    real[:alike] *= jitter
    # A small shift s gives about 100 s^2 / w^2, for a kernel of width w.
    near, middle, far = (msdm_jax.kernel_distance(real, real + shift) for shift in (0.2, 0.4, 2))
    assert 3 * near < middle < far / 3
    assert msdm_jax.kernel_distance(1e-6 * real, 1e-6 * (real + 2)) == pytest.approx(far)
    with pytest.raises(MsdmError, match="all the same"):
        msdm_jax.kernel_distance(0 * real, real)


def test_dirac_score_counts_rows_as_python_does():
    x = np.array([[0.3], [-0.1], [0.2]], "f")
    observation = msdm_jax.Observation.of_mixture([1.0], 3)

    def score(row):  # This prior's score is -x, and the last stem is pinned to 0.8.
        return msdm_jax.dirac_score(lambda x, sigma: 0 * x, observation, x, 1.0, row)

    for found in (score(2), score(-1), jax.jit(score)(-1)):
        np.testing.assert_allclose(found, [[0.5], [0.9], [0]], atol=1e-6)
    for row in (3, -4, 0.5, "bass"):
        with pytest.raises(MsdmError, match="constrained: must be a row from -3 to 2"):
            score(row)
    assert np.isnan(jax.jit(score)(3)).all()


def test_kernel_distance_matches_the_closed_form_for_gaussians():
    """In d dimensions, E k(x, y) is (1 + 2 / w^2)^(-d/2) exp(-|shift|^2 / (2 w^2 + 4))."""
    a, b = np.random.default_rng(0).normal(size=(2, 4200, 4))
    squared = 2 * scipy.stats.chi2(4).median()  # of the width w
    expected = 200 * (1 + 2 / squared) ** -2 * (1 - np.exp(-4 / (2 * squared + 4)))
    assert msdm_jax.kernel_distance(a, b[:2000] + 1) == pytest.approx(expected, rel=0.05)
    few = [msdm_jax.kernel_distance(*pair) for pair in np.stack([a, b], 1).reshape(-1, 2, 10, 4)]
    assert abs(np.mean(few)) < 3 * scipy.stats.sem(few)  # It has no bias, even on ten rows.
    with pytest.raises(MsdmError, match="two or more"):
        msdm_jax.kernel_distance(a, b[:, :3])


def test_frechet_distances_come_with_their_caveats():
    assert generation.caveats([1] * 100, [1] * 200) == []
    assert "so few clips (3)" in generation.caveats([1] * 100, [1] * 3)[0]
    assert "6.0 dB louder" in generation.caveats([1] * 100, [0.25] * 100)[0]


def test_frechet_distance_matches_the_closed_form():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, 500, 6)) @ rng.normal(size=(2, 6, 6))
    ca, cb = np.cov(a.T), np.cov(b.T)
    expected = np.sum((a.mean(0) - b.mean(0)) ** 2) + np.trace(
        ca + cb - 2 * scipy.linalg.sqrtm(ca @ cb)
    )
    assert msdm_jax.frechet_distance(a, b) == pytest.approx(expected.real)


def test_frechet_distance_with_fewer_samples_than_dimensions():
    a = np.random.default_rng(0).normal(size=(5, 128))
    a -= a.mean(axis=0)
    assert msdm_jax.frechet_distance(a, a) == pytest.approx(0, abs=1e-9)
    assert msdm_jax.frechet_distance(a, 3 * a + 1) == pytest.approx(128 + 4 * np.trace(np.cov(a.T)))


def test_the_front_end_matches_torchvggish():
    time = np.arange(16_000) / 16_000
    patches = embeddings.log_mel_patches(
        0.3 * np.sin(2 * np.pi * (100 + 3500 * time) * time), 16_000
    )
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
    audio = np.random.default_rng(0).normal(0, 0.1, 13 * 16_000).astype("f")
    patches = embeddings.log_mel_patches(audio, 16_000)
    expected = theirs(torch.from_numpy(patches)[:, None]).detach()
    np.testing.assert_allclose(
        embeddings.load_vggish(tmp_path / "vggish.pth")(audio, 16_000), expected, atol=1e-3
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


def test_a_test_song_that_is_a_dangling_link_fails_the_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for folder in ("in/test/a", "in/train/b", "theirs/a"):
        write_track(tmp_path / folder)
    command = ["--mode=evaluate", "--input=in", "--estimates=theirs"]
    Path("in/test/a/cover.jpg").symlink_to("nowhere")
    Path("in/train/c").symlink_to("nowhere")
    assert main(command) == 0
    Path("in/test/d").symlink_to("nowhere")
    assert main(command) == 1
    assert "in/test/d: a link that leads nowhere" in "".join(capsys.readouterr())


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
    assert metrics["sdr"]["all"] == pytest.approx(20 - 10 * np.log10(2), abs=0.05)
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
    assert scores("--estimates=three") == pytest.approx(every, abs=0.05)
    assert scores("--estimates=two", "--stems=vocals") == pytest.approx(both, abs=0.05)
    assert scores("--estimates=two") == pytest.approx(both, abs=0.05)
    summed = scores("--estimates=three", "--stems=vocals")["other"]
    assert summed == pytest.approx(20 * np.log10(1.1 / 0.2), abs=0.05)
    msdm("--mode=evaluate", "--estimates=two", fails="needs one --input")


def noises(count, seconds=2, rate=22_050):
    white = np.random.default_rng(0).normal(0, 0.05, (count, seconds * rate))
    return scipy.signal.lfilter(*scipy.signal.butter(8, 0.6), white).astype("f")


def test_each_estimate_is_aligned_and_its_delay_is_named(msdm, tmp_path):
    """An odd delay at 44.1 kHz is not a whole number of the samples that are scored."""
    truth = noises(3)
    for stem, true, delay in zip(STEMS, truth, (1105, -441, 0), strict=False):
        write(tmp_path / f"in/song/{stem}.wav", true)
        leaky = scipy.signal.resample_poly(0.9 * true + 0.1 * truth.sum(axis=0), 2, 1)
        moved = np.pad(leaky, (delay, 0)) if delay >= 0 else leaky[-delay:]
        write(tmp_path / f"late/song/{stem}.wav", moved, 44_100)
    for _ in range(2):  # The journal keeps the line too.
        printed = msdm("--mode=evaluate", "--input=in", "--estimates=late")
        assert "which were bass 25.1 ms late, drums 10.0 ms early\n" in printed
    active = json.loads(Path("output/metrics.json").read_text())["active"]
    assert (active["bass"], active["guitar"]) == pytest.approx((20, 20), abs=0.3)
    assert active["drums"] > 18  # Its first 10 ms are gone.


def test_a_separator_that_fails_on_a_track_gets_no_mean(msdm, tmp_path):
    for song in ("easy", "hard"):
        write_track(tmp_path / "in" / song)
    write_track(tmp_path / "theirs/easy")
    msdm("--mode=evaluate", "--input=in", "--estimates=theirs", fails="without the track hard")
    assert not Path("output/metrics.json").exists()


@pytest.mark.slow
def test_memory_does_not_grow_with_the_length_of_a_track(msdm, tmp_path):
    """The estimates are stereo and out of phase, at twice the rate, and half a sample late."""

    def peak(seconds):
        truth = noises(2, seconds)
        for stem, true in zip(STEMS, truth, strict=False):
            write(tmp_path / f"{seconds}/in/song/{stem}.wav", true)
            leaky = scipy.signal.resample_poly(0.9 * true + 0.1 * truth.sum(axis=0), 2, 1)
            late = np.pad(leaky, (101, 0))
            write(tmp_path / f"{seconds}/late/song/{stem}.wav", [late, -late], 44_100)
        tracemalloc.start()
        try:
            msdm("--mode=evaluate", f"--input={seconds}/in", f"--estimates={seconds}/late")
            _, most = tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()
        metrics = json.loads(Path("output/metrics.json").read_text())
        assert metrics["sdr"]["all"] == pytest.approx(20, abs=0.1)
        scores = [float(row["si_sdri"]) for row in read_csv("output/metrics.csv")]
        assert scores == pytest.approx([20] * (seconds - 2), abs=0.4)
        return most

    peak(4)  # What is imported on first use does not count.
    short = peak(50)
    assert peak(120) < 1.1 * short


def test_a_poor_estimate_is_moved_only_with_the_others():
    a, b = noises(2)
    truth = {"a": Spool([a]), "b": Spool([b])}
    poor = Spool([np.roll(0.3 * b + a, 100)])
    for delay in (0, 100):
        estimates = {"a": Spool([np.roll(a, delay)]), "b": poor}
        found = alignment.delays(estimates, truth, len(a), 22_050)
        assert found == pytest.approx({"a": delay, "b": delay}, abs=0.01)


def test_scoring_again_follows_the_stem_names_and_loses_nothing(msdm, tmp_path):
    truth = noises(2, seconds=1)
    for number, stem in enumerate(("bass", "drums")):
        write(tmp_path / f"in/song/{stem}.wav", truth[number])
        write(tmp_path / f"ours/song/{number}.wav", truth[number] + truth[1 - number] / 10)
        write(tmp_path / f"theirs/song/{stem}.wav", truth.sum(axis=0))
    (tmp_path / "output").mkdir()
    Path("output/metrics.csv").write_text("my own table")

    def score(system, names=""):
        Path("ours/stem-names.txt").write_text(names or "0.wav = bass\n1.wav = drums")
        msdm("--mode=evaluate", "--input=in", "--page", f"--estimates={system}")
        return json.loads(Path("output/metrics (msdm)/metrics.json").read_text())["active"]["all"]

    assert score("ours", "0.wav = drums\n1.wav = bass") < -15
    scores = [score(system) for system in ("ours", "theirs", "ours")]
    assert scores == pytest.approx([20, 0, 20], abs=0.3)
    kept, given = (soundfile.read(p)[0] for p in ("output/tracks/song/bass.wav", "ours/song/0.wav"))
    np.testing.assert_allclose(kept, given, atol=1e-6)
    assert Path("output/metrics.csv").read_text() == "my own table"
    assert len(list(Path("output").glob("*/metrics.json"))) == 4


def test_a_flat_folder_of_clips_scores_as_a_nested_one_does(msdm, tmp_path):
    for number, clip in enumerate(noises(3)):
        write(tmp_path / f"in/{number}/bass.wav", clip[::-1])
        write(tmp_path / f"flat/take_{number}.wav", clip)
        write(tmp_path / f"nested/take_{number}/mixture.wav", clip)

    def figures(name):
        command = "--mode=evaluate", "--task=generate", "--input=in", f"--estimates={name}"
        msdm(*command, warns="so few clips (3)")
        return json.loads(Path("output/distances.json").read_text())["generated"][name]

    assert figures("flat") == figures("nested")


def toy_model(stems, rate=1000):
    return msdm_jax.Model.of(lambda x, s: x * 0.01 / (0.01 + s**2), stems, rate, 1024)


def test_stems_that_no_track_has_are_not_scored_or_count_as_other(tmp_path):
    model = toy_model(["bass", "drums", "piano", "other"])
    write_track(tmp_path / "two/a", ["bass", "drums"], rate=1000)
    assert list(model.evaluate(tmp_path / "two", sampler="fast")["paper"]) == [
        "bass",
        "drums",
        "all",
    ]
    for stem, hertz in ("bass", 100), ("other", 200):
        write(tmp_path / f"rest/a/{stem}.wav", tone(hertz, rate=1000), 1000)
    ratios = model.evaluate(tmp_path / "rest", sampler="momentum")["sdr"]
    assert list(ratios) == ["bass", "other", "all"]
    assert ratios["other"] == pytest.approx(ratios["bass"], abs=1e-3)  # Their errors are opposite.


@pytest.mark.filterwarnings("ignore:a Frechet distance from so few", "ignore:the two sets differ")
def test_generation_is_scored_with_an_embedding_of_ones_own(tmp_path):
    write_track(tmp_path / "a", ["bass", "drums"], seconds=4.2, rate=1000)
    model, rows = toy_model(["bass", "drums"]), []

    def embed(audio, rate):
        rows.append(np.abs(audio[:rate]).reshape(-1, 4))
        return rows[-1]

    figures = model.evaluate(tmp_path, "generate", sampler="fast", count=3, embed=embed)
    made, real = np.concatenate(rows[:3]), np.concatenate(rows[3:])
    assert figures["generated"]["bass+drums"]["frechet_distance"] == pytest.approx(
        msdm_jax.frechet_distance(real, made)
    )
    assert figures["generated"]["bass+drums"]["kernel_distance"] == pytest.approx(
        msdm_jax.kernel_distance(real, made)
    )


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
    first = msdm(*command).splitlines()[-8:]
    metrics = json.loads(Path("output/metrics.json").read_text())
    assert msdm_jax.load("m").evaluate("in", sampler="fast") == metrics

    msdm(*IMPORT, f"--input={FIXTURES}/joint.ckpt", "--output=again")
    shutil.copytree("in", "moved", copy_function=shutil.copyfile)
    monkeypatch.setattr("msdm_jax.evaluation.separation.job_for", None)
    again = "--mode=evaluate", "--input=moved", "--checkpoint=again", "--preset=fast"
    assert msdm(*again).splitlines()[-8:] == first
    for change in ("--shifts=2", "--seed=1", "--stems=bass"):
        with pytest.raises(TypeError):
            msdm(*command, change)


def test_an_isdm_that_lacks_stems_is_scored_on_their_own_mixture(msdm, tmp_path, monkeypatch):
    for stem in ("bass", "drums"):
        flags = f"--config.data.target={stem}", f"--output=isdm/{stem}"
        msdm(*IMPORT, f"--input={FIXTURES}/single.ckpt", *flags)
    write_track(tmp_path / "in/a", seconds=2.4, rate=1000)
    model = msdm_jax.load("isdm")
    assert model.stems == ("bass", "drums")

    def written(name, *flags):
        printed = msdm("--mode=evaluate", "--input=in", "--checkpoint=isdm", *flags)
        return printed, json.loads(Path(f"output/{name}.json").read_text())

    def separated_mixture():
        return read_stems(Path("output/tracks/a"), model.stems).sum(axis=0)

    printed, metrics = written("metrics", "--preset=fast", "--page")
    assert model.evaluate("in", sampler="fast")["paper"] == metrics["paper"]
    assert "Each mixture is the sum of: bass, drums\n" in printed
    truth = read_stems(tmp_path / "in/a")
    np.testing.assert_allclose(separated_mixture(), truth[:2].sum(axis=0), atol=1e-3)

    printed, _ = written("metrics", "--preset=fast", "--page", f"--config.data.stems={STEMS}")
    assert "Not scored, for want of estimates: guitar, piano" in printed
    np.testing.assert_allclose(separated_mixture(), truth.sum(axis=0), atol=1e-3)

    monkeypatch.setattr(generation, "caveats", lambda *_: [])
    _, distances = written("distances", "--preset=fast", "--task=generate")
    assert model.evaluate("in", "generate", sampler="fast") == distances
    command = "--mode=evaluate", "--input=in", "--checkpoint=isdm", "--task=accompany"
    msdm(*command, f"--config.data.stems={STEMS}", fails="to accompany, they must be the model's")


@pytest.mark.slow
def test_the_journal_notices_an_edited_preset_file(msdm, tracks):
    def score(share):
        Path("mine.py").write_text(
            "import msdm_jax\n"
            "def sampler():\n"
            f"    step = lambda key, denoise, now, before, sigma: {share} * now.x\n"
            "    return msdm_jax.Sampler(step=step, posterior='projected', steps=2, churn=0)\n"
        )
        msdm("--mode=evaluate", *tracks, "--preset=mine.py")
        return json.loads(Path("output/metrics.json").read_text())["sdr"]["all"]

    assert score(0.5) != score(0.1)


@pytest.mark.slow
def test_the_journal_notices_an_edited_network_file(msdm, tracks):
    def score(change):
        Path("net.py").write_text(
            "import flax.linen as nn\n"
            "class Net(nn.Module):\n"
            "    @nn.compact\n"
            "    def __call__(self, x, sigma):\n"
            "        gain = self.param('gain', nn.initializers.ones, (4, 1))\n"
            f"        return {change}(9 * gain * x) / 30\n"
        )
        if not Path("own").exists():
            config = restore_config(dict(data=dict(sample_rate=1000, length=1200)))
            config.network.kind = OWN
            Checkpoint(Path("own"), config, 0.1).write(weights={"gain": np.ones((4, 1), "f")})
        msdm(
            "--mode=evaluate",
            "--input=in",
            "--checkpoint=own",
            "--network=net.py:Net",
            "--preset=fast",
        )
        return json.loads(Path("output/metrics.json").read_text())["sdr"]["all"]

    assert score("nn.tanh") != score("nn.relu")


def test_other_weights_have_another_fingerprint(tracks):
    engine = msdm_jax.load("m")._engine
    doubled = jax.tree.map(lambda weight: 2 * np.asarray(weight), engine.denoiser)
    assert dataclasses.replace(engine, denoiser=doubled).fingerprint() != engine.fingerprint()


@pytest.mark.slow
def test_sub_distances_cover_all_fourteen_subsets_whatever_the_batch(msdm, tracks, monkeypatch):
    command = "--mode=evaluate", "--task=accompany", *tracks, "--config.accompany.steps=5"
    monkeypatch.setattr(generation, "caveats", lambda *_: ["a caveat"])
    msdm(*command, warns="a caveat")
    rows = read_csv("output/distances.csv")
    assert list(rows[0]) == ["generated", "log_mel_distance", "log_mel_kernel_distance"]
    assert len({row["generated"] for row in rows}) == 14
    distances = [float(row["log_mel_distance"]) for row in rows]
    assert min(distances) > 0
    coherence = json.loads(Path("output/distances.json").read_text())["coherence"]
    assert list(coherence) == [row["generated"] for row in rows]
    levels = {name for name in coherence["bass+piano"] if name.endswith("_db")}
    assert levels == {"bass_db", "piano_db"}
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
