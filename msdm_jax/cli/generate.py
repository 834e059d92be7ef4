"""--mode=generate"""

from argparse import Namespace

from msdm_jax import parallel
from msdm_jax.cli import common
from msdm_jax.inference import composition
from msdm_jax.inference.runner import load_runner
from msdm_jax.progress import progress_bar


def run(args: Namespace) -> None:
    output = common.output_folder(args)
    runner = load_runner(common.choose_checkpoints(args, "generate"))
    sampler, count, batch = runner.sampler("generate"), args.count or 1, parallel.inference_batch()
    for first in range(0, count, batch):
        numbers = range(first, min(first + batch, count))
        with progress_bar(f"generating {first:03d}") as progress:
            songs = composition.generate(
                runner, sampler, args.seed or 0, numbers, args.seconds, progress
            )
        for number, song in zip(numbers, songs, strict=True):
            stems = dict(zip(runner.stems, song[:, None], strict=True))
            common.deliver_song(args, output / f"{number:03d}", stems, runner.rate)
