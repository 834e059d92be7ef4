"""Saving arrays with Orbax a part at a time. Left to itself, it would first copy them all."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp

from msdm_jax.devices import parallel
from msdm_jax.storage import files

_PART_BYTES = 1 << 26
_INDEX_BYTES = 1 << 17  # what Orbax may add to a tree
_ENTRY_BYTES = 1 << 12  # what it may add to each array


def save(folder: Path, tree: Mapping[str, Any]) -> None:
    """Writes a flat mapping of arrays as an Orbax folder."""
    arrays = {
        key: leaf if hasattr(leaf, "nbytes") else np.asarray(leaf) for key, leaf in tree.items()
    }
    # On a full disk, Orbax's threads print a traceback for each array. So try for room first.
    size = _INDEX_BYTES + sum(array.nbytes + _ENTRY_BYTES for array in arrays.values())
    trial = folder.with_suffix(".trial")
    files.check_room(trial, size)
    trial.unlink()

    unsaved = {key: _Unsaved(array) for key, array in arrays.items()}
    with _checkpointer() as checkpointer:
        checkpointer.save(folder.absolute(), unsaved)
    for marker in folder.glob("commit_success.txt"):
        marker.write_text("")  # It names this machine's paths, and checkpoints get passed around.


def _checkpointer() -> ocp.Checkpointer:
    """Returns a checkpointer that writes `_Unsaved` arrays, without waiting for other hosts."""
    host = jax.process_index()  # Arrays are the same on every host, so one host writes by itself.
    alone = ocp.options.MultiprocessingOptions(host, {host}, f"host{host}")
    registry = ocp.type_handlers.create_type_handler_registry(
        (_Unsaved, _InParts()),
        (jax.Array, ocp.type_handlers.get_type_handler(jax.Array)),  # unused, but Orbax would warn
    )
    handler = ocp.PyTreeCheckpointHandler(
        use_ocdbt=True,
        use_zarr3=False,
        use_compression=False,
        multiprocessing_options=alone,
        type_handler_registry=registry,
    )
    return ocp.Checkpointer(handler, multiprocessing_options=alone)


@dataclasses.dataclass(frozen=True)
class _Unsaved:
    """An array that stays on its device until its turn to be written."""

    array: Any
    # Older versions of Orbax ask for these two, to log how much they write.
    size = property(lambda self: self.array.size)
    dtype = property(lambda self: self.array.dtype)


class _InParts(ocp.type_handlers.NumpyHandler):
    """Copies about `_PART_BYTES` to the host, and writes them before it copies more."""

    async def serialize(self, values: Sequence[Any], infos: Sequence[Any], args: Any = None) -> Any:
        parts = np.cumsum([value.array.nbytes for value in values]) // _PART_BYTES
        for _, part in itertools.groupby(range(len(values)), key=parts.item):
            rows = list(part)
            arrays = [parallel.to_host(values[row].array) for row in rows]
            writes = await super().serialize(arrays, [infos[row] for row in rows])
            for write in writes:
                write.result()
        return []
