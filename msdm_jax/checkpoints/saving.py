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

_BYTES_A_PART = 1 << 26
_INDEX_BYTES, _ENTRY_BYTES = 1 << 17, 1 << 12  # what Orbax may add to a tree, and to each array


def save(folder: Path, tree: Mapping[str, Any]) -> None:
    arrays = {key: a if hasattr(a, "nbytes") else np.asarray(a) for key, a in tree.items()}
    # On a full disk, Orbax's threads print a traceback for each array. So try for room first.
    trial = folder.with_suffix(".trial")
    files.check_room(trial, _INDEX_BYTES + sum(a.nbytes + _ENTRY_BYTES for a in arrays.values()))
    trial.unlink()
    host = jax.process_index()  # Arrays are the same on every host, so one host writes by itself.
    alone = ocp.options.MultiprocessingOptions(host, {host}, f"host{host}")
    unused = jax.Array, ocp.type_handlers.get_type_handler(jax.Array)  # Orbax warns without it.
    kinds = ocp.type_handlers.create_type_handler_registry((_Unsaved, _InParts()), unused)
    layout: dict[str, Any] = dict(use_ocdbt=True, use_zarr3=False, use_compression=False)
    handler = ocp.PyTreeCheckpointHandler(
        **layout, multiprocessing_options=alone, type_handler_registry=kinds
    )
    with ocp.Checkpointer(handler, multiprocessing_options=alone) as checkpointer:
        checkpointer.save(folder.absolute(), {key: _Unsaved(a) for key, a in arrays.items()})
    for marker in folder.glob("commit_success.txt"):
        marker.write_text("")  # It names this machine's paths, and gets shared.


@dataclasses.dataclass(frozen=True)
class _Unsaved:
    """An array that stays on its device until its turn to be written."""

    array: Any
    # Older versions of Orbax ask for these two, to log how much they write.
    size = property(lambda self: self.array.size)
    dtype = property(lambda self: self.array.dtype)


class _InParts(ocp.type_handlers.NumpyHandler):
    async def serialize(self, values: Sequence[Any], infos: Sequence[Any], args: Any = None) -> Any:
        parts = np.cumsum([value.array.nbytes for value in values]) // _BYTES_A_PART
        for _, part in itertools.groupby(range(len(values)), key=parts.item):
            rows = list(part)
            arrays = [parallel.to_host(values[row].array) for row in rows]
            for write in await super().serialize(arrays, [infos[row] for row in rows]):
                write.result()
        return []
