"""Time the 405 M-parameter network beside the authors' PyTorch one, with the same weights.

    make benchmark

It uses an NVIDIA GPU if there is one, and then stops within nine minutes. docs/benchmarks.md
gives the method. The exit status is 1 if a case failed, or if the two sides disagree.
"""

import argparse
import itertools
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from timing import cases, report
from timing.cases import FORMS, TASKS, Case, Setup
from timing.schedule import Schedule

_ROOM_FOR_ALL = 70_000  # MiB of a card's memory. With less, the tasks go one after another.
_ON_A_CARD = dict(
    tasks=TASKS,
    # Tuning float32 convolutions can take 56 GB, which the other cases would then lack.
    forms=["eager", "compiled", "bfloat16"],
    skip=["separate:compiled", "train:eager"],
    batches=[16],
    song=240.0,
    steps=150,
    rounds=3,
    minutes=9.0,
)
_ON_A_CPU = dict(
    tasks=TASKS[:2],
    forms=["eager", "float32"],
    skip=[],
    batches=[1],
    song=11.8,
    steps=2,
    rounds=9,
    minutes=120.0,
)
_TINY = _ON_A_CARD | dict(skip=[], batches=[2], song=0.5, minutes=120.0)


def main() -> None:
    (name, memory), start, faults = _device(), time.monotonic(), []
    args = _parse(_ON_A_CARD if memory else _ON_A_CPU)
    peak = args.peak or next((peak for key, peak in report.PEAKS.items() if key in name), 0)
    print(f"{name}, with {os.cpu_count()} cores", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        network, length = (cases.TINY, 1024) if args.tiny else (cases.PAPER, 262_144)
        sizes = network, length, round(args.song * cases.RATE), args.steps
        setup = Setup("cuda" if memory else "cpu", Path(folder), *sizes, args.tune_allocator)
        schedule = Schedule(setup, args.rounds, 60 * args.minutes)
        wanted = _cases(args, setup)
        together = memory >= _ROOM_FOR_ALL or args.tiny
        for _, wave in itertools.groupby(wanted, lambda case: together or case.task):
            for results in schedule.run(list(wave)):
                faults += report.show(results, setup, schedule.operations, peak)
    print(f"\nOne evaluation of one chunk is {schedule.operations / 1e9:.3g} GFLOP.")
    print(f"This took {time.monotonic() - start:.0f} s.")
    if faults:
        sys.exit("\n".join(["These failed:", *faults]))


def _device() -> tuple[str, int]:
    """Returns its name, and a card's MiB. Importing a library to ask would delay the compilers."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES", "0").split(",")[0]
    if shutil.which("nvidia-smi") and visible and os.environ.get("JAX_PLATFORMS") != "cpu":
        query = [
            "--query-gpu=name,memory.total",
            "--format=csv,noheader,nounits",
            f"--id={visible}",
        ]
        answer = subprocess.run(["nvidia-smi", *query], capture_output=True, text=True).stdout
        if card := re.match(r"(.+), (\d+)", answer):
            return card[1], int(card[2])
    facts = Path("/proc/cpuinfo").read_text() if sys.platform == "linux" else ""
    found = re.search(r"cpu family\s*: (.+)\nmodel\s*: (.+)\nmodel name\s*: (.+)", facts)
    return f"{found[3]} (family {found[1]}, model {found[2]})" if found else platform.machine(), 0


def _parse(defaults: dict[str, object]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description="Time the paper's network against PyTorch.")
    parser.add_argument("--tasks", nargs="+", choices=TASKS)
    parser.add_argument("--forms", nargs="+", choices=FORMS)
    parser.add_argument("--skip", nargs="*", metavar="TASK:FORM", help="cases to leave out")
    parser.add_argument("--batches", nargs="+", type=int, help="training takes the largest")
    parser.add_argument("--song", type=float, help="the seconds to separate")
    parser.add_argument("--steps", type=int, help="the last so many of the paper's 150")
    parser.add_argument("--rounds", type=int, help="at most")
    parser.add_argument("--minutes", type=float, help="what is unfinished by then is given up")
    parser.add_argument("--peak", type=float, help="the device's TFLOP/s")
    parser.add_argument("--tiny", action="store_true", help="rehearse a GPU's run, in miniature")
    parser.add_argument("--tune-allocator", action="store_true", help="on both sides")
    parser.set_defaults(**(_TINY if parser.parse_args().tiny else defaults))
    return parser.parse_args()


def _cases(args: argparse.Namespace, setup: Setup) -> list[Case]:
    chunks = -(-setup.song // setup.length)
    batches = {"evaluate": args.batches, "separate": [chunks], "train": [max(args.batches)]}
    return [
        Case(task, batch, form)
        for task in TASKS
        for batch in sorted(set(batches[task]))
        for form in FORMS
        if task in args.tasks and form in args.forms
        if f"{task}:{form}" not in args.skip
    ]


if __name__ == "__main__":
    main()
