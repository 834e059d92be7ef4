"""Samplers, networks and losses from a file that the user names, as in `--loss=mine.py:loss`."""

import functools
import importlib.util
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from msdm_jax.errors import MsdmError, one_line


def run_file(path: Path) -> ModuleType:
    """Returns the file as a module. It runs again only if its text has changed."""
    if not path.is_file():
        raise MsdmError(f"{path}: no such file")
    return _run(path.resolve(), path.read_bytes())


def named(spec: str | None, flag: str) -> Any:
    """Returns what `FILE.py:NAME` names, or None for no `spec`. A class gives an instance."""
    if spec is None:
        return None
    path, _, name = spec.rpartition(":")
    if not path.endswith(".py"):
        raise MsdmError(f"{flag}: must be like FILE.py:NAME, not {spec!r}")
    module = run_file(Path(path).expanduser())
    if not hasattr(module, name):
        raise MsdmError(f"{flag}: {path} defines no {name!r}")
    found = getattr(module, name)
    try:
        return found() if isinstance(found, type) else found
    except TypeError as error:
        raise MsdmError(f"{flag}: {error}; name an instance of {name} instead") from error


@functools.cache
def _run(path: Path, source: bytes) -> ModuleType:
    """Runs a file's source as a new module."""
    name = f"msdm_user_{path.stem}"  # It must not shadow a library of the same name.
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None
    module = importlib.util.module_from_spec(spec)
    sys.modules[name] = module
    try:
        exec(compile(source, path, "exec"), vars(module))
    except Exception as error:  # The file is the user's own code.
        raise MsdmError(f"{path}: failed ({type(error).__name__}: {one_line(error)})") from error
    return module
