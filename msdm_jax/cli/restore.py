"""`--mode=restore` declips a recording or extends its band, and writes it with its stems."""

from argparse import Namespace

import numpy as np
from tqdm import tqdm

from msdm_jax.audio import decode, encode
from msdm_jax.cli import common, flags, naming
from msdm_jax.errors import MsdmError
from msdm_jax.inference.jobs import separate_all
from msdm_jax.inference.restoration.planning import plan_task
from msdm_jax.progress import progress_bar

_MIXTURE = "mixture"


def run(args: Namespace) -> None:
    path = flags.one_input(args, "an audio file")
    output = common.output_folder(args)
    file = decode.probe(path)
    encode.check_format(path, args.format, encode.Shape(file.rate, file.channels, 0))
    folder = naming.plan_outputs([path], output)[path]
    engine = common.choose_engine(args)
    stems = [stem for stem in engine.outputs if stem != _MIXTURE]  # A prior of mixtures has none.
    rows = [list(engine.outputs).index(stem) for stem in stems]

    with progress_bar("restoring") as progress:
        try:
            plan = plan_task(engine, args.task, file.blocks, file.rate, args.seed or 0, progress)
        except MsdmError as error:
            raise MsdmError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from error
        tqdm.write(f"{path}: {plan.summary}")
        for job, blocks in separate_all([plan.job]):
            shape = encode.Shape(job.separation.rate, file.channels, job.separation.measure.frames)
            mixed = (np.stack([*block[rows], block.sum(axis=0)]) for block in blocks)
            label = naming.label(path)
            common.deliver(args, folder, [*stems, _MIXTURE], mixed, shape, label, tags=file.tags)
