"""Results kept as they are computed, so that an interrupted evaluation goes on where it stopped."""

import dataclasses
import hashlib
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

import numpy as np

from msdm_jax import files

Arrays = Mapping[str, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Journal:
    folder: Path | None = None  # None to keep nothing
    settings: object = None  # whatever every result depends on; its repr names the entries

    def recall(self, inputs: object, compute: Callable[[], Arrays]) -> Arrays:
        if self.folder is None:
            return compute()
        text = ascii((self.settings, inputs))
        path = self.folder / f"{hashlib.sha256(text.encode()).hexdigest()[:24]}.npz"
        if not path.exists():
            arrays = compute()
            with files.atomic(path) as partial, partial.open("wb") as file:
                np.savez(file, **arrays)  # type: ignore[arg-type]
        with np.load(path, allow_pickle=False) as saved:
            return dict(saved)


def stamps(paths: Iterable[Path]) -> list[tuple[str, int, int]]:
    """Changes when any of the files does."""
    return [(os.path.abspath(p), p.stat().st_size, p.stat().st_mtime_ns) for p in paths]
