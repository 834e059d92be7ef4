"""`--mode=edit` regenerates parts of a song (inpainting), or continues it."""

from argparse import Namespace

from msdm_jax.cli import common
from msdm_jax.datasets.stems import together
from msdm_jax.inference.editing import Edit, Span
from msdm_jax.progress import progress_bar


def run(args: Namespace) -> None:
    song = common.open_song(args, "edit")
    model_stems = song.composition.engine.denoiser.learnt
    spellings = {stem.lower(): stem for stem in model_stems}
    redo: dict[str, list[Span]] = {}
    for name, span in args.redo or ():
        stem = spellings.get(name.lower(), name)
        redo.setdefault(stem, []).append(span)

    names = list(song.stems)
    edit = Edit(song.composition, names, song.shape.rate, song.shape.frames, redo, args.seconds)
    with progress_bar("editing") as progress:
        blocks = edit.run(together(song.stems), progress)
        shape = song.shape._replace(frames=edit.frames)
        untouched = song.stems.keys() - redo
        common.deliver_with_mixture(args, song.output, edit.names, blocks, shape, untouched)
