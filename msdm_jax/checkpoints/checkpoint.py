"""A checkpoint is a manifest and named trees of arrays, as `docs/formats.md` describes."""

import contextlib
import dataclasses
import json
import os
import re
import textwrap
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np
import tensorstore
from jaxtyping import PyTree
from ml_collections import ConfigDict

from msdm_jax.checkpoints import settings
from msdm_jax.errors import MsdmError, one_line
from msdm_jax.storage import files

FORMAT_VERSION = 1
MANIFEST = "msdm.json"
WEAK = "weak"  # the tree of weights from early in training, which autoguidance needs
NETWORK = "the network"  # the entry of the config's "identity" that has a custom network's answers
_LEVELS = (1e-12, 1e6)  # Audio that is brought to an RMS beyond these does not survive float32.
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
    answers: list[float] | None = None  # of a custom network, from `probes.of_network`
    _checked: set[str] = dataclasses.field(default_factory=set, init=False, compare=False)

    @classmethod
    def described(cls, path: Path, manifest: Any, where: Path) -> Self:
        """Returns the checkpoint at `path`, given its manifest, which was read from `where`."""
        try:
            version = manifest["format_version"]
            if version > FORMAT_VERSION:
                raise MsdmError(f"format version {version} needs a newer release of msdm-jax")
            if not _is_intact(manifest):
                raise MsdmError(
                    "its checksum does not match; copy the checkpoint again,"
                    ' or if you edited it on purpose, delete its "checksum" entry'
                )
            level = float(manifest["level"])
            if not _LEVELS[0] <= level <= _LEVELS[1]:
                raise MsdmError(f"its level is {level}, from damaged training data")
            loss = manifest["validation_loss"]
            answers = manifest["config"].get("identity", {}).get(NETWORK)
            return cls(
                path,
                settings.read(manifest["config"]),
                level,
                step=int(manifest["step"]),
                validation_loss=None if loss is None else float(loss),
                sums={file: str(crc) for file, crc in manifest.get("files", {}).items()},
                answers=None if answers is None else [float(answer) for answer in answers],
            )
        except Exception as error:  # Malformed values can raise nearly anything.
            cause = str(error) if isinstance(error, MsdmError) else f"damaged ({one_line(error)})"
            raise MsdmError(f"{where}: {textwrap.shorten(cause[:1000], 300)}") from error

    def manifest(self) -> dict[str, Any]:
        """Returns the contents of `msdm.json`."""
        config = self.config.to_dict()
        if self.answers is not None:
            config["identity"] = {NETWORK: self.answers}
        manifest = {
            "format_version": FORMAT_VERSION,
            "step": self.step,
            "level": self.level,
            "validation_loss": self.validation_loss,
            "config": config,
            "files": self.sums,
        }
        return manifest | {"checksum": _checksum(manifest)}

    def write(self, **trees: PyTree) -> None:
        """Saves these trees and the manifest. The folder appears whole or not at all."""
        from msdm_jax.checkpoints import saving  # Orbax is slow to import.

        try:
            with files.atomic(self.path) as partial:
                partial.mkdir()
                for name, tree in trees.items():
                    saving.save(partial / name, _by_path(tree))
                saved = dataclasses.replace(self, sums=_file_checksums(partial))
                files.write_json(partial / MANIFEST, saved.manifest())
        except (OSError, ValueError) as error:
            code = re.search(r"os_error_code='(\d+)'", str(error))  # as TensorStore reports it
            cause = os.strerror(int(code[1])) if code else one_line(error)
            raise MsdmError(f"{self.path}: cannot save the checkpoint ({cause})") from error

    @property
    def trees(self) -> tuple[str, ...]:
        """The names of the stored trees, such as "weights" and "state"."""
        names = self.sums or [path.parent.name for path in self.path.glob("*/_METADATA")]
        return tuple(sorted({"weights", *(name.partition("/")[0] for name in names)}))

    def read(self, name: str, like: PyTree, whole: bool = False) -> PyTree:
        """Returns a tree on the default device, with the structure and types of `like`.

        If it is to be `whole`, the stored tree must hold nothing else.
        """
        wanted = _by_path(like)
        leaves = {}
        for key, array in self._iter_arrays(name):
            if key in wanted and _fits(array, wanted[key]):
                leaves[key] = jax.device_put(np.asarray(array, wanted[key].dtype))
            elif whole:
                raise self._mismatch(name, key)
        missing = wanted.keys() - leaves.keys()
        if missing:
            raise self._mismatch(name, min(missing))
        return jax.tree.unflatten(jax.tree.structure(like), [leaves[key] for key in wanted])

    def arrays(self, name: str) -> dict[str, np.ndarray]:
        """Returns a tree's arrays as they are stored, by dotted path."""
        return dict(self._iter_arrays(name))

    def shapes(self, name: str) -> dict[str, tuple[int, ...]]:
        """Returns the shapes of a tree's arrays, by dotted path, without decoding them."""
        return {key: array.shape for key, array in self._open_arrays(name)}

    def verify(self, *names: str) -> None:
        """Raises an error unless these trees' files match their checksums."""
        for name in set(names) - self._checked:
            with self._reporting_damage(name):
                for file, crc in self.sums.items():
                    if file.startswith(f"{name}/") and _crc(self.path / file) != crc:
                        raise ValueError(f"{file}: its checksum does not match")
            self._checked.add(name)

    def _mismatch(self, name: str, key: str) -> MsdmError:
        return MsdmError(f"{self.path}: {key} in its {name} does not fit its settings")

    def _iter_arrays(self, name: str) -> Iterable[tuple[str, np.ndarray]]:
        """Reads the Zarr arrays that Orbax wrote one by one, where Orbax would hold all twice."""
        for key, array in self._open_arrays(name):
            with self._reporting_damage(name):
                values = array.read().result()
            yield key, values

    def _open_arrays(self, name: str) -> Iterable[tuple[str, tensorstore.TensorStore]]:
        self.verify(name)
        with self._reporting_damage(name):
            base = {"driver": "file", "path": f"{(self.path / name).absolute()}/"}
            store = tensorstore.KvStore.open({"driver": "ocdbt", "base": base}).result()
            entries = store.list().result()
            if not entries:
                raise ValueError("no arrays")
            for entry in entries:
                key, _, file = entry.decode().rpartition("/")
                if file == ".zarray":
                    array = tensorstore.open({"driver": "zarr"}, kvstore=store / f"{key}/")
                    yield key, array.result()

    @contextlib.contextmanager
    def _reporting_damage(self, name: str) -> Iterator[None]:
        """Reports any failure to read a tree as damage to this checkpoint."""
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:  # The libraries raise many kinds, plain ones too.
            cause = one_line(error)[:120]
            raise MsdmError(f"{self.path}: its {name} are missing or damaged ({cause})") from error


