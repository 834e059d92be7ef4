"""`--mode=listen` makes a blind listening test from folders of results."""

import shlex
from argparse import Namespace
from pathlib import Path

from msdm_jax.errors import MsdmError
from msdm_jax.reports import listening
from msdm_jax.storage import outputs


def run(args: Namespace) -> None:
    if not args.input:
        raise MsdmError("--mode=listen needs an --input for each system: a folder of its results")
    output = args.output or Path("output/listening")
    questions = args.ask.split(",")
    if (output / listening.KEY).exists():
        raise MsdmError(f"{output}: holds a test, whose answers need its key; use another --output")
    with outputs.result(output, shared="listening") as result:
        listening.make_test(args.input, result.draft, questions, args.count or 15, args.seed or 0)
    print(f"Give listeners the folder {result.folder / 'test'}; they open index.html in it.")
    flag = f"--input={shlex.quote(str(result.folder))}"
    print(f"Put the files they save in {result.folder}, then run --mode=tally {flag}")
