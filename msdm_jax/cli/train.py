"""--mode=train"""

import shlex
from argparse import Namespace

from msdm_jax.checkpoints import store
from msdm_jax.cli.prepare import prepare_folders
from msdm_jax.config import load_config, override
from msdm_jax.errors import MsdmError
from msdm_jax.storage import usercode
from msdm_jax.training import run as training
from msdm_jax.training.finetune import tuning_config
from msdm_jax.training.step import CustomParts


def run(args: Namespace) -> int:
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
    own = CustomParts(
        usercode.named(args.network, "--network"), usercode.named(args.loss, "--loss")
    )
    if args.input:
        if not {"data.dir", "data.name"} & set(args.overrides):
            config.data.update(dir=config.workdir, name="dataset")
        prepare_folders(args.input, config)
    step, _ = training.run(config, own)
    if step < config.train.steps:
        print(f"Stopped and saved at step {step}. The same command resumes.")
        return 130
    network = f" --network={shlex.quote(args.network)}" if args.network else ""
    print(
        f"Trained to step {step}. Use it with --checkpoint={shlex.quote(config.workdir)}{network}"
    )
    return 0
