"""A checkpoint is a folder: `msdm.json`, Orbax `weights`, and for resuming an Orbax `state`.

`docs/formats.md` describes it.
"""

import contextlib
import dataclasses
import math
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp
import tensorstore
from jaxtyping import PyTree
from ml_collections import ConfigDict

from msdm_jax import files
from msdm_jax.checkpoints import checksums
from msdm_jax.checkpoints.parts import Unsaved, handlers
from msdm_jax.config import check, model_stems, palette_size, restore_config
from msdm_jax.errors import MsdmError, one_line
from msdm_jax.songs.music import timbres

FORMAT_VERSION = 1
MANIFEST = "msdm.json"
_NUMBERS_A_READ = 1 << 25
_INDEX_BYTES, _ENTRY_BYTES = 1 << 17, 1 << 12  # what Orbax may add to a tree, and to each array


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    folder: Path
    config: ConfigDict
    level: float  # the RMS of a typical training mixture
    step: int = 0
    validation_loss: float | None = None
    sums: dict[str, str] = dataclasses.field(default_factory=dict)  # of its files, once written

    def write(self, **trees: PyTree) -> None:
        """The folder appears whole or not at all."""
        manifest = {
            "format_version": FORMAT_VERSION,
            "step": self.step,
            "level": self.level,
            "validation_loss": self.validation_loss,
            "config": self.config.to_dict(),
        }
        try:
            with files.atomic(self.folder) as partial:
                partial.mkdir()
                for name, tree in trees.items():
                    _save(partial / name, tree)
                files.write_json(partial / MANIFEST, checksums.add(manifest, partial))
        except (OSError, ValueError) as error:
            code = re.search(r"os_error_code='(\d+)'", str(error))  # as TensorStore reports it
            cause = os.strerror(int(code[1])) if code else one_line(error)
            raise MsdmError(f"{self.folder}: cannot save the checkpoint ({cause})") from error

    def read(self, name: str, like: PyTree, whole: bool = False) -> PyTree:
        """One of the trees, on the default device, with the structure and types of `like`.

        If it is to be `whole`, the tree must hold nothing else.
        """
        wanted, leaves = _by_path(like), {}
        stored = self._keys(name)
        for key in sorted(wanted.keys() ^ stored if whole else wanted.keys() - stored):
            raise MsdmError(f"{self.folder}: {key} in its {name} does not fit its settings")
        # A part at a time, since Orbax holds what it reads twice over.
        parts = np.cumsum([leaf.size for leaf in wanted.values()]) // _NUMBERS_A_READ
        for part in np.unique(parts):
            keys = [key for key, own in zip(wanted, parts, strict=True) if own == part]
            arrays = self._restore(name, keys)
            for key in keys:
                if (
                    not isinstance(arrays[key], np.ndarray)
                    or arrays[key].shape != wanted[key].shape
                ):
                    raise MsdmError(f"{self.folder}: {key} in its {name} does not fit its settings")
                leaves[key] = jax.device_put(np.asarray(arrays.pop(key), wanted[key].dtype))
        return jax.tree.unflatten(jax.tree.structure(like), leaves.values())

    def palette(self) -> timbres.Palette | None:
        if not (choices := palette_size(self.config)):
            return None
        like = np.zeros((len(model_stems(self.config)), choices, *timbres.SHAPE), np.float32)
        return np.asarray(self.read("palette", {"timbres": like})["timbres"])

    def _keys(self, name: str) -> set[str]:
        """The names of a tree's arrays, once its files have been checked."""
        folder = (self.folder / name).absolute()
        checksums.check_files(self.sums, self.folder, name)
        with self._intact(name):
            if not self.sums and (folder / "manifest.ocdbt").exists():
                _read_through(folder)
            entries = files.read_json(folder / "_METADATA")["tree_metadata"].values()
            return {entry["key_metadata"][0]["key"] for entry in entries}

    def _restore(self, name: str, keys: list[str]) -> dict[str, Any]:
        request = ocp.args.PyTreeRestore(dict.fromkeys(keys, np.zeros(0)), partial_restore=True)
        with self._intact(name), _checkpointer() as checkpointer:
            return checkpointer.restore((self.folder / name).absolute(), args=request)

    @contextlib.contextmanager
    def _intact(self, name: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # Orbax and TensorStore raise many kinds, plain ones too.
            cause = one_line(error)[:120]
            raise MsdmError(
                f"{self.folder}: its {name} are missing or damaged ({cause})"
            ) from error


def open_checkpoint(folder: Path) -> Checkpoint:
    manifest = files.read_versioned(folder / MANIFEST, FORMAT_VERSION)
    checksums.check_manifest(manifest, folder / MANIFEST)
    try:
        config = restore_config(manifest["config"])
        check(config)
        facts = float(manifest["level"]), int(manifest["step"]), manifest["validation_loss"]
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise MsdmError(f"{folder / MANIFEST}: damaged ({one_line(error)})") from error
    if not math.isfinite(facts[0]):
        raise MsdmError(f"{folder / MANIFEST}: its level is {facts[0]}, from damaged training data")
    return Checkpoint(folder, config, *facts, manifest.get("files", {}))


def renew_checksums(folder: Path) -> None:
    """Accept a checkpoint as it is now: one that has no checksums, or was edited on purpose."""
    manifest = files.read_versioned(folder / MANIFEST, FORMAT_VERSION)
    files.write_json(folder / MANIFEST, checksums.add(manifest, folder))


def numbered(folder: Path) -> list[Path]:
    """The checkpoints directly under `folder` that are named by their step, oldest first."""
    steps = [path for path in folder.glob("[0-9]*") if path.name.isdecimal()]
    return sorted((s for s in steps if (s / MANIFEST).exists()), key=lambda path: int(path.name))


def find(path: Path) -> list[Checkpoint]:
    """What a path stands for: a checkpoint, a workdir's latest, or one of those for each stem."""

    def resolve(folder: Path) -> list[Path]:
        if (folder / MANIFEST).exists():
            return [folder]
        return (numbered(folder / "checkpoints") or numbered(folder))[-1:]

    if path.is_file():
        raise MsdmError(
            f"{path}: a checkpoint is a folder; convert a .ckpt file with --mode=import"
        )
    if not path.is_dir():
        raise MsdmError(f"{path}: no such checkpoint folder")
    found = resolve(path) or [hit for child in sorted(path.iterdir()) for hit in resolve(child)]
    if not found:
        raise MsdmError(f"{path}: holds no checkpoint")
    return [open_checkpoint(folder) for folder in found]


def _save(folder: Path, tree: PyTree) -> None:
    arrays = {k: a if hasattr(a, "nbytes") else np.asarray(a) for k, a in _by_path(tree).items()}
    # On a full disk, Orbax's threads print a traceback for each array. So try for room first.
    trial = folder.with_suffix(".trial")
    files.check_room(trial, _INDEX_BYTES + sum(a.nbytes + _ENTRY_BYTES for a in arrays.values()))
    trial.unlink()
    with _checkpointer(type_handler_registry=handlers()) as checkpointer:
        checkpointer.save(folder.absolute(), {key: Unsaved(a) for key, a in arrays.items()})
    for marker in folder.glob("commit_success.txt"):
        marker.write_text("")  # It names this machine's paths, and gets shared.


def _read_through(folder: Path) -> None:
    """Fail here if a file is cut. Orbax reads many at once, and the others print tracebacks."""
    base = {"driver": "file", "path": f"{folder}/"}
    values = tensorstore.KvStore.open({"driver": "ocdbt", "base": base}).result()
    for key in values.list().result():
        values.read(key).result()


def _by_path(tree: PyTree) -> Mapping[str, Any]:
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def _checkpointer(**options: Any) -> ocp.Checkpointer:
    """Arrays are the same on every host, so each host reads or writes by itself."""
    host = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(
        primary_host=host, active_processes={host}, barrier_sync_key_prefix=f"host{host}"
    )
    handler = ocp.PyTreeCheckpointHandler(
        use_compression=False, multiprocessing_options=alone, **options
    )
    return ocp.Checkpointer(handler, multiprocessing_options=alone)
