"""--mode=benchmark"""

import dataclasses
from argparse import Namespace

from msdm_jax.cli import common
from msdm_jax.cli.flags import one_input
from msdm_jax.evaluation import data, plots, report
from msdm_jax.evaluation.benchmark import measure, suite
from msdm_jax.inference.runner import load_runner

_CLIPS = {"speed": 4, "table": 100, "grid": 100}


def run(args: Namespace) -> None:
    root, output = one_input(args, "a folder of tracks with true stems"), common.output_folder(args)
    runner, seed = load_runner(common.choose_checkpoints(args, "separate")), args.seed or 0
    tracks = data.tracks_to_score(
        root, runner.stems, common.data_settings(args, runner.config).split
    )
    count = args.count or _CLIPS[args.suite]
    clips = data.random_clips(tracks, runner.stems, runner.rate, runner.chunk, count, seed)
    # A --config.separate.KEY flag holds for every sampler, as for a quick look with fewer steps.
    keys = [key.split(".")[1] for key in args.overrides if key.startswith("separate.")]
    fixed = {key: runner.config.separate[key] for key in keys}
    entries = [(name, dataclasses.replace(s, **fixed)) for name, s in suite(args.suite, runner)]
    rows = []
    for name, sampler in dict.fromkeys(entries):
        rows.append(measure(runner, clips, name, sampler, seed))
        report.write_csv(output / "benchmark.csv", rows)
    plots.save_benchmark(output / "benchmark.png", rows)
    print(report.table(rows))
    print(f"SI-SDRi in dB over {len(clips)} clips; seconds are for one clip.")
    print(f"Wrote benchmark.csv and benchmark.png in {output}")
