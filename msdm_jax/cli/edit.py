"""--mode=edit"""

from argparse import Namespace

import numpy as np

from msdm_jax.audio import encode
from msdm_jax.cli import common
from msdm_jax.inference.editing import Edit, Span
from msdm_jax.progress import progress_bar


def run(args: Namespace) -> None:
    redo: dict[str, list[Span]] = {}
    folder, composition, stems, rate = common.open_song(args, "edit")
    spelt = {stem.lower(): stem for stem in composition.engine.stems}
    for stem, span in args.redo:
        redo.setdefault(spelt.get(stem.lower(), stem), []).append(span)
    block = np.stack(list(stems.values()))
    edit = Edit(composition, list(stems), rate, block.shape[-1], redo, args.seconds)
    shape = encode.Shape(rate, block.shape[1], edit.frames)
    with progress_bar("editing") as progress:
        blocks = edit.run([block], progress)
        common.deliver_with_mixture(args, folder, edit.names, blocks, shape, stems.keys() - redo)
