"""`--mode=export` writes a model as one safetensors file."""

import shlex
from argparse import Namespace

from msdm_jax.checkpoints import exports
from msdm_jax.cli.common import choose_checkpoints
from msdm_jax.errors import MsdmError
from msdm_jax.storage import outputs


def run(args: Namespace) -> None:
    path = args.output
    if not path or path.suffix != exports.SUFFIX or path.is_dir():
        raise MsdmError(f"--mode=export needs a file to write: --output=NAME{exports.SUFFIX}")
    checkpoints = choose_checkpoints(args)
    origin = " ".join(
        f"{checkpoint.path.name}:{checkpoint.manifest()['checksum']}" for checkpoint in checkpoints
    )
    with outputs.result(path.parent, origin, shared=path.stem) as result:
        exports.write(checkpoints, result.draft / path.name)
    exported = result.folder / path.name
    print(f"Exported. Use it with --checkpoint={shlex.quote(str(exported))}")
