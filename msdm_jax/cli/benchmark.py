"""--mode=benchmark"""

import math
import re
from argparse import Namespace
from typing import Any

from msdm_jax.cli import common, scoring
from msdm_jax.devices import parallel
from msdm_jax.diffusion import presets
from msdm_jax.diffusion.exact import GaussianMixture
from msdm_jax.errors import MsdmError
from msdm_jax.evaluation import benchmark, comparison, data
from msdm_jax.evaluation.journal import Journal
from msdm_jax.evaluation.problems import MEASURES
from msdm_jax.evaluation.tasks import TASKS
from msdm_jax.model import Model
from msdm_jax.reports import figures, tables
from msdm_jax.storage import outputs

_CLIPS = {"speed": 4, "table": 100, "grid": 100, "methods": comparison.CLIPS}
_OF_A_MODEL = "input download checkpoint config workdir overrides stems network"


def run(args: Namespace) -> None:
    if args.task not in TASKS:
        raise MsdmError(f"--task: samplers are compared on {', '.join(TASKS)}; not on {args.task}")
    output, methods = common.output_folder(args), args.suite == "methods"
    rows, notes = (_compare if methods else _measure)(args, Journal(output / "journal"))
    if not parallel.is_first_host():
        return
    print(tables.table(rows), *notes, sep="\n")
    print(f"Intervals are 95%. Differences are in {rows[0]['goal']}, from row 1, clip by clip.")
    axes = ["churn"] if args.suite == "grid" else ["evaluations", "seconds"]
    with outputs.result(output, shared="benchmark") as made:
        tables.write_csv(made.draft / "benchmark.csv", rows)
        if methods:
            tables.write_csv(made.draft / "clips.csv", _by_clip(rows))
        figure = figures.plot_comparison(rows) if methods else figures.plot_benchmark(rows, axes)
        figure.savefig(made.draft / "benchmark.png", dpi=110)
    print(f"Wrote benchmark.csv{', clips.csv' * methods} and benchmark.png in {made.folder}")


def _measure(args: Namespace, journal: Journal) -> tuple[list[comparison.Row], list[str]]:
    (engine, _, changes), songs = _model_and_songs(args)
    engine = data.for_songs(engine, songs)
    clips = data.clips_of(songs, engine.stems, engine.chunk)
    bench = benchmark.Bench(engine, clips, args.seed or 0, journal)
    # A --config.separate.KEY flag holds for every sampler, as for a quick look with fewer steps.
    entries = dict.fromkeys(
        (name, engine.sampler("separate", preset, **settings | changes))
        for name, preset, settings in benchmark.suite(args.suite, engine)
    )
    note = f"SI-SDRi in dB over {len(bench.cases)} clips; seconds are for one clip."
    return [bench.row(*entry) for entry in entries], [note]


def _compare(args: Namespace, journal: Journal) -> tuple[list[comparison.Row], list[str]]:
    """On a model, or if nothing names one or its clips, on an exact prior."""
    names = ("task", "budget", "trials", "goal", "draws", "count", "seed")
    options: dict[str, Any] = {name: value for name in names if (value := getattr(args, name))}
    prior: Any = GaussianMixture.random()
    if any(getattr(args, flag) for flag in _OF_A_MODEL.split()):
        (engine, _, options["settings"]), options["songs"] = _model_and_songs(args)
        options["length"] = max(len(stem) for song in options["songs"] for stem in song.values())
        prior = Model(engine)
    if args.preset:
        changes, texts = options.get("settings", {}), args.preset.strip()
        asked = {text: presets.split(text) for text in re.split(r"\s+|\+(?!\d+\b)", texts)}
        options["samplers"] = {t: presets.join(n, own | changes) for t, (n, own) in asked.items()}
    causes: dict[str, str] = {}
    rows = comparison.compare(prior, journal=journal.folder, left_out=causes.setdefault, **options)
    notes = [f"Left out {name}: {cause.partition(';')[0]}" for name, cause in causes.items()]
    return rows, [*notes, "Forward and backward passes, and seconds, are for one draw."]


def _model_and_songs(args: Namespace) -> tuple[common.Choice, data.Songs]:
    # Here --preset names the samplers to compare, and not the model's own.
    task = TASKS[args.task].presets
    chosen = common.choose_model(Namespace(**vars(args) | {"preset": None}), task)
    engine, count = chosen.engine, args.count or _CLIPS[args.suite]
    tracks, shape = scoring.tracks(args, engine.stems, engine), (engine.sample_rate, engine.chunk)
    clips = data.random_clips(tracks, engine.stems, *shape, count, args.seed or 0)
    return chosen, [dict(zip(engine.stems, clip, strict=True)) for clip in clips]


def _by_clip(rows: list[comparison.Row]) -> list[comparison.Row]:
    count = max((len(values) for row in rows for values in row["clips"].values()), default=1)
    measures = [m for m in MEASURES if any(m in row["clips"] for row in rows)]
    return [
        {"sampler": row["sampler"], "clip": clip}
        | {m: row["clips"][m][clip] if m in row["clips"] else math.nan for m in measures}
        for row in rows
        for clip in range(count)
    ]
