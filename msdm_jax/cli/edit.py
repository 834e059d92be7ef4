"""--mode=edit"""

from argparse import Namespace

from msdm_jax.cli import common
from msdm_jax.datasets.stems import together
from msdm_jax.inference.editing import Edit, Span
from msdm_jax.progress import progress_bar


def run(args: Namespace) -> None:
    redo: dict[str, list[Span]] = {}
    folder, composition, stems, shape = common.open_song(args, "edit")
    spelt = {stem.lower(): stem for stem in composition.engine.denoiser.learnt}
    for stem, span in args.redo or ():
        redo.setdefault(spelt.get(stem.lower(), stem), []).append(span)
    edit = Edit(composition, list(stems), shape.rate, shape.frames, redo, args.seconds)
    with progress_bar("editing") as progress:
        blocks, shape = edit.run(together(stems), progress), shape._replace(frames=edit.frames)
        common.deliver_with_mixture(args, folder, edit.names, blocks, shape, stems.keys() - redo)
