"""--mode=export"""

import shlex
from argparse import Namespace

from msdm_jax.checkpoints import exports
from msdm_jax.cli.common import choose_checkpoints
from msdm_jax.errors import MsdmError
from msdm_jax.storage import outputs


def run(args: Namespace) -> None:
    if not (path := args.output) or path.suffix != exports.SUFFIX or path.is_dir():
        raise MsdmError(f"--mode=export needs a file to write: --output=NAME{exports.SUFFIX}")
    checkpoints = choose_checkpoints(args)
    origin = " ".join(f"{c.path.name}:{c.manifest()['checksum']}" for c in checkpoints)
    with outputs.result(path.parent, origin, shared=path.stem) as made:
        exports.write(checkpoints, made.draft / path.name)
    print(f"Exported. Use it with --checkpoint={shlex.quote(str(made.folder / path.name))}")
