"""--mode=benchmark: compares samplers on the same clips."""

import math
import re
from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np

from msdm_jax.cli import common, scoring
from msdm_jax.devices import parallel
from msdm_jax.diffusion import presets
from msdm_jax.diffusion.exact import GaussianMixture
from msdm_jax.errors import MsdmError
from msdm_jax.evaluation import benchmark, comparison, data
from msdm_jax.evaluation.journal import Journal
from msdm_jax.evaluation.problems import MEASURES
from msdm_jax.evaluation.tasks import TASKS
from msdm_jax.inference.engine import Engine
from msdm_jax.model import Model
from msdm_jax.reports import figures, tables
from msdm_jax.storage import outputs

_CLIPS = {"speed": 4, "table": 100, "grid": 100, "methods": comparison.CLIPS}
# The flags that `compare` takes as they are.
_COMPARE_FLAGS = ("task", "budget", "trials", "goal", "draws", "count", "seed")
# Any of these flags names a model or its clips.
_MODEL_FLAGS = (
    "input",
    "download",
    "checkpoint",
    "config",
    "workdir",
    "overrides",
    "stems",
    "network",
)
# Presets are parted by spaces, or by a "+" that is not in a number such as 1e+3.
_PRESET_SEPARATOR = re.compile(r"\s+|\+(?!\d+\b)")


class _Results(NamedTuple):
    rows: list[comparison.Row]
    notes: list[str]  # to print below the table


def run(args: Namespace) -> None:
    if args.task not in TASKS:
        raise MsdmError(f"--task: samplers are compared on {', '.join(TASKS)}; not on {args.task}")
    output = common.output_folder(args)
    journal = Journal(output / "journal")
    tuned = args.suite == "methods"
    rows, notes = _compare_methods(args, journal) if tuned else _run_suite(args, journal)
    if not parallel.is_first_host():
        return
    print(tables.table(rows), *notes, sep="\n")
    print(f"Intervals are 95%. Differences are in {rows[0]['goal']}, from row 1, clip by clip.")
    with outputs.result(output, shared="benchmark") as result:
        tables.write_csv(result.draft / "benchmark.csv", rows)
        if tuned:
            tables.write_csv(result.draft / "clips.csv", _by_clip(rows))
            figure = figures.plot_comparison(rows)
        else:
            axes = ["churn"] if args.suite == "grid" else ["evaluations", "seconds"]
            figure = figures.plot_benchmark(rows, axes)
        figure.savefig(result.draft / "benchmark.png", dpi=110)
    csv_files = "benchmark.csv, clips.csv" if tuned else "benchmark.csv"
    print(f"Wrote {csv_files} and benchmark.png in {result.folder}")


def _run_suite(args: Namespace, journal: Journal) -> _Results:
    """Scores the separators of --suite, with the settings that they have."""
    model = _choose_model(args)
    songs = _draw_songs(args, model.engine)
    engine = data.for_songs(model.engine, songs)
    clips = data.clips_of(songs, engine.stems, engine.chunk)
    bench = benchmark.Bench(engine, clips, args.seed or 0, journal)
    named_samplers = []
    for entry in benchmark.suite(args.suite, engine):
        # A --config.separate.KEY flag holds for every sampler, as for a quick look in fewer steps.
        sampler = engine.sampler("separate", entry.preset, **(entry.settings | model.changes))
        named_samplers.append((entry.name, sampler))
    # Such a flag can make entries equal, and each is then run once.
    rows = [bench.row(name, sampler) for name, sampler in dict.fromkeys(named_samplers)]
    return _Results(
        rows, [f"SI-SDRi in dB over {len(bench.cases)} clips; seconds are for one clip."]
    )


def _compare_methods(args: Namespace, journal: Journal) -> _Results:
    """Tunes and scores samplers on a model, or if no flag names one, on an exact prior."""
    flags = vars(args)
    options: dict[str, Any] = {name: flags[name] for name in _COMPARE_FLAGS if flags[name]}
    prior: Any = GaussianMixture.random()
    if any(flags[name] for name in _MODEL_FLAGS):
        model = _choose_model(args)
        songs = _draw_songs(args, model.engine)
        prior = Model(model.engine)
        options["settings"] = model.changes
        options["songs"] = songs
        options["length"] = max(len(stem) for song in songs for stem in song.values())
    if args.preset:
        options["samplers"] = _parse_presets(args.preset, options.get("settings", {}))
    causes: dict[str, str] = {}
    rows = comparison.compare(prior, journal=journal.folder, left_out=causes.setdefault, **options)
    notes = [f"Left out {name}: {cause.partition(';')[0]}" for name, cause in causes.items()]
    notes.append("Forward and backward passes, and seconds, are for one draw.")
    return _Results(rows, notes)


def _parse_presets(flag: str, changes: dict[str, Any]) -> dict[str, str]:
    """Returns each preset of --preset with the user's changes, by the text that names it."""
    samplers = {}
    for text in _PRESET_SEPARATOR.split(flag.strip()):
        name, settings = presets.split(text)
        samplers[text] = presets.join(name, settings | changes)
    return samplers


def _choose_model(args: Namespace) -> common.Choice:
    # Here --preset names the samplers to compare, and not the model's sampler.
    without_preset = Namespace(**(vars(args) | {"preset": None}))
    return common.choose_model(without_preset, TASKS[args.task].presets)


def _draw_songs(args: Namespace, engine: Engine) -> list[dict[str, np.ndarray]]:
    """Returns random clips of the tracks, each as a song."""
    tracks = scoring.tracks(args, engine.stems, engine)
    count = args.count or _CLIPS[args.suite]
    seed = args.seed or 0
    clips = data.random_clips(tracks, engine.stems, engine.sample_rate, engine.chunk, count, seed)
    return [dict(zip(engine.stems, clip, strict=True)) for clip in clips]


def _by_clip(rows: list[comparison.Row]) -> list[comparison.Row]:
    """Returns a row for each sampler and clip. A measure that a sampler lacks is NaN."""
    count = max((len(values) for row in rows for values in row["clips"].values()), default=1)
    measures = [name for name in MEASURES if any(name in row["clips"] for row in rows)]
    clip_rows = []
    for row in rows:
        for clip in range(count):
            clip_row = {"sampler": row["sampler"], "clip": clip}
            for name in measures:
                clip_row[name] = row["clips"][name][clip] if name in row["clips"] else math.nan
            clip_rows.append(clip_row)
    return clip_rows
