"""`--mode=import` converts the authors' PyTorch checkpoints."""

import contextlib
import shlex
import tempfile
from argparse import Namespace
from pathlib import Path

from msdm_jax.checkpoints import archives, lightning, roles
from msdm_jax.config import load_config, model_stems, override
from msdm_jax.errors import MsdmError
from msdm_jax.storage import download, files


def run(args: Namespace) -> None:
    """Imports all of the files, or none. MSDM and ISDM together get a subfolder each."""
    if bool(args.input) == bool(args.download):
        raise MsdmError(
            "--mode=import needs either --input (.ckpt files, or a folder or archive of them)"
            " or --download (msdm or isdm)"
        )
    config = override(load_config(args.config or args.download or "msdm"), args.overrides)
    stated = bool(args.config or args.download) or "network.sigma_data" in args.overrides
    paths = args.input
    output = args.output or Path(config.workdir)
    # Archives unpack on one of the user's disks, since the system's scratch folder is often small.
    disk = next(folder for folder in output.absolute().parents if folder.is_dir())
    if args.download:
        _check_vacant(output)
        disk = Path(config.data.dir).expanduser() / "downloads"
        paths = [download.fetch(args.download, disk)]
        print(f"Importing {paths[0]}; you may delete it afterwards")

    with contextlib.ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory(".partial", ".import", disk))
        found = archives.find(paths, Path(scratch))
        assigned = roles.assign(list(found), config.data)
        destinations = dict.fromkeys((role.model for role in assigned), output)
        if "msdm" not in destinations:
            config = override(load_config(args.config or "isdm"), args.overrides)
            destinations["isdm"] = args.output or Path(config.workdir)
        elif len(destinations) > 1:
            destinations = {model: (args.output or output.parent) / model for model in destinations}
        for destination in destinations.values():
            _check_vacant(destination)

        drafts = {}
        for model, destination in destinations.items():
            drafts[model] = stack.enter_context(files.atomic(destination.resolve()))
        for role in assigned:
            folder = drafts[role.model] / role.folder
            converted = lightning.convert(role, found[role.file], folder, config, stated)
            use = f" (the authors' model for {role.use})" if role.use else ""
            print(f"{role.file}: {', '.join(model_stems(converted.config))}{use}")
            if converted.averaged:
                print(f"  Took its averaged weights, from {converted.averaged}")
            if not converted.described:
                sigma_data = converted.config.network.sigma_data
                print(f"  Took the config's network settings, with sigma_data={sigma_data:g}")

    print(f"Imported at {config.data.sample_rate} Hz.")
    # Each released MSDM file is a model by itself. ISDM's files are one model together.
    models = [destinations[role.model] / (role.folder if role.use else "") for role in assigned]
    for path in dict.fromkeys(models):
        print(f"Use it with --checkpoint={shlex.quote(str(path))}")


def _check_vacant(output: Path) -> None:
    if output.exists() and (output.is_file() or any(output.iterdir())):
        raise MsdmError(f"{output}: already exists; choose another --output")
