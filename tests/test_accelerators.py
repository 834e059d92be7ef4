"""The branches that a GPU takes: run here against PyTorch's answers, and lowered for CUDA."""

import dataclasses
import importlib
import re
import shutil
import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FIXTURES, ROOT, STEMS

import msdm_jax
from benchmarks import traffic
from msdm_jax.cli.flags import parse
from msdm_jax.config import load_config
from msdm_jax.families.weights import build_network, weight_shapes
from msdm_jax.networks import convolution, layouts

pytestmark = pytest.mark.usefixtures("quick_compiles")


def evaluate(denoiser, x, sigma):
    return jax.jit(lambda prior: jax.vmap(prior)(x, sigma))(denoiser)


def test_they_match_pytorch_and_bf16_is_near(msdm, as_on_a_gpu):
    msdm("--mode=import", f"--input={FIXTURES}/joint.ckpt", "--output=ours")
    denoiser, answer = msdm_jax.load("ours").denoiser, np.load(FIXTURES / "joint.npz")
    assert isinstance(denoiser.weights["patch0"]["conv1"]["kernel"], layouts.Reordered)
    rounded = dataclasses.replace(denoiser, network=denoiser.network.clone(dtype=jnp.bfloat16))
    exact, near = (evaluate(d, answer["x"], answer["sigma"]) for d in (denoiser, rounded))
    np.testing.assert_allclose(exact, answer["denoised"], atol=1e-5)
    assert 0 < np.linalg.norm(near - exact) < 0.02 * np.linalg.norm(exact)


def test_isdm_matches_pytorch(msdm, as_on_a_gpu):
    inputs = [shutil.copy(FIXTURES / "single.ckpt", f"{stem}.ckpt") for stem in STEMS]
    msdm("--mode=import", *(f"--input={path}" for path in inputs))
    answer = np.load(FIXTURES / "single.npz")
    ours = evaluate(msdm_jax.load("runs/isdm").denoiser, answer["x"].repeat(4, 1), answer["sigma"])
    np.testing.assert_allclose(ours, answer["denoised"].repeat(4, 1), atol=1e-5)


def test_their_gradients_are_a_cpus(request):
    config, rng = load_config("mini"), np.random.default_rng(0)
    config.network.wave.update(multipliers=(1,), factors=(), blocks=(), attention=())
    weights = jax.tree.map(lambda like: rng.normal(0, 0.2, like.shape), weight_shapes(config))
    x = rng.normal(0, 0.1, (4, 128))

    def gradient(precision):
        def loss(weights):
            denoised = build_network(config, precision).apply({"params": weights}, x, 0.1)
            return jnp.sum(denoised**2)

        return np.concatenate(
            [g.ravel() for g in jax.tree.leaves(jax.jit(jax.grad(loss))(weights))]
        )

    expected = gradient("float32")
    request.getfixturevalue("as_on_a_gpu")
    for precision, tolerance in ("float32", 1e-4), ("bfloat16", 0.03):
        assert np.linalg.norm(gradient(precision) - expected) < tolerance * np.linalg.norm(expected)


@pytest.mark.parametrize(("platform", "native"), [("cpu", False), ("cuda", True), ("tpu", True)])
def test_the_branch_follows_the_device_and_not_the_default_backend(platform, native):
    def loss(x, kernel):
        return convolution.convolve(x, kernel, 1, jnp.bfloat16).sum()

    traced = jax.jit(jax.grad(loss, (0, 1))).trace(np.ones((32, 64)), np.ones((3, 64, 64)))
    text = traced.lower(lowering_platforms=(platform,)).as_text()
    assert bool(re.search(r"stablehlo\.convolution", text)) == native


def test_bytes_are_counted_for_each_turn_of_a_loop():
    def program(turns):
        repeat = jax.jit(lambda x: jax.lax.fori_loop(0, turns, lambda _, x: jnp.sin(x), x))
        return repeat.lower(np.ones(100_000, "f")).compile().as_text()

    more = traffic.moved(program(17)) - traffic.moved(program(7))
    assert more == pytest.approx(10 * 2 * 400_000, rel=0.01)


@pytest.mark.torch
def test_the_benchmark_runs_every_task_and_the_sides_agree():
    flags = ["--tiny", "--forms", "eager", "float32", "--rounds=1", "--steps=20"]
    command = [sys.executable, ROOT / "benchmarks/network.py", *flags]
    printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    assert printed.count("| ours, float32") == 3
    assert printed.count("Our dearest kernels") == 2


def test_the_command_takes_the_flags_of_every_job_that_is_timed(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    jobs = importlib.import_module("timing.jobs").jobs()
    modes = {parse(job.flags.split()).mode for job in jobs}
    assert modes >= {"separate", "generate", "accompany", "edit", "restore", "evaluate", "train"}


def test_the_benchmark_reports_a_form_that_disagrees_or_fails(monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    report, schedule = map(importlib.import_module, ("timing.report", "timing.schedule"))

    def result(form, answer, seconds):
        turns = [schedule.Turn(seconds, 0, answer)]
        return schedule.Result(schedule.Case("evaluate", 4, form), np.array([answer]), 0, turns)

    results = [result("eager", 1.0, 0.3), result("float32", 1.02, 0.1)]
    results.append(schedule.Result(schedule.Case("evaluate", 4, "bfloat16"), fault="no memory"))
    faults = report.show(results, types.SimpleNamespace(device="cuda", steps=1), 1e12, 80)
    assert faults == [
        "evaluate 4, bfloat16: no memory",
        "evaluate 4, float32: differs by over 0.01",
    ]
    assert re.search(
        r"float32 .* 3\.00 \(3\.00 to 3\.00\) \| 40\.00 +\| 50\.00", capsys.readouterr().out
    )
