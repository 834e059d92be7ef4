"""Training: it learns, survives interruption, and ignores the device count."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest
import soundfile
from helpers import FIXTURES, ROOT, TINY, read_stems, start, tone, write, write_track

import msdm_jax
from msdm_jax.checkpoints import store
from msdm_jax.cli import main
from msdm_jax.datasets.store import Split
from msdm_jax.families.weights import weight_shapes
from msdm_jax.storage.lock import exclusive

pytestmark = pytest.mark.usefixtures("quick_compiles")

STEPS = 6


@pytest.fixture(scope="module")
def flags(tmp_path_factory):
    """For a tiny model, on prepared tones."""
    root = tmp_path_factory.mktemp("tones")
    for number in range(4):
        write_track(root / f"in/{number}", ("bass", "drums", "guitar", "piano"), number, 0.05)
    write_track(root / "musdb-in/0", ("bass", "other", "vocals"), 0, 0.05)
    data = [f"--config.data.dir={root}"]
    assert main(["--mode=prepare", f"--input={root}/in", *data]) == 0
    assert main(["--mode=prepare", f"--input={root}/in/0", *data, "--config.data.name=one"]) == 0
    assert main(["--mode=prepare", "--config=musdb", f"--input={root}/musdb-in", *data]) == 0
    return [
        *("--mode=train", "--config=msdm", *data, *TINY),
        *(f"--config.train.steps={STEPS}", "--config.train.save_every=2"),
        *("--config.train.precision=float32", "--config.optimizer.learning_rate=1e-3"),
    ]


def weights(workdir):
    (checkpoint,) = store.find(Path(workdir))
    tree = checkpoint.read("weights", weight_shapes(checkpoint.config))
    return checkpoint.step, np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


@pytest.fixture(scope="module")
def unbroken(flags, tmp_path_factory):
    workdir = tmp_path_factory.mktemp("unbroken")
    assert main([*flags, f"--workdir={workdir}"]) == 0
    return workdir


def assert_close_weights(workdir, unbroken):
    """Adam turns the rounding noise of a gradient that should be zero into whole steps."""
    (step, ours), (_, theirs) = weights(workdir), weights(unbroken)
    assert step == STEPS
    assert np.quantile(np.abs(ours - theirs), 0.99) < 1e-5


def steps(workdir):
    return sorted(int(name) for name in os.listdir(Path(workdir, "checkpoints")))


def test_it_keeps_the_last_two_and_the_best(unbroken):
    assert steps(unbroken) == [4, 6]
    (best,), (latest,) = store.find(unbroken / "best"), store.find(unbroken)
    assert best.validation_loss <= latest.validation_loss


def test_an_old_checkpoint_is_emptied_before_it_goes_but_a_linked_copy_is_not(
    msdm, flags, unbroken, monkeypatch
):
    shutil.copytree(unbroken, "run")
    shutil.copytree("run/best", "linked", copy_function=os.link)
    before, sizes = weights("linked")[1], {}
    monkeypatch.setattr(shutil, "rmtree", lambda old, **_: sizes.update(files_in(Path(old))))
    msdm(*flags, "--workdir=run", f"--config.train.steps={STEPS + 1}")
    assert {size for path, size in sizes.items() if f"checkpoints/.{4:08d}" in path} == {0}
    np.testing.assert_array_equal(weights("linked")[1], before)


def files_in(folder):
    return {str(path): path.stat().st_size for path in folder.rglob("*") if path.is_file()}


@pytest.mark.slow
def test_a_kill_during_a_save_resumes_to_the_same_weights(msdm, flags, unbroken, tmp_path):
    process, deadline = start(*flags, "--workdir=run"), time.time() + 300
    while not list(tmp_path.glob("run/checkpoints/.00000004.partial/weights*")):
        assert process.poll() is None
        assert time.time() < deadline
        time.sleep(0.001)
    process.kill()
    process.communicate()
    assert weights("run")[0] < STEPS
    msdm(*flags, "--workdir=run")
    np.testing.assert_array_equal(weights("run")[1], weights(unbroken)[1])
    assert steps("run") == [4, 6]


@pytest.mark.parametrize("part", ["msdm.json", "state/manifest.ocdbt"])
def test_a_damaged_checkpoint_gives_way_to_the_one_before(msdm, flags, unbroken, part):
    shutil.copytree(unbroken, "run")
    Path("run/checkpoints/00000006", part).write_text("{")
    assert "from its step 4" in msdm(*flags, "--workdir=run", warns="falling back to step 4")
    np.testing.assert_array_equal(weights("run")[1], weights(unbroken)[1])
    assert steps("run") == [4, 6]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_saves_first(msdm, flags, unbroken, monkeypatch, number):
    def signal_once(line):
        if line.startswith("step 2: validation"):
            signal.raise_signal(number)

    with monkeypatch.context() as patch:
        patch.setattr("tqdm.tqdm.write", signal_once)
        assert main([*flags, "--workdir=run"]) == 130
    assert weights("run")[0] == 4  # Step 3 carries the request, and is read by the next save.
    msdm(*flags, "--workdir=run")
    np.testing.assert_array_equal(weights("run")[1], weights(unbroken)[1])


def test_a_non_finite_loss_leaves_the_last_good_checkpoint(msdm, flags, unbroken, monkeypatch):
    shutil.copytree(unbroken, "run")
    monkeypatch.setattr("msdm_jax.datasets.loader.Crops.gain", lambda *_: np.nan)
    msdm(*flags, "--workdir=run", "--config.train.steps=9", fails="not finite at step 7")
    np.testing.assert_array_equal(weights("run")[1], weights(unbroken)[1])


def test_what_cannot_work_is_refused(msdm, flags, unbroken):
    wider = "--config.network.wave.channels=16"
    msdm(*flags, f"--workdir={unbroken}", wider, fails="cannot resume: network.wave.channels is 8")
    msdm(*flags, f"--checkpoint={unbroken}", wider, fails="cannot fine-tune")
    msdm(*flags, "--config.train.accumulate=3", fails="train.batch_size")
    msdm(*flags, "--config.data.stems=bass,kazoo", fails="unknown stem 'kazoo'")
    msdm(*flags, "--config.data.sample_rate=8000", fails="at 22050 Hz")
    msdm(*flags, "--workdir=gs://bucket/run", fails="--workdir: gs://bucket/run is a URL")
    msdm(*flags, "--config.workdir=s3://bucket/run", fails="workdir: s3://bucket/run is a URL")
    msdm(*flags, "--config=isdm", fails="one stem at a time")
    msdm("--mode=train", "--config=configs/msdm.py", fails="--mode=prepare")


def test_a_run_resumes_only_with_its_own_dataset_and_loss(msdm, flags, unbroken):
    shutil.copytree(unbroken, "my run")
    run = *flags, "--workdir=my run"
    said = msdm(*run, "--config.data.name=one", fails="the dataset has changed")
    assert "fine-tune this run there, add --checkpoint='my run'" in said
    data = Path(flags[2].partition("=")[2])
    for path in data.glob(
        "in/*/*.wav"
    ):  # Only the sound differs: names, lengths and levels do not.
        write(Path("inverted", *path.parts[-2:]), -soundfile.read(path)[0])
    msdm(
        *run, "--input=inverted", "--config.data.name=inverted", fails="dataset's audio has changed"
    )
    msdm(*run, "--config.loss.log_sigma_mean=-2", fails="loss.log_sigma_mean is -3.0 there")
    Path("mine.py").write_text("def loss(key, denoise, x):\n    return denoise(x, 1.0).var()")
    msdm(*run, "--loss=mine.py:loss", fails="the loss has changed")
    shutil.copytree(data / "slakh", "moved/renamed")
    moved = "--config.data.dir=moved", "--config.data.name=renamed"
    assert "Use it with --checkpoint='my run'" in msdm(*run, *moved)


def test_accumulation_and_remat_change_nothing(msdm, flags, unbroken):
    msdm(*flags, "--workdir=run", "--config.train.accumulate=2", "--config.train.remat=True")
    assert_close_weights("run", unbroken)


def finish(*processes):
    try:
        for process in processes:
            _, errors = process.communicate(timeout=400)
            assert process.returncode == 0, errors
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_four_devices_train_and_sample_as_one_does(msdm, flags, unbroken, tmp_path):
    four = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    finish(start(*flags, "--workdir=run", env=four))
    assert_close_weights("run", unbroken)
    generate = (
        "--mode=generate",
        f"--checkpoint={unbroken}",
        "--preset=fast",
        "--count=5",
        "--seconds=0.005",
    )
    finish(start(*generate, "--output=four", env=four))
    msdm(*generate, "--output=one")
    for song in ("000", "003", "004"):
        ours, theirs = (read_stems(tmp_path / folder / song) for folder in ("four", "one"))
        np.testing.assert_allclose(ours, theirs, atol=1e-4)


@pytest.fixture(scope="module")
def two_hosts(flags, unbroken, tmp_path_factory):
    """Their folder, and for each of several commands, both hosts' statuses and standard errors."""
    root, data = tmp_path_factory.mktemp("hosts"), Path(flags[2].partition("=")[2])
    shutil.copytree(unbroken, root / "0")
    score = ["--mode=evaluate", f"--checkpoint={unbroken}", "--preset=fast", f"--input={data}/in"]
    assert main([*score, f"--output={root}/alone"]) == 0
    assert main([*score, f"--output={root}/scores1", "--count=1"]) == 0
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        cluster = [f"--coordinator=127.0.0.1:{probe.getsockname()[1]}", "--hosts=2"]

    def start_host(n):
        joined = [*cluster, f"--host={n}"]
        commands = [
            [*flags, "--workdir=shared", *joined],
            [*score, f"--output=scores{n}", *joined],
            [*flags, f"--workdir={n}", "--config.train.steps=8"],
            [*score, *["--input=nope"] * n, *joined],
        ]
        command = [sys.executable, ROOT / "tests/host.py", json.dumps(commands)]
        direct = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
        direct |= {"PYTHONPATH": str(ROOT), "JAX_PLATFORMS": "cpu"}
        return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=direct, cwd=root)

    hosts = [start_host(n) for n in (0, 1)]
    try:
        printed = [json.loads(host.communicate(timeout=400)[0].splitlines()[-1]) for host in hosts]
    finally:
        for host in hosts:
            host.kill()
    return root, dict(
        zip(("train", "score", "stale", "fail"), zip(*printed, strict=True), strict=True)
    )


