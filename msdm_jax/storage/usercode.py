"""Samplers, networks and losses from a file that the user names, as in `--loss=mine.py:loss`."""

import contextlib
import importlib.util
import sys
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from msdm_jax.errors import MsdmError, one_line


class _Run(NamedTuple):
    """A file that has been run."""

    module: ModuleType
    sources: dict[Path, bytes]  # of the file, and of those beside it that it imported


_RUNS: dict[Path, _Run] = {}
_NEIGHBOURS: dict[str, Path] = {}  # the modules that the latest file imported from its folder


def run_file(path: Path) -> ModuleType:
    """Returns the file as a module. Like a script, it can import the files beside it.

    It runs again only if its text has changed, or that of a file that it imported from there.
    """
    if not path.is_file():
        raise MsdmError(f"{path}: no such file")
    path = path.resolve()
    if path not in _RUNS or _has_changed(_RUNS[path]):
        _RUNS[path] = _run(path)
    return _RUNS[path].module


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


def _has_changed(run: _Run) -> bool:
    return any(not path.is_file() or path.read_bytes() != old for path, old in run.sources.items())


def _run(path: Path) -> _Run:
    """Runs a file as a new module."""
    name = f"msdm_user_{path.stem}"  # It must not shadow a library of the same name.
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None
    module = importlib.util.module_from_spec(spec)
    sys.modules[name] = module
    source = path.read_bytes()
    try:
        with _importing_from(path.parent):
            exec(compile(source, path, "exec"), vars(module))
    except Exception as error:  # The file is the user's own code.
        raise MsdmError(f"{path}: failed ({type(error).__name__}: {one_line(error)})") from error
    neighbours = {file: file.read_bytes() for file in _NEIGHBOURS.values()}
    return _Run(module, neighbours | {path: source})


@contextlib.contextmanager
def _importing_from(folder: Path) -> Iterator[None]:
    """Puts a folder first on Python's path, and notes the modules that are imported from it.

    Those of the file before are forgotten first, since two folders may each hold a `layers.py`.
    Afterwards the folder stays last on the path, where it serves imports inside functions, and
    cannot shadow a library.
    """
    while _NEIGHBOURS:
        name, _ = _NEIGHBOURS.popitem()
        sys.modules.pop(name, None)
    loaded = set(sys.modules)
    importlib.invalidate_caches()
    sys.path.insert(0, str(folder))
    try:
        yield
    finally:
        sys.path.remove(str(folder))
        if str(folder) not in sys.path:
            sys.path.append(str(folder))
        for name in set(sys.modules) - loaded:
            package, _, _ = name.partition(".")
            file = Path(getattr(sys.modules[name], "__file__", None) or "")
            is_beside = file == folder / f"{package}.py" or file.is_relative_to(folder / package)
            if is_beside and package not in loaded:
                _NEIGHBOURS[name] = file
