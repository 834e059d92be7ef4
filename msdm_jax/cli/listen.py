"""--mode=listen"""

import shlex
from argparse import Namespace
from pathlib import Path

from msdm_jax.errors import MsdmError
from msdm_jax.reports import listening
from msdm_jax.storage import outputs


def run(args: Namespace) -> None:
    if not args.input:
        raise MsdmError("--mode=listen needs an --input for each system: a folder of its results")
    output, asked = args.output or Path("output/listening"), args.ask.split(",")
    if (output / listening.KEY).exists():
        raise MsdmError(f"{output}: holds a test, whose answers need its key; use another --output")
    with outputs.result(output, shared="listening") as made:
        listening.make_test(args.input, made.draft, asked, args.count or 15, args.seed or 0)
    print(f"Give listeners the folder {made.folder / 'test'}; they open index.html in it.")
    flag = f"--input={shlex.quote(str(made.folder))}"
    print(f"Put the files they save in {made.folder}, then run --mode=tally {flag}")
