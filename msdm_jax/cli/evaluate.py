"""--mode=evaluate"""

from argparse import Namespace

from msdm_jax.checkpoints.store import MANIFEST
from msdm_jax.cli import common, evaluate_generation, evaluate_separation
from msdm_jax.cli.flags import one_input
from msdm_jax.errors import MsdmError
from msdm_jax.evaluation.data import tracks_to_score
from msdm_jax.evaluation.journal import Journal, stamps
from msdm_jax.inference.runner import load_runner


def run(args: Namespace) -> int:
    root, output = one_input(args, "a folder of tracks with true stems"), common.output_folder(args)
    runner, settings = None, [args.task, args.seed or 0]
    if not args.estimates:
        checkpoints = common.choose_checkpoints(args, args.task)
        runner = load_runner(checkpoints)
        settings += [stamps(checkpoint.folder / MANIFEST for checkpoint in checkpoints)]
        settings += [runner.sampler(args.task), runner.config.inference.to_dict()]
    elif not args.estimates.is_dir():
        raise MsdmError(f"{args.estimates}: no such folder of estimates")
    data = common.data_settings(args, runner.config if runner else None)
    rate = runner.rate if runner else data.sample_rate
    tracks = tracks_to_score(root, data.stems, data.split)
    journal = Journal(output / "journal", [*settings, data.stems, rate])
    task = evaluate_separation if args.task == "separate" else evaluate_generation
    return task.run(args, runner, tracks, data.stems, rate, journal)
