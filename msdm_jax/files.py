"""Finding the user's files, and writing ours so that none is ever seen half-written."""

import contextlib
import json
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from msdm_jax.errors import MsdmError, one_line


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "msdm-jax"


def walk(root: Path) -> Iterator[tuple[Path, list[Path]]]:
    """Each folder under `root` with its files, in order, without `.DS_Store` and the like."""
    seen = set()
    for folder, children, names in os.walk(root, followlinks=True):
        if (real := os.path.realpath(folder)) in seen:
            children.clear()
            continue
        seen.add(real)
        children[:] = sorted(name for name in children if not is_clutter(name))
        yield Path(folder), [Path(folder, name) for name in sorted(names) if not is_clutter(name)]


def is_clutter(name: str) -> bool:
    return name == "__MACOSX" or (name.startswith(".") and not name.startswith(".."))


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a hidden path for a file or folder, which becomes `path` if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial")
    remove(partial)
    try:
        yield partial
        partial.replace(path)
    finally:
        remove(partial)


def remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="replace", newline="")


def write_json(path: Path, value: Any) -> None:
    write_text(path, json.dumps(value, indent=1) + "\n")


def read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise MsdmError(f"{path}: not readable as JSON ({one_line(error)})") from error


def read_versioned(path: Path, newest: int) -> dict[str, Any]:
    """The description of a checkpoint or dataset, if this release knows its format."""
    description = read_json(path)
    version = description.get("format_version") if isinstance(description, dict) else None
    if not isinstance(version, int):
        raise MsdmError(f"{path}: damaged, it has no format_version")
    if version > newest:
        raise MsdmError(f"{path}: format version {version} needs a newer release of msdm-jax")
    return description
