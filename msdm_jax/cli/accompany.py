"""--mode=accompany"""

from argparse import Namespace

import numpy as np

from msdm_jax.audio import encode
from msdm_jax.cli import common
from msdm_jax.progress import progress_bar


def run(args: Namespace) -> None:
    folder, composition, given, rate = common.open_song(args, "accompany")
    with progress_bar("accompanying") as progress:
        song = composition.accompany(given, rate, progress)
    block = np.stack(list(song.values()))
    shape = encode.Shape(rate, *block.shape[1:])
    common.deliver_with_mixture(args, folder, [*song], [block], shape, given)
