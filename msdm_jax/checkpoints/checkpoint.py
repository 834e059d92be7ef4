"""A checkpoint is a manifest and named trees of arrays, as `docs/formats.md` describes."""

import contextlib
import dataclasses
import json
import math
import os
import re
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np
import tensorstore
from jaxtyping import PyTree
from ml_collections import ConfigDict

from msdm_jax.config import check, restore_config
from msdm_jax.errors import MsdmError, one_line
from msdm_jax.storage import files

FORMAT_VERSION = 1
MANIFEST = "msdm.json"
WEAK = "weak"  # the tree of weights from early in training, which autoguidance needs
_KEYS = {"format_version", "step", "level", "validation_loss", "config", "files"}


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """A folder with `msdm.json`, and an Orbax folder for each tree, such as `weights`."""

    path: Path
    config: ConfigDict
    level: float  # the RMS of a typical training mixture
    step: int = 0
    validation_loss: float | None = None
    sums: dict[str, str] = dataclasses.field(default_factory=dict)  # Release 0.1 stored none.
    _checked: set[str] = dataclasses.field(default_factory=set, init=False, compare=False)

    @classmethod
    def described(cls, path: Path, manifest: Any, where: Path) -> Self:
        """The checkpoint at `path`, from a manifest that was read from `where`."""
        try:
            if (version := manifest["format_version"]) > FORMAT_VERSION:
                raise MsdmError(f"format version {version} needs a newer release of msdm-jax")
            if not _is_intact(manifest):
                raise MsdmError(
                    "its checksum does not match; copy the checkpoint again,"
                    ' or if you edited it on purpose, delete its "checksum" entry'
                )
            check(config := restore_config(manifest["config"]))
            if not math.isfinite(level := float(manifest["level"])):
                raise MsdmError(f"its level is {level}, from damaged training data")
            facts = int(manifest["step"]), manifest["validation_loss"]
            return cls(path, config, level, *facts, dict(manifest.get("files", {})))
        except (KeyError, TypeError, AttributeError, ValueError) as error:
            cause = error if isinstance(error, MsdmError) else f"damaged ({one_line(error)})"
            raise MsdmError(f"{where}: {cause}") from error

    def manifest(self) -> dict[str, Any]:
        manifest = {
            "format_version": FORMAT_VERSION,
            "step": self.step,
            "level": self.level,
            "validation_loss": self.validation_loss,
            "config": self.config.to_dict(),
            "files": self.sums,
        }
        return manifest | {"checksum": _checksum(manifest)}

    def write(self, **trees: PyTree) -> None:
        """The folder appears whole or not at all."""
        from msdm_jax.checkpoints import saving  # Orbax is slow to import.

        try:
            with files.atomic(self.path) as partial:
                partial.mkdir()
                for name, tree in trees.items():
                    saving.save(partial / name, _by_path(tree))
                saved = [p for p in sorted(partial.rglob("*")) if p.is_file() and p.stat().st_size]
                sums = {path.relative_to(partial).as_posix(): _crc(path) for path in saved}
                files.write_json(
                    partial / MANIFEST, dataclasses.replace(self, sums=sums).manifest()
                )
        except (OSError, ValueError) as error:
            code = re.search(r"os_error_code='(\d+)'", str(error))  # as TensorStore reports it
            cause = os.strerror(int(code[1])) if code else one_line(error)
            raise MsdmError(f"{self.path}: cannot save the checkpoint ({cause})") from error

    @property
    def trees(self) -> tuple[str, ...]:
        names = self.sums or [path.parent.name for path in self.path.glob("*/_METADATA")]
        return tuple(sorted({"weights", *(name.partition("/")[0] for name in names)}))

    def read(self, name: str, like: PyTree, whole: bool = False) -> PyTree:
        """Returns a tree on the default device, with the structure and types of `like`.

        If it is to be `whole`, the stored tree must hold nothing else.
        """
        wanted, leaves = _by_path(like), {}
        for key, array in self._each(name):
            if key in wanted and array.shape == wanted[key].shape:
                leaves[key] = jax.device_put(np.asarray(array, wanted[key].dtype))
            elif whole:
                raise MsdmError(f"{self.path}: {key} in its {name} does not fit its settings")
        for key in sorted(wanted.keys() - leaves.keys()):
            raise MsdmError(f"{self.path}: {key} in its {name} does not fit its settings")
        return jax.tree.unflatten(jax.tree.structure(like), [leaves[key] for key in wanted])

    def arrays(self, name: str) -> dict[str, np.ndarray]:
        """Returns a tree's arrays as they are stored, by dotted path."""
        return dict(self._each(name))

    def verify(self, *names: str) -> None:
        """Raises an error unless these trees' files match their checksums."""
        for name in set(names) - self._checked:
            with self._intact(name):
                for file, crc in self.sums.items():
                    if file.startswith(f"{name}/") and _crc(self.path / file) != crc:
                        raise ValueError(f"{file}: its checksum does not match")
            self._checked.add(name)

    def _each(self, name: str) -> Iterable[tuple[str, np.ndarray]]:
        """Reads the Zarr arrays that Orbax wrote one by one, where Orbax would hold all twice."""
        self.verify(name)
        with self._intact(name):
            base = {"driver": "file", "path": f"{(self.path / name).absolute()}/"}
            store = tensorstore.KvStore.open({"driver": "ocdbt", "base": base}).result()
            if not (entries := store.list().result()):
                raise ValueError("no arrays")
            for key, _, file in (entry.decode().rpartition("/") for entry in entries):
                if file == ".zarray":
                    array = tensorstore.open({"driver": "zarr"}, kvstore=store / f"{key}/")
                    yield key, array.result().read().result()

    @contextlib.contextmanager
    def _intact(self, name: str) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:  # The libraries raise many kinds, plain ones too.
            cause = one_line(error)[:120]
            raise MsdmError(f"{self.path}: its {name} are missing or damaged ({cause})") from error


def _by_path(tree: PyTree) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def _crc(path: Path) -> str:
    return f"{files.crc32(path):08x}"


def _checksum(manifest: dict[str, Any]) -> str:
    """Covers the manifest's values, so that other indentation or line ends do no harm."""
    values = json.loads(json.dumps({k: v for k, v in manifest.items() if k != "checksum"}))
    return f"{zlib.crc32(json.dumps(values, sort_keys=True).encode()):08x}"


def _is_intact(manifest: dict[str, Any]) -> bool:
    if "checksum" in manifest:
        return manifest["checksum"] == _checksum(manifest)
    return "files" not in manifest or manifest.keys() <= _KEYS  # Another key may be it, damaged.
