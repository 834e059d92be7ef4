"""--mode=benchmark"""

from argparse import Namespace

from msdm_jax.cli import common
from msdm_jax.cli.flags import one_input
from msdm_jax.evaluation import data
from msdm_jax.evaluation.benchmark import measure, suite
from msdm_jax.model import Model
from msdm_jax.reports import plots, tables

_CLIPS = {"speed": 4, "table": 100, "grid": 100}


def run(args: Namespace) -> None:
    root, output = one_input(args, "a folder of tracks with true stems"), common.output_folder(args)
    chosen, seed = common.choose_model(args, "separate"), args.seed or 0
    engine, model = chosen.engine, Model(chosen.engine)
    tracks = data.tracks_to_score(root, engine.stems, common.data_settings(args, engine)[2])
    count = args.count or _CLIPS[args.suite]
    clips = data.random_clips(tracks, engine.stems, model.sample_rate, model.chunk, count, seed)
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
    print(f"Wrote benchmark.csv and benchmark.png in {output}")
