"""--mode=accompany"""

from argparse import Namespace

from msdm_jax.audio import decode, encode
from msdm_jax.cli import common
from msdm_jax.cli.flags import one_input
from msdm_jax.errors import MsdmError
from msdm_jax.progress import progress_bar


def run(args: Namespace) -> None:
    source = one_input(args, "a folder of files such as drums.wav")
    folder = common.output_folder(args) / source.resolve().name
    if folder.resolve() == source.resolve():
        raise MsdmError(f"{folder}: the results would replace the input; choose another --output")
    composition = common.choose_composition(args, "accompany")
    stems = common.read_stems(source, composition.engine.stems)
    rate = max(own for _, own in stems.values())
    given = decode.align(stems, rate)
    encode.check_format(source, args.format, encode.Shape(rate, *next(iter(given.values())).shape))
    with progress_bar("accompanying") as progress:
        song = composition.accompany(given, rate, progress)
    common.deliver_song(args, folder, song, rate, given)
