"""Times whole jobs, through the command and through Python, as a user would wait for them.

    python benchmarks/modes.py [--against OTHER_CHECKOUT] [--rounds 3] [--only WORD ...]

Each job runs once with an empty compilation cache, and then warm in each round. With --against,
another checkout takes turns with this one, in the same environment.
"""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

from msdm_jax import bundled
from msdm_jax.audio.arrays import resample
from msdm_jax.reports.tables import table

ROOT = Path(__file__).parent.parent
RATE = 44_100

COMMANDS = {
    "separate 5 s": "--mode=separate --input=5.wav",
    "separate 2 minutes": "--mode=separate --input=120.wav",
    "generate 4 s": "--mode=generate --seconds=4",
    "mini, the paper's sampler, 16 s": "--mode=separate --checkpoint=mini --input=16.wav",
    "train tones, 200 steps": "--mode=train --config=tones --input=band --config.train.steps=200",
    "benchmark the methods": "--mode=benchmark --suite=methods",
}
PROGRAMS = {
    "Python: separate 5 s": "import msdm_jax; msdm_jax.load().separate('5.wav')",
    "Python: separate 2 minutes": "import msdm_jax; msdm_jax.load().separate('120.wav')",
}


class Timing(NamedTuple):
    seconds: float
    cpu_seconds: float


def write_inputs(folder: Path) -> None:
    """Writes the example song in stereo at several lengths, and a small dataset."""
    stems, rate = bundled.example()
    mixture = sum(stems.values())
    stereo = resample(np.stack([mixture, mixture - stems["guitar"] / 2]), rate, RATE)
    for seconds in (5, 120):
        looped = np.resize(stereo.T, (seconds * RATE, 2))
        soundfile.write(folder / f"{seconds}.wav", looped, RATE)
    soundfile.write(folder / "16.wav", np.resize(mixture, 16 * rate), rate)
    shutil.copytree(bundled.MINI_SONGS, folder / "band")


def run(job: str, checkout: Path, folder: Path, cache: Path) -> Timing:
    """Runs one job of one checkout, and removes what it wrote."""
    if job in COMMANDS:
        arguments = [str(checkout / "run.py"), *COMMANDS[job].split()]
    else:
        arguments = ["-c", PROGRAMS[job]]
    settings = {"PYTHONPATH": str(checkout), "JAX_COMPILATION_CACHE_DIR": str(cache)}
    before = os.times()
    start = time.perf_counter()
    command = [sys.executable, *arguments]
    subprocess.run(command, cwd=folder, env=os.environ | settings, capture_output=True, check=True)
    seconds = time.perf_counter() - start
    after = os.times()
    for written in ("output", "runs"):
        shutil.rmtree(folder / written, ignore_errors=True)
    user = after.children_user - before.children_user
    system = after.children_system - before.children_system
    return Timing(seconds, user + system)


def median_and_range(values: list[float]) -> str:
    return f"{statistics.median(values):.1f} ({min(values):.1f} to {max(values):.1f})"


def time_job(job: str, checkouts: dict[str, Path], folder: Path, rounds: int) -> list[dict]:
    """Returns a row for each checkout."""
    timings: dict[str, list[Timing]] = {name: [] for name in checkouts}
    with tempfile.TemporaryDirectory() as caches:
        for _ in range(1 + rounds):
            for name, checkout in checkouts.items():
                timings[name].append(run(job, checkout, folder, Path(caches, name)))
    return [
        {
            "job": job,
            "checkout": name,
            "cold, s": f"{cold.seconds:.1f}",
            "warm, s": median_and_range([timing.seconds for timing in warm]),
            "warm, CPU s": median_and_range([timing.cpu_seconds for timing in warm]),
        }
        for name, (cold, *warm) in timings.items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description="Time whole jobs, cold and warm.")
    parser.add_argument("--against", type=Path, help="another checkout, such as the last release")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--only", nargs="+", default=[""], help="words in the names of jobs")
    args = parser.parse_args()
    checkouts = {"this": ROOT.resolve()}
    if args.against:
        checkouts["other"] = args.against.resolve()
    with tempfile.TemporaryDirectory() as folder:
        write_inputs(Path(folder))
        for job in COMMANDS | PROGRAMS:
            if any(word in job for word in args.only):
                print(table(time_job(job, checkouts, Path(folder), args.rounds)), flush=True)


if __name__ == "__main__":
    main()
