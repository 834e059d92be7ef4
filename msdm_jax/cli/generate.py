"""--mode=generate"""

from argparse import Namespace

import numpy as np

from msdm_jax.audio import encode
from msdm_jax.cli import common
from msdm_jax.progress import progress_bar


def run(args: Namespace) -> None:
    output = common.output_folder(args)
    composition = common.choose_composition(args, "generate")
    engine, numbers = composition.engine.for_making(), range(args.count or 1)
    seconds = 12.0 if args.seconds is None else args.seconds
    size = engine.batch_size(composition.sampler, engine.chunk)
    for first in numbers[::size]:
        batch = numbers[first : first + size]
        with progress_bar(f"generating {first:03d}") as progress:
            songs = composition.generate(batch, seconds, progress)
        for number, stems in zip(batch, songs, strict=True):
            block = np.stack(list(stems.values()))[:, None]
            shape = encode.Shape(engine.sample_rate, *block.shape[1:])
            common.deliver_with_mixture(args, output / f"{number:03d}", [*stems], [block], shape)