@pytest.mark.slow
def test_two_hosts_train_as_one_does(two_hosts, unbroken):
    root, outcomes = two_hosts
    assert [status for status, _ in outcomes["train"]] == [0, 0], outcomes["train"]
    assert_close_weights(root / "shared", unbroken)


@pytest.mark.slow
def test_two_hosts_share_the_tracks_and_give_one_hosts_figures(two_hosts):
    """Only host 1 had the first track's result. It scores two more, and host 0 keeps all four."""
    root, outcomes = two_hosts
    assert [status for status, _ in outcomes["score"]] == [0, 0], outcomes["score"]
    assert (root / "scores0/metrics.csv").read_text() == (root / "alone/metrics.csv").read_text()
    assert [len(os.listdir(root / f"scores{n}/journal")) for n in (0, 1)] == [4, 3]


@pytest.mark.slow
def test_a_host_with_a_stale_workdir_stops_the_run(two_hosts, unbroken):
    def contents(folder):
        paths = [path for path in folder.rglob("*") if path.is_file() and path.name != ".lock"]
        return {path.relative_to(folder): path.read_bytes() for path in paths}

    root, outcomes = two_hosts
    for status, errors in outcomes["stale"]:
        assert status == 1
        assert f"the step is {STEPS} on host 0, but 0 on host 1" in errors
    assert contents(root / "0") == contents(unbroken)


