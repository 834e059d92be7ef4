"""Finding the checkpoints that a path or a name stands for."""

import glob
import os
import posixpath
import re
from pathlib import Path

from msdm_jax import bundled
from msdm_jax.checkpoints import exports
from msdm_jax.checkpoints.checkpoint import MANIFEST, Checkpoint
from msdm_jax.errors import MsdmError, one_line, warn
from msdm_jax.storage import files, paths


def find(spec: str | Path) -> list[Checkpoint]:
    """Returns one checkpoint, or for ISDM one for each stem.

    `spec` is a checkpoint, a workdir, a folder with one of those for each stem, a shipped model's
    name, a .safetensors file, a folder with one such file, or `hf://OWNER/NAME`.
    """
    on_hub = str(spec).startswith("hf:/")
    path = _from_hub(str(spec)) if on_hub else bundled.locate(paths.local(spec, "checkpoint"))
    if not os.path.exists(path):
        raise MsdmError(f"{spec}: no such checkpoint")
    if not path.is_dir():
        return exports.read(path)

    found = _within(path)
    if not found:  # ISDM has a subfolder for each stem.
        for subfolder in sorted(path.iterdir()):
            found += _within(subfolder)
    if found:
        return found
    exported = [file for file in path.glob(f"*{exports.SUFFIX}") if not files.is_clutter(file.name)]
    if len(exported) > 1:
        raise MsdmError(
            f"{spec}: holds several models; name one, as in {spec}/{min(exported).name}"
        )
    if not exported:
        raise MsdmError(f"{spec}: holds no checkpoint")
    return exports.read(exported[0])


def open_checkpoint(folder: Path) -> Checkpoint:
    """Returns the checkpoint in a folder. Only its manifest is read."""
    return Checkpoint.described(folder, files.read_json(folder / MANIFEST), folder / MANIFEST)


def numbered(parent: Path) -> list[Path]:
    """Returns the checkpoints in `parent` that are named by their step, oldest first."""
    contents = [*parent.glob(f"[0-9]*/{MANIFEST}"), *parent.glob("[0-9]*/weights")]
    folders = {path.parent for path in contents if path.parent.name.isdecimal()}
    return sorted(folders, key=lambda folder: int(folder.name))


def latest(parent: Path, *trees: str) -> Checkpoint | None:
    """Returns the newest of `numbered(parent)` that is intact, with these trees."""
    faults: list[MsdmError] = []
    for folder in reversed(numbered(parent)):
        try:
            checkpoint = open_checkpoint(folder)
            checkpoint.verify(*trees)
        except MsdmError as error:
            faults.append(error)
            continue
        for fault in faults:
            warn(f"{fault}; falling back to step {checkpoint.step}")
        return checkpoint
    if faults:
        raise faults[0]
    return None


def _within(folder: Path) -> list[Checkpoint]:
    """Returns the checkpoint that a folder is, or else its latest one, or an empty list."""
    is_dataset = (folder / "dataset_info.json").exists()  # Its manifest has the same name.
    if (folder / MANIFEST).exists() and not is_dataset:
        return [open_checkpoint(folder)]
    found = latest(folder / "checkpoints", "weights") or latest(folder, "weights")
    return [found] if found else []


def _from_hub(spec: str) -> Path:
    """Fetches the named .safetensors file, or those of a folder, unless they are in the cache."""
    import huggingface_hub

    try:
        # `Path` turns "hf://" into "hf:/".
        uri = huggingface_hub.parse_hf_uri(re.sub("^hf:/+", "hf://", spec).rstrip("/"))
    except ValueError as error:
        form = "hf://OWNER/NAME[@REVISION][/FILE.safetensors]"
        raise MsdmError(f"{spec}: must be like {form}") from error
    pattern = glob.escape(uri.path_in_repo)
    if not pattern.endswith(exports.SUFFIX):
        pattern = posixpath.join(pattern, f"*{exports.SUFFIX}")
    try:
        folder = huggingface_hub.snapshot_download(
            uri.id, repo_type=uri.type, revision=uri.revision, allow_patterns=pattern
        )
    except Exception as error:  # Its errors are those of whichever HTTP client it uses.
        cause = f"{type(error).__name__}: {one_line(error)[:200]}"
        raise MsdmError(f"{spec}: cannot be fetched from the Hub ({cause})") from error
    return Path(folder, uri.path_in_repo)
