"""--mode=import"""

from argparse import Namespace
from pathlib import Path

from msdm_jax.checkpoints.lightning import import_checkpoints
from msdm_jax.config import load_config, override
from msdm_jax.errors import MsdmError
from msdm_jax.inference.runner import find_checkpoints


def run(args: Namespace) -> None:
    if not args.input:
        raise MsdmError("--mode=import needs --input=FILE.ckpt, or one such file a stem for ISDM")
    default = "isdm" if len(args.input) > 1 else "msdm"
    config = override(load_config(args.config or default), args.overrides)
    output = args.output or Path(config.workdir)
    import_checkpoints(args.input, output, config)
    models = [
        c.config.data.target or ", ".join(config.data.stems) for c in find_checkpoints([output])
    ]
    print(f"Imported a model of {', '.join(models)} at {config.data.sample_rate} Hz.")
    print(f"Use it with --checkpoint={output}")
