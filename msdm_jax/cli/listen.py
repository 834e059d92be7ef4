"""--mode=listen"""

from argparse import Namespace
from pathlib import Path

from msdm_jax.errors import MsdmError
from msdm_jax.reports import listening


def run(args: Namespace) -> None:
    if not args.input:
        raise MsdmError("--mode=listen needs an --input for each system: a folder of its results")
    output = args.output or Path("output/listening")
    page = listening.make_test(
        args.input, output, args.ask.split(","), args.count or 15, args.seed or 0
    )
    print(f"Give listeners the folder {page.parent}; they open {page.name} in it.")
    print(f"Put the files they save in {output}, then run --mode=tally --input={output}")
