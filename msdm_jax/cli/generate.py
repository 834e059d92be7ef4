"""`--mode=generate` samples new songs, and writes each one's stems and mixture."""

from argparse import Namespace

import numpy as np

from msdm_jax.audio import encode
from msdm_jax.cli import common
from msdm_jax.progress import progress_bar

_DEFAULT_SECONDS = 12.0


def run(args: Namespace) -> None:
    output = common.output_folder(args)
    composition = common.choose_composition(args, "generate")
    engine = composition.engine.for_making()
    numbers = range(args.count or 1)
    seconds = _DEFAULT_SECONDS if args.seconds is None else args.seconds
    batch_size = engine.batch_size(composition.sampler, engine.chunk)
    for first in numbers[::batch_size]:
        batch = numbers[first : first + batch_size]
        with progress_bar(f"generating {first:03d}") as progress:
            songs = composition.generate(batch, seconds, progress)
        for number, stems in zip(batch, songs, strict=True):
            block = np.stack(list(stems.values()))  # [stem, channel, time]
            shape = encode.Shape(engine.sample_rate, *block.shape[1:])
            folder = output / f"{number:03d}"
            common.deliver_with_mixture(args, folder, list(stems), [block], shape)
