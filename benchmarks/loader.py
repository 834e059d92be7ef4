"""How many crops a second reach a training step, through `train`, if the network costs nothing.

    python benchmarks/loader.py

`mini`'s crops come from a dataset in memory. The paper's are read from the store for every batch,
as those of a dataset that does not fit are; this one is small, so the disk itself is not timed.
"""

import argparse
import contextlib
import io
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import numpy as np
import soundfile

import msdm_jax

# A config, how many tracks it gets and their seconds, and how many steps are timed.
CASES = {"mini": (64, 16, 400), "msdm": (16, 60, 100)}


class Free(nn.Module):
    @nn.compact
    def __call__(self, x: jax.Array, sigma: jax.Array) -> jax.Array:
        return self.param("gain", nn.ones, ()) * x


def free(key: jax.Array, denoise: Any, stems: jax.Array) -> jax.Array:
    """Draws no noise, which would be an accelerator's work."""
    return denoise(stems[:, :8], 1.0).var()


def prepare(name: str, folder: Path) -> None:
    data, rng = msdm_jax.load_config(name).data, np.random.default_rng(0)
    tracks, seconds, _ = CASES[name]
    for track in range(tracks):
        (song := folder / "audio" / str(track)).mkdir(parents=True)
        for stem in data.stems:
            noise = rng.normal(0, 0.05, seconds * data.sample_rate)
            soundfile.write(song / f"{stem}.wav", noise, data.sample_rate)
    run = Path(msdm_jax.__file__).parent.parent / "run.py"
    flags = f"--config={name}", f"--input={folder}/audio", f"--config.data.dir={folder}"
    subprocess.run([sys.executable, run, "--mode=prepare", *flags], check=True, capture_output=True)


class Clock(io.StringIO):
    """Notes the time of each line that training prints about its loss."""

    def __init__(self) -> None:
        super().__init__()
        self.times: list[tuple[float, float]] = []

    def write(self, text: str) -> int:
        if ": train loss" in text:
            self.times.append((time.perf_counter(), time.process_time()))
        return len(text)


def measure(name: str, folder: Path, noise: bool, scale: float) -> str:
    config, steps = msdm_jax.load_config(name), round(CASES[name][2] * scale)
    config.workdir, config.data.dir = str(folder / f"run-{noise}"), str(folder)
    config.optimizer.update(name="adam", learning_rate=1e-4)
    config.train.update(steps=2 * steps, log_every=steps, save_every=10**6, accumulate=1)
    if name == "msdm" and "memory_gb" in config.data:
        config.data.memory_gb = 0.0
    with contextlib.redirect_stdout(Clock()) as clock:  # The first half compiles and warms up.
        msdm_jax.train(config, network=Free(), loss=None if noise else free)
    wall, cpu = np.diff(clock.times, axis=0)[0] / steps
    size, loss = config.train.batch_size, "the paper's loss" if noise else "a free loss"
    return (
        f"{name}, {loss}: {size / wall:,.0f} crops a second;"
        f" a batch of {size} takes {1e3 * wall:.1f} ms, and {1e3 * cpu:.1f} ms of CPU time"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description="Time the training data's way to the step.")
    parser.add_argument("--scale", type=float, default=1.0, help="of the number of steps")
    scale = parser.parse_args().scale
    for name in CASES:
        with tempfile.TemporaryDirectory() as folder:
            prepare(name, Path(folder))
            for noise in (False, True) if name == "mini" else (False,):
                print(measure(name, Path(folder), noise, scale), flush=True)


if __name__ == "__main__":
    main()
