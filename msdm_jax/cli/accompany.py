"""`--mode=accompany` generates new stems to go with the ones in a folder."""

from argparse import Namespace

import numpy as np

from msdm_jax.cli import common
from msdm_jax.datasets.stems import together
from msdm_jax.progress import progress_bar


def run(args: Namespace) -> None:
    song = common.open_song(args, "accompany")
    audio = np.concatenate(list(together(song.stems)), axis=-1)
    given = dict(zip(song.stems, audio, strict=True))
    with progress_bar("accompanying") as progress:
        stems = song.composition.accompany(given, song.shape.rate, progress)
    block = np.stack(list(stems.values()))
    common.deliver_with_mixture(args, song.output, list(stems), [block], song.shape, given)