def _fits(array: np.ndarray, like: Any) -> bool:
    """Returns whether an array can take another's place, with no loss but rounding."""
    return array.shape == like.shape and np.iscomplexobj(array) == np.iscomplexobj(like)


def _by_path(tree: PyTree) -> dict[str, Any]:
    """Returns a tree's leaves by their dotted paths."""
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def _crc(path: Path) -> str:
    return f"{files.crc32(path):08x}"


def _file_checksums(folder: Path) -> dict[str, str]:
    """Returns the CRC of each file that is not empty, by its path within the folder."""
    checksums = {}
    for path in sorted(folder.rglob("*")):
        if path.is_file() and path.stat().st_size:
            checksums[path.relative_to(folder).as_posix()] = _crc(path)
    return checksums


def _checksum(manifest: dict[str, Any]) -> str:
    """Returns a CRC of the manifest's values, so that other indentation or line ends do no harm."""
    values = {key: value for key, value in manifest.items() if key != "checksum"}
    as_stored = json.loads(json.dumps(values))
    canonical = json.dumps(as_stored, sort_keys=True)
    return f"{zlib.crc32(canonical.encode()):08x}"


def _is_intact(manifest: dict[str, Any]) -> bool:
    """Returns whether a manifest matches its checksum, or has a good reason to lack one."""
    if "checksum" in manifest:
        return manifest["checksum"] == _checksum(manifest)
    # An unknown key may be the checksum's own, damaged.
    return "files" not in manifest or manifest.keys() <= _KEYS