@pytest.mark.slow
def test_a_host_that_fails_stops_one_that_waits_for_it(two_hosts):
    waiting, failing = two_hosts[1]["fail"]
    assert waiting[0] == failing[0] == 1
    assert "host 1 has stopped: --mode=evaluate needs one --input" in waiting[1]


ELSEWHERE = {"msdm", "tones", "bundled", "mini", "mini_mixture", "cascade", "cascade_mixture"}
ALWAYS = {"aware", "isdm", "musdb_finetune"}  # `make test-slow` trains the rest.


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=() if name in ALWAYS else pytest.mark.slow)
        for name in sorted({path.stem for path in ROOT.glob("configs/*.py")} - ELSEWHERE)
    ],
)
def test_every_other_config_takes_a_step(msdm, flags, name):
    shrunk = [flag for flag in flags if "precision" not in flag] + ["--config.train.steps=1"]
    if name == "musdb_finetune":
        msdm(
            "--mode=import",
            f"--input={FIXTURES}/single.ckpt",
            "--output=start",
            "--config.data.target=bass",
        )
        (start,) = store.find(Path("start"))
        shrunk += [
            f"--config.network.wave.{key}={value}"
            for key, value in start.config.network.wave.items()
        ]
        shrunk += [
            "--checkpoint=start",
            "--config.data.target=bass",
            "--config.network.sigma_data=0.1",
        ]
    if name == "aware":
        shrunk += ["--config.train.sample_every=1", "--config.data.length=1024"]
    if name in ("small", "mini_isdm"):
        shrunk += ["--config.train.accumulate=4"]
    if "musdb" not in name:
        shrunk += ["--config.data.name=one", "--config.data.sample_rate=22050"]
    msdm(*shrunk, f"--config={name}" + (":bass" if "isdm" in name else ""), "--workdir=run")
    step, values = weights("run")
    assert step == 1
    assert np.isfinite(values).all()
    if name == "musdb_finetune":
        assert 0 < np.abs(values - weights("start")[1]).max() < 1.1e-3
    if name == "aware":
        log = next(Path("run/logs").iterdir()).read_bytes()
        for tag in (
            b"train/loss",
            b"examples_per_second",
            b"validation_si_sdri/all",
            b"audio/bass",
        ):
            assert tag in log


