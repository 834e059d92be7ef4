"""--mode=accompany"""

from argparse import Namespace

import numpy as np

from msdm_jax.cli import common
from msdm_jax.datasets.stems import together
from msdm_jax.progress import progress_bar


def run(args: Namespace) -> None:
    folder, composition, stems, shape = common.open_song(args, "accompany")
    given = dict(zip(stems, np.concatenate(list(together(stems)), axis=-1), strict=True))
    with progress_bar("accompanying") as progress:
        song = composition.accompany(given, shape.rate, progress)
    common.deliver_with_mixture(args, folder, [*song], [np.stack([*song.values()])], shape, given)
