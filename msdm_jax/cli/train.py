"""`--mode=train` trains, resumes or fine-tunes a model."""

import shlex
from argparse import Namespace

from ml_collections import ConfigDict

from msdm_jax.checkpoints import store
from msdm_jax.cli.prepare import prepare_folders
from msdm_jax.config import load_config, override
from msdm_jax.errors import MsdmError
from msdm_jax.storage import usercode
from msdm_jax.training import run as training
from msdm_jax.training.finetune import tuning_config
from msdm_jax.training.step import CustomParts


def run(args: Namespace) -> int:
    config = _choose_config(args)
    network = usercode.named(args.network, "--network")
    loss = usercode.named(args.loss, "--loss")
    custom = CustomParts(network, loss)
    if args.input:
        if "data.dir" not in args.overrides and "data.name" not in args.overrides:
            config.data.update(dir=config.workdir, name="dataset")
        prepare_folders(args.input, config)

    step, _ = training.run(config, custom)
    if step < config.train.steps:
        print(f"Stopped and saved at step {step}. The same command resumes.")
        return 130
    flags = f"--checkpoint={shlex.quote(config.workdir)}"
    if args.network:
        flags += f" --network={shlex.quote(args.network)}"
    print(f"Trained to step {step}. Use it with {flags}")
    return 0


def _choose_config(args: Namespace) -> ConfigDict:
    """Returns --config, or else the config of the run in --workdir, or else of --checkpoint."""
    if len(args.checkpoint) > 1:
        raise MsdmError("--checkpoint: training can start from only one")
    if args.config:
        config = override(load_config(args.config), args.overrides)
    elif args.workdir and store.numbered(args.workdir / "checkpoints"):
        config = override(store.find(args.workdir)[0].config, args.overrides)
    elif args.checkpoint:
        config = tuning_config(args.checkpoint[0], args.overrides)
    else:
        raise MsdmError(
            "--mode=train needs a --config, such as msdm or small, or a --checkpoint to fine-tune"
        )
    config.workdir = str(args.workdir or config.workdir)
    if args.checkpoint:
        config.train.init = str(args.checkpoint[0])
    if args.seed is not None:
        config.train.seed = args.seed
    return config
