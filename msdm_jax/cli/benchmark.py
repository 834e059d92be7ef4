"""--mode=benchmark"""

from argparse import Namespace
from pathlib import Path
from typing import Any

from msdm_jax import files
from msdm_jax.cli import common
from msdm_jax.cli.flags import one_input
from msdm_jax.diffusion import presets
from msdm_jax.diffusion.exact import GaussianMixture
from msdm_jax.evaluation import comparison, data
from msdm_jax.evaluation.benchmark import measure, suite
from msdm_jax.inference.batches import Chunk
from msdm_jax.model import Model
from msdm_jax.reports import plots, tables
from msdm_jax.reports.comparison import comparison_table, plot_comparison

_CLIPS = {"speed": 4, "table": 100, "grid": 100, "methods": comparison.CLIPS}


def run(args: Namespace) -> None:
    output = common.output_folder(args)
    (_compare if args.suite == "methods" else _measure)(args, output)
    print(f"Wrote benchmark.csv and benchmark.png in {output}")


def _measure(args: Namespace, output: Path) -> None:
    chosen, clips = _model_and_clips(args)
    engine, model, seed = chosen.engine, Model(chosen.engine), args.seed or 0
    # A --config.separate.KEY flag holds for every sampler, as for a quick look with fewer steps.
    entries = [
        (n, engine.sampler("separate", s, **chosen.changes)) for n, s in suite(args.suite, model)
    ]
    rows = []
    for name, sampler in dict.fromkeys(entries):
        rows.append(measure(model, clips, name, sampler, seed, engine.config.inference.batch))
        tables.write_csv(output / "benchmark.csv", rows)
    plots.save_benchmark(output / "benchmark.png", rows)
    print(tables.table(rows))
    print(f"SI-SDRi in dB over {len(clips)} clips; seconds are for one clip.")


def _compare(args: Namespace, output: Path) -> None:
    """On a model, or if nothing names one or its clips, on an exact prior."""
    names = ("task", "budget", "trials", "goal", "draws", "count", "seed")
    options: dict[str, Any] = {name: value for name in names if (value := getattr(args, name))}
    options["journal"] = output / "journal"
    if any((args.input, args.checkpoint, args.config, args.workdir, args.overrides, args.stems)):
        chosen, clips = _model_and_clips(args)
        engine = chosen.engine
        every = comparison.every_preset(engine.denoiser, args.task)
        entries = {name: presets.join(name, chosen.changes) for name in every}
        songs = [dict(zip(engine.stems, clip, strict=True)) for clip in clips]
        options |= dict(batch=engine.config.inference.batch, length=max(c.shape[1] for c in clips))
        rows = comparison.compare(Model(engine), entries, songs, **options)
    else:
        rows = comparison.compare(GaussianMixture.random(), **options)
    tables.write_csv(output / "benchmark.csv", rows)
    with files.atomic(output / "benchmark.png") as partial:
        plot_comparison(rows).savefig(partial, format="png", dpi=110)
    print(comparison_table(rows))
    print("Passes are forward + backward, for one draw. Intervals are 95%, over clips.")


def _model_and_clips(args: Namespace) -> tuple[common.Choice, list[Chunk]]:
    root = one_input(args, "a folder of tracks with true stems")
    chosen = common.choose_model(args, args.task)
    engine, count = chosen.engine, args.count or _CLIPS[args.suite]
    tracks = data.tracks_to_score(root, engine.stems, common.data_settings(args, engine)[2])
    shape = engine.stems, engine.sample_rate, engine.chunk
    return chosen, data.random_clips(tracks, *shape, count, args.seed or 0)