def test_a_second_trainer_is_refused_until_the_first_has_gone(msdm, flags, unbroken):
    shutil.copytree(unbroken, "run")
    with exclusive(Path("run"), "training"):
        msdm(*flags, "--workdir=run", fails="another run is training there")
    assert f"Resuming run from its step {STEPS}" in msdm("--mode=train", "--workdir=run")
    msdm(*flags, "--workdir=run", f"--checkpoint={unbroken}", fails="did not start from")


def test_a_format_1_run_and_dataset_still_open(msdm, tmp_path):
    """The fixtures were written by release 0.1.0, and must never be regenerated."""
    shutil.copytree(FIXTURES / "format1", tmp_path, dirs_exist_ok=True)
    answer = np.load("answer.npz")
    ours = msdm_jax.load("run").denoise(answer["x"], 0.1)
    np.testing.assert_allclose(ours, answer["denoised"], atol=1e-5)
    stored = Split(Path("prepared/slakh"), "train")
    write_track(tmp_path / "source", stored.stems, seconds=0.05)
    original = read_stems(tmp_path / "source", stored.stems)[:, 0]
    np.testing.assert_allclose(stored.read(0, 0, stored.tracks[0].samples), original, atol=1e-5)
    before, same = weights("run")[1], Path("flags.txt").read_text().split()
    write_track(tmp_path / "other/a", seed=5)
    write(tmp_path / "other/a/bass.wav", tone(90, level=0.5))
    other = "--input=other", "--config.data.name=other"
    msdm("--mode=train", "--config=msdm", *same, *other, fails="the dataset has changed")
    msdm("--mode=train", "--config=msdm", *same, "--config.train.steps=3")
    assert weights("run")[0] == 3
    assert 0 < np.abs(weights("run")[1] - before).max() < 0.03
