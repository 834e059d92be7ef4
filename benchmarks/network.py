"""The 405 M-parameter network beside audio-diffusion-pytorch 0.0.43, with the same weights.

    make benchmark

Each side has a process of its own, and both are set up alike: as Python starts them, or with
--tune-allocator as the `msdm` command sets itself up. They take turns, and swap places every round,
so that whatever else slows the machine slows both. A speed-up is the ratio within one round.

A step of `train` is the same work on both sides: the loss, its gradient and that gradient's norm,
Adam, and the weights' moving average. In `train-bare` PyTorch skips the norm and the average.
"""

import argparse
import functools
import itertools
import resource
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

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

    def train_bare() -> None:
        optimizer.zero_grad()
        with autocast():
            loss = model(x)
        loss.backward()
        optimizer.step()

    weights = list(model.parameters())
    average = [w.detach().clone() for w in weights] if task == "train" else []

    def train() -> None:
        train_bare()
        float(torch.nn.utils.get_total_norm([w.grad for w in weights if w.grad is not None]))
        torch.optim.swa_utils.get_ema_multi_avg_fn(0.9999)(average, weights, None)

    return {"evaluate": evaluate, "scan": scan, "train": train, "train-bare": train_bare}[task]


def jax_job(task: str, precision: str, folder: Path) -> Job:
    import msdm_jax
    from msdm_jax import parallel
    from msdm_jax.datasets.loader import Batch
    from msdm_jax.inference.loading import find_checkpoints, load_engine
    from msdm_jax.training.step import make_step
    from msdm_jax.training.workdir import Workdir

    checkpoints = find_checkpoints([folder / "model"])
    config = checkpoints[0].config
    config.inference.precision = config.train.precision = precision
    if not task.startswith("train"):
        model = msdm_jax.Model(load_engine(checkpoints))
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


class Turn(NamedTuple):
    seconds: float
    peak_gb: float
    result: Any


@functools.cache
def job(make: Callable[[str, str, Path], Job], *arguments: Any) -> Job:
    return make(*arguments)


def take_turn(make: Callable[[str, str, Path], Job], *arguments: Any) -> Turn:
    work, start = job(make, *arguments), time.perf_counter()
    result = work()
    seconds = time.perf_counter() - start
    return Turn(seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9, result)


def compare(task: str, precision: str, folder: Path, rounds: int, tuned: bool) -> dict[str, Any]:
    """One round more comes first, for compiling and warming up."""
    theirs: list[Turn] = []
    ours: list[Turn] = []
    with process(tuned) as torch_pool, process(tuned) as jax_pool:
        sides = [(theirs, torch_pool, torch_job), (ours, jax_pool, jax_job)]
        for _ in range(1 + rounds):
            for turns, pool, make in sides:
                turns.append(pool.submit(take_turn, make, task, precision, folder).result())
            sides.reverse()
    torch_s, jax_s = (np.array([turn.seconds for turn in turns[1:]]) for turns in (theirs, ours))
    evaluations = SCAN_STEPS if task == "scan" else 1
    expected, result = theirs[-1].result, ours[-1].result
    return {
        "task": f"{task}, {precision}",
        "PyTorch s": spread(torch_s / evaluations),
        "JAX s": spread(jax_s / evaluations),
        "speed-up": spread(torch_s / jax_s),
        "PyTorch GB": theirs[-1].peak_gb,
        "JAX GB": ours[-1].peak_gb,
        "compile s": ours[0].seconds - np.median(jax_s),
        "largest difference": "" if result is None else f"{np.abs(result - expected).max():.1e}",
    }


def spread(values: np.ndarray) -> str:
    return f"{np.median(values):.2f} ({values.min():.2f} to {values.max():.2f})"


def process(tuned: bool = False) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, get_context("spawn"), tune_allocator if tuned else None)


def tune_allocator() -> None:
    from msdm_jax.cli import runtime

    runtime.tune_cpu()


def main() -> None:
    from msdm_jax.reports.tables import table

    parser = argparse.ArgumentParser(description="Time the paper's network against PyTorch.")
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--tasks", nargs="+", default=["evaluate", "scan", "train"])
    parser.add_argument("--precisions", nargs="+", default=["float32", "bfloat16"])
    parser.add_argument("--tune-allocator", action="store_true", help="on both sides")
    parser.add_argument("--keep", type=Path, help="a folder that keeps the weights between runs")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        folder = args.keep or Path(temporary)
        if not (folder / "model").exists():
            folder.mkdir(parents=True, exist_ok=True)
            with process() as pool:
                pool.submit(write_checkpoint, folder).result()
        cases = itertools.product(args.tasks, args.precisions)
        print(table([compare(*case, folder, args.rounds, args.tune_allocator) for case in cases]))


if __name__ == "__main__":
    main()
