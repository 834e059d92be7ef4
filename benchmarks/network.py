"""The 405 M-parameter network beside audio-diffusion-pytorch 0.0.43, with the same weights.

    make benchmark

Each side has a process of its own, for its peak memory. They take turns, round after round, so
that whatever else slows the machine slows both.
"""

import argparse
import functools
import resource
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np

Job = Callable[[], Any]

SETTINGS: dict[str, Any] = dict(
    in_channels=4,
    channels=256,
    patch_blocks=1,
    patch_factor=16,
    kernel_sizes_init=[1, 3, 7],
    multipliers=[1, 2, 4, 4, 4, 4, 4],
    factors=[4, 4, 4, 2, 2, 2],
    num_blocks=[2, 2, 2, 2, 2, 2],
    attentions=[False, False, False, True, True, True],
    attention_heads=8,
    attention_features=128,
    attention_multiplier=2,
    resnet_groups=8,
    kernel_multiplier_downsample=2,
    use_nearest_upsample=False,
    use_skip_scale=True,
    use_attention_bottleneck=True,
    use_context_time=True,
    diffusion_sigma_data=0.2,
    diffusion_dynamic_threshold=0.0,
)
X = 0.2 * np.random.default_rng(0).standard_normal((1, 4, 262_144), np.float32)
SIGMA = np.array([0.2], np.float32)
SCAN_STEPS = 3


def torch_model() -> Any:
    import torch
    from audio_diffusion_pytorch import LogNormalDistribution, Model1d

    torch.manual_seed(0)
    return Model1d(**SETTINGS, diffusion_sigma_distribution=LogNormalDistribution(-3.0, 1.0))


def write_checkpoint(folder: Path) -> None:
    import torch

    from msdm_jax.checkpoints.lightning import import_checkpoints
    from msdm_jax.config import load_config

    state = torch_model().state_dict(prefix="model.")
    torch.save({"state_dict": state, "hyper_parameters": SETTINGS}, folder / "full.ckpt")
    import_checkpoints([folder / "full.ckpt"], folder / "model", load_config("msdm"))


def torch_job(task: str, precision: str, folder: Path) -> Job:
    import torch

    model, x, sigma = torch_model(), torch.from_numpy(X), torch.from_numpy(SIGMA)
    optimizer = torch.optim.Adam(model.parameters(), 1e-4, betas=(0.9, 0.99))
    autocast = functools.partial(torch.autocast, "cpu", enabled=precision == "bfloat16")

    def evaluate() -> np.ndarray:
        with torch.inference_mode(), autocast():
            return model.diffusion.denoise_fn(x, sigmas=sigma).float().numpy()

    def scan() -> None:
        with autocast():  # One context for all, so that PyTorch too can round its weights once.
            for _ in range(SCAN_STEPS):
                with torch.no_grad():
                    model.diffusion.denoise_fn(x, sigmas=sigma)

    def train() -> None:
        optimizer.zero_grad()
        with autocast():
            loss = model(x)
        loss.backward()
        optimizer.step()

    return {"evaluate": evaluate, "scan": scan, "train": train}[task]


def jax_job(task: str, precision: str, folder: Path) -> Job:
    from msdm_jax.cli import runtime

    runtime.tune_cpu()
    import msdm_jax
    from msdm_jax import parallel
    from msdm_jax.datasets.loader import Batch
    from msdm_jax.inference.runner import find_checkpoints, load_runner
    from msdm_jax.training.step import make_step
    from msdm_jax.training.workdir import Workdir

    checkpoints = find_checkpoints([folder / "model"])
    config = checkpoints[0].config
    config.inference.precision = config.train.precision = precision
    if task != "train":
        model = msdm_jax.Model(load_runner(checkpoints))
        if task == "evaluate":
            return lambda: model.denoise(X, SIGMA)
        sampler = msdm_jax.Sampler(steps=SCAN_STEPS, posterior="projected", corrections=0)
        return lambda: model.separate(X[0, 0], 22_050, sampler=sampler, progress=False) and None

    config.train.init = str(folder / "model")
    states = [parallel.replicate(Workdir(folder / "run", config).start())]
    step, no = parallel.map_shares(make_step(config), donate=True), np.zeros(1, bool)
    share = parallel.scatter((Batch(X, no, np.zeros(1, np.uint32)), no))

    def train() -> None:
        state, metrics = step(states.pop(), share)
        states.append(state)
        float(metrics.gradient_norm)
        state.step.block_until_ready()

    return train


@functools.cache
def job(make: Callable[[str, str, Path], Job], *arguments: Any) -> Job:
    return make(*arguments)


def timed(make: Callable[[str, str, Path], Job], *arguments: Any) -> tuple[float, float, Any]:
    """Seconds, this process's peak memory in GB, and the result."""
    work, start = job(make, *arguments), time.perf_counter()
    result = work()
    seconds = time.perf_counter() - start
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9, result


def compare(task: str, precision: str, folder: Path, rounds: int) -> dict[str, Any]:
    with process() as theirs, process() as ours:
        runs = [
            [pool.submit(timed, make, task, precision, folder).result() for pool, make in sides]
            for sides in [((theirs, torch_job), (ours, jax_job))] * (rounds + 1)
        ]
    seconds = np.array([[side[0] for side in run] for run in runs])
    torch_s, jax_s = np.median(seconds[1:], axis=0) / (SCAN_STEPS if task == "scan" else 1)
    (_, torch_gb, expected), (_, jax_gb, result) = runs[-1]
    return {
        "task": f"{task}, {precision}",
        "PyTorch s": torch_s,
        "JAX s": jax_s,
        "speed-up": torch_s / jax_s,
        "of fastest rounds": seconds[1:, 0].min() / seconds[1:, 1].min(),
        "PyTorch GB": torch_gb,
        "JAX GB": jax_gb,
        "compile s": seconds[0, 1] - np.median(seconds[1:, 1]),
        "largest difference": "" if result is None else f"{np.abs(result - expected).max():.1e}",
    }


def process() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, get_context("spawn"))


def main() -> None:
    from msdm_jax.evaluation.report import table

    parser = argparse.ArgumentParser(description="Time the paper's network against PyTorch.")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--tasks", nargs="+", default=["evaluate", "scan", "train"])
    parser.add_argument("--precisions", nargs="+", default=["float32", "bfloat16"])
    parser.add_argument("--keep", type=Path, help="a folder that keeps the weights between runs")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        folder = args.keep or Path(temporary)
        if not (folder / "model").exists():
            folder.mkdir(parents=True, exist_ok=True)
            with process() as pool:
                pool.submit(write_checkpoint, folder).result()
        print(
            table([compare(t, p, folder, args.rounds) for t in args.tasks for p in args.precisions])
        )


if __name__ == "__main__":
    main()
