"""Separating recorded songs, beside HTDemucs if you have it: whole-clip SI-SDRi, and time.

    python benchmarks/separation.py CLIPS... --htdemucs=htdemucs.onnx

A clip is a folder of STEM.* files. If it holds a `mixture` too, they need not sum to that.
HTDemucs needs `pip install onnxruntime`, and an export that docs/benchmarks.md describes.
"""

import argparse
import collections
import functools
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numpy as np
from htdemucs import RATE, HTDemucs

import msdm_jax
from msdm_jax.audio import arrays, decode
from msdm_jax.cli.runtime import tune_cpu
from msdm_jax.evaluation.sisdr import si_sdr
from msdm_jax.reports.tables import table
from msdm_jax.storage import files

STEMS = ("vocals", "bass", "drums", "guitar", "piano", "other")
Separate = Callable[[np.ndarray, int], Mapping[str, np.ndarray]]


def clips(root: Path) -> Iterator[tuple[np.ndarray, dict[str, np.ndarray], int]]:
    """Each one's mixture, true stems and rate, in mono."""
    for _, paths in files.walk(root):
        if named := {path.stem: path for path in paths if path.stem in (*STEMS, "mixture")}:
            rate = decode.probe(next(iter(named.values()))).rate
            truth = {stem: decode.read_mono(path, rate) for stem, path in named.items()}
            mixture = truth.pop("mixture") if "mixture" in truth else np.sum([*truth.values()], 0)
            yield mixture, truth, rate


def quality(separate: Separate, root: Path) -> dict[str, float]:
    """A stem that the separator lacks is scored against its `other`."""
    scores = collections.defaultdict(list)
    for mixture, truth, rate in clips(root):
        estimates = separate(mixture, rate)
        for stem, true in truth.items():
            if true.any() and (estimate := estimates.get(stem, estimates.get("other"))) is not None:
                scores[stem].append(si_sdr(estimate, true) - si_sdr(mixture, true))
    return {stem: float(np.mean(scores.get(stem, np.nan))) for stem in STEMS}


def extremes(separate: Separate, root: Path) -> dict[str, float]:
    """The vocals stem's median level against the input, for songs without their voice, and for
    voices without their song.
    """
    levels = collections.defaultdict(list)
    for mixture, truth, rate in clips(root):
        if (voice := truth.get("vocals")) is not None and voice.any():
            for name, audio in {"instrumental": mixture - voice, "lone voice": voice}.items():
                if (vocals := separate(audio, rate).get("vocals")) is not None:
                    levels[name].append(20 * np.log10(vocals.std() / audio.std() + 1e-9))
    return {n: float(np.median(levels.get(n, np.nan))) for n in ("instrumental", "lone voice")}


def speed(systems: Mapping[str, Separate], root: Path, rounds: int) -> None:
    """On a minute of two panned songs. The systems take turns, after a round to warm up."""
    mixtures = [arrays.resample(mixture[None], rate, RATE)[0] for mixture, _, rate in clips(root)]
    songs = np.stack(
        [np.resize(np.concatenate(own), 60 * RATE) for own in (mixtures, mixtures[::-1])]
    )
    audio, seconds = np.array([[0.6, 0.4], [0.4, 0.6]], "f") @ songs, collections.defaultdict(list)
    for turn in range(rounds + 1):
        for name in list(systems)[:: (-1) ** turn]:
            start = time.perf_counter()
            systems[name](audio, RATE)
            seconds[name].append(time.perf_counter() - start)
    rows = {f"{name}, seconds a minute": np.array(times[1:]) for name, times in seconds.items()}
    if len(rows) == 2:
        ours, theirs = rows.values()
        rows["speed-up"] = theirs / ours
    for name, values in rows.items():
        print(f"{name}: {np.median(values):.1f} ({values.min():.1f} to {values.max():.1f})")


def main() -> None:
    parser = argparse.ArgumentParser(description="Score and time separation of recorded songs.")
    parser.add_argument("clips", type=Path, nargs="+")
    parser.add_argument("--checkpoint", type=Path)
    parser.add_argument("--shifts", type=int, default=1)
    parser.add_argument("--htdemucs", type=Path)
    parser.add_argument("--rounds", type=int, default=5, help="of timing; 0 for none")
    args = parser.parse_args()
    tune_cpu()  # as run.py does; it holds for both systems
    model = msdm_jax.load(args.checkpoint, stems="all")
    ours = functools.partial(model.separate, shifts=args.shifts, progress=False)
    systems: dict[str, Separate] = {"ours": ours}
    if args.htdemucs:
        systems["HTDemucs"] = HTDemucs(args.htdemucs).separate
    rows = [
        {"clips": root.name, "system": name, **quality(separate, root), **extremes(separate, root)}
        for root in args.clips
        for name, separate in systems.items()
    ]
    print(table(rows))
    if args.rounds:
        speed(systems, args.clips[0], args.rounds)


if __name__ == "__main__":
    main()
