"""--mode=import"""

import logging
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from ml_collections import ConfigDict

from msdm_jax import download
from msdm_jax.checkpoints import archives, lightning, roles
from msdm_jax.config import load_config, model_stems, override
from msdm_jax.errors import MsdmError

_log = logging.getLogger(__name__)


def run(args: Namespace) -> None:
    if bool(args.input) == bool(args.download):
        raise MsdmError(
            "--mode=import needs either --input (.ckpt files, or a folder or archive of them)"
            " or --download (msdm or isdm)"
        )

    def settings(default: str) -> ConfigDict:
        return override(load_config(args.config or default), args.overrides)

    config, paths = settings(args.download or "msdm"), args.input
    if args.download:
        lightning.check_vacant(args.output or Path(config.workdir))
        folder = Path(config.data.dir).expanduser() / "downloads"
        paths = [download.checkpoints(args.download, folder)]
        print(f"Importing {paths[0]}; you may delete it afterwards")
    models = roles.assign(archives.find(paths), config.data)
    config = settings("msdm" if "msdm" in models else "isdm")
    workdir = Path(config.workdir)
    output = args.output or (workdir.parent if len(models) > 1 else workdir)
    _report(lightning.import_models(models, output, config))


def _report(imported: Sequence[lightning.Imported]) -> None:
    stems: dict[Path, list[str]] = {}  # of each folder that --checkpoint can take
    for role, folder, config, described in imported:
        path, target = role.file.path, config.data.target
        use = f" (the authors' model for {role.use})" if role.use else ""
        print(f"{path}: {', '.join(model_stems(config))}{use}")
        if target and role.doubt:
            _log.warning("%s: taken for the %s, but %s", path, target, role.doubt)
        if not described:
            _log.warning(
                "%s: has no hyper_parameters, so its settings are those of --config. Its shapes"
                " fit, but cannot confirm network.sigma_data, or wave's groups, heads and"
                " scale_skips",
                path,
            )
        home = folder.parent if target and role.folder else folder
        stems.setdefault(home, []).extend(model_stems(config))
    for home, names in stems.items():
        order = [stem for stem in config.data.stems if stem in names] or names
        print(f"Imported a model of {', '.join(order)} at {config.data.sample_rate} Hz.")
        print(f"Use it with --checkpoint={home}")
