"""A whole model as one safetensors file, with its manifests in the metadata."""

import dataclasses
import json
import os
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import safetensors.numpy

from msdm_jax.checkpoints import authors, settings
from msdm_jax.checkpoints.checkpoint import Checkpoint
from msdm_jax.config import flatten, restore_config
from msdm_jax.errors import MsdmError, one_line

SUFFIX = ".safetensors"
_TENSORS_A_BLOCK = 4  # A block of any of our networks has at least this many.


@dataclasses.dataclass(frozen=True)
class Export(Checkpoint):
    """One network of such a file. Its `sums` are those of its arrays, by `TREE/DOTTED.PATH`."""

    prefix: str = ""  # of its tensors' names; for ISDM, the stem and a dot

    def place(self, tree: str, key: str) -> authors.Place:
        """Returns the name and layout that one array has in the file."""
        if tree == "weights" and authors.can_load(self.config):
            place = authors.place(key, self.config.network.wave)
        else:
            place = authors.Place(key if tree == "weights" else f"{tree}/{key}")
        return place._replace(name=self.prefix + place.name)

    def _iter_arrays(self, name: str) -> Iterable[tuple[str, np.ndarray]]:
        with self._reporting_damage(name), safetensors.safe_open(self.path, "numpy") as file:
            for entry, checksum in self.sums.items():
                tree, key = entry.split("/", 1)
                if tree != name:
                    continue
                place = self.place(tree, key)
                tensor = file.get_tensor(place.name)
                if _crc(tensor) != checksum:
                    raise ValueError(f"{place.name}: its checksum does not match")
                yield key, place.to_ours(tensor)


def write(checkpoints: Sequence[Checkpoint], path: Path) -> None:
    """Writes a model as one file.

    The optimizer's state is left out, and each setting that holds a path gets its default.
    """
    targets = {checkpoint.config.data.target for checkpoint in checkpoints}
    stems = targets & set(checkpoints[0].config.data.stems)
    if len(checkpoints) > max(len(stems), 1):
        raise MsdmError("--checkpoint: a file holds one model, which for ISDM has a network a stem")

    tensors = {}
    manifests = []
    for source in checkpoints:
        flat = flatten(source.config.to_dict())
        portable = {key: value for key, value in flat if os.sep not in str(value)}
        config = restore_config(portable)
        export = Export(
            path,
            config,
            source.level,
            source.step,
            source.validation_loss,
            answers=source.answers,
            prefix=_prefix(source, len(checkpoints)),
        )
        for tree in source.trees:
            if tree == "state":
                continue
            for key, array in source.arrays(tree).items():
                place = export.place(tree, key)
                tensors[place.name] = place.to_theirs(array)
                export.sums[f"{tree}/{key}"] = _crc(tensors[place.name])
        manifests.append(export.manifest())

    metadata = {"format": "pt", "msdm": json.dumps(manifests)}
    if authors.can_load(config):
        metadata["hyper_parameters"] = json.dumps(authors.hyperparameters(config))
    _save(path, tensors, metadata)


def _save(path: Path, tensors: dict[str, np.ndarray], metadata: dict[str, str]) -> None:
    """Saves with the usual permissions. The library would let only the file's owner read it."""
    path.touch()
    mode = path.stat().st_mode
    try:
        safetensors.numpy.save_file(tensors, path, metadata)
    except safetensors.SafetensorError as error:
        raise OSError(one_line(error)) from error
    path.chmod(mode)


def read(path: Path) -> list[Checkpoint]:
    """Returns a checkpoint for each network in a file. No tensor is read yet."""
    try:
        with safetensors.safe_open(path, "numpy") as file:
            metadata = file.metadata() or {}
            tensors = len(file.keys())
            manifests = list(json.loads(metadata.get("msdm", "[]")))
    except (safetensors.SafetensorError, OSError, ValueError, TypeError, RecursionError) as error:
        if path.suffix.lower() != SUFFIX:
            advice = f"not a folder or a {SUFFIX} file; convert a .ckpt file with --mode=import"
            raise MsdmError(f"{path}: {advice}") from error
        raise MsdmError(f"{path}: truncated or damaged ({one_line(error)[:120]})") from error
    if not manifests:
        raise MsdmError(f"{path}: holds no msdm-jax settings, so --mode=export did not write it")
    found: dict[str, Checkpoint] = {}
    for manifest in manifests:
        export = Export.described(path, manifest, path)
        prefix = _prefix(export, len(manifests))
        if prefix in found:
            raise MsdmError(f"{path}: damaged, since two of its networks model the same thing")
        # This keeps the time that it takes to open a file in proportion to what the file holds.
        blocks = settings.count_blocks(export.config)
        tensors -= max(1, _TENSORS_A_BLOCK * blocks)
        if tensors < 0:
            raise MsdmError(f"{path}: holds too few tensors for the network that it describes")
        found[prefix] = dataclasses.replace(export, prefix=prefix)
    return list(found.values())


def _prefix(checkpoint: Checkpoint, count: int) -> str:
    return f"{checkpoint.config.data.target}." if count > 1 else ""


def _crc(tensor: np.ndarray) -> str:
    """Returns a checksum of a tensor's type and bytes."""
    of_type = zlib.crc32(tensor.dtype.name.encode())
    return f"{zlib.crc32(tensor.tobytes(), of_type):08x}"
