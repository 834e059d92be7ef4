"""Times whole jobs, through the command and through Python, as a user would wait for them.

    python benchmarks/modes.py [--against OTHER_CHECKOUT] [--rounds 3] [--cold] [--only PATTERN ...]

Each job runs once with an empty compilation cache and once warm, with logs that split its time.
Then it runs warm, without logs, in each round. With --against, another checkout takes turns with
this one, in the same environment.
"""

import argparse
import re
import shutil
import statistics
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from timing import processes
from timing.jobs import jobs, write_inputs
from timing.processes import Timing

from msdm_jax.reports.tables import table

ROOT = Path(__file__).parent.parent
IMPORTS = "from msdm_jax import {}; "
WRITTEN = ("output", "runs", "data")  # the folders that jobs make


class Case(NamedTuple):
    """One job, through one interface."""

    name: str
    arguments: list[str]  # Python's


def cases() -> Iterator[Case]:
    for job in jobs():
        command = "from msdm_jax.cli import main; raise SystemExit(main())"
        yield Case(f"{job.name}, command", ["-c", command, *job.flags.split()])
        if job.program:
            names = "load" if job.program.startswith("load") else "GaussianMixture, compare"
            yield Case(f"{job.name}, Python", ["-c", IMPORTS.format(names) + job.program])


def time_case(
    case: Case, checkouts: dict[str, Path], folder: Path, rounds: int, cold: bool
) -> list[dict]:
    """Returns a row for each checkout. With `cold`, each round begins with an empty cache."""
    timings: dict[str, list[Timing]] = {name: [] for name in checkouts}
    with tempfile.TemporaryDirectory() as caches:
        for turn in range(2 + rounds):
            for name in list(checkouts)[:: (-1) ** turn]:
                cache = Path(caches, name, str(turn) if cold and turn >= 2 else "kept")
                settings = {
                    "PYTHONPATH": str(checkouts[name]),
                    "JAX_COMPILATION_CACHE_DIR": str(cache),
                }
                timings[name].append(processes.run(case.arguments, folder, settings, log=turn < 2))
                for written in WRITTEN:
                    shutil.rmtree(folder / written, ignore_errors=True)
    return [row(case.name, name, runs) for name, runs in timings.items()]


def row(job: str, checkout: str, runs: Sequence[Timing]) -> dict[str, str]:
    cold, warm, *rounds = runs
    rounds = rounds or [warm]
    return {
        "job": job,
        "checkout": checkout,
        "cold, s = start-up + compiling + work": split(cold),
        "warm, the same": split(warm),
        "rounds, s": median_and_range([timing.seconds for timing in rounds]),
        "CPU s": median_and_range([timing.cpu_seconds for timing in rounds]),
        "peak GB": f"{max(timing.peak_gb for timing in rounds):.2f}",
    }


def split(timing: Timing) -> str:
    parts = timing.starting, timing.compiling, timing.working
    return f"{timing.seconds:.1f} = " + " + ".join(f"{part:.1f}" for part in parts)


def median_and_range(values: list[float]) -> str:
    return f"{statistics.median(values):.1f} ({min(values):.1f} to {max(values):.1f})"


def main() -> None:
    parser = argparse.ArgumentParser(description="Time whole jobs, cold and warm.")
    parser.add_argument("--against", type=Path, help="another checkout, such as the last release")
    parser.add_argument("--rounds", type=int, default=3, help="after the two runs with logs")
    parser.add_argument("--cold", action="store_true", help="empty the cache for each round")
    parser.add_argument("--only", nargs="+", default=[""], help="regular expressions for names")
    args = parser.parse_args()
    checkouts = {"this": ROOT.resolve()}
    if args.against:
        checkouts["other"] = args.against.resolve()
    chosen = [case for case in cases() if re.search("|".join(args.only), case.name)]
    if not chosen:
        parser.error("--only: no job has such a name")
    with tempfile.TemporaryDirectory() as folder:
        write_inputs(Path(folder))
        for case in chosen:
            try:
                rows = time_case(case, checkouts, Path(folder), args.rounds, args.cold)
                print(table(rows), flush=True)
            except ChildProcessError as error:  # Another checkout may lack the mode.
                print(f"{case.name} failed: {error}", flush=True)


if __name__ == "__main__":
    main()
