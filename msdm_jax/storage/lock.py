"""One writer at a time for a workdir, a dataset or a folder of results.

The kernel holds each lock, so it ends with its process, and NFS carries it to other hosts.
"""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import filelock

from msdm_jax.errors import MsdmError


def exclusive(folder: Path, work: str) -> contextlib.AbstractContextManager[object]:
    """Locks a folder, or fails at once. `work` is a word for the error, such as "training"."""
    try:
        return filelock.FileLock(folder / ".lock").acquire(timeout=0)
    except filelock.Timeout:
        raise MsdmError(f"{folder}: another run is {work} there already; stop it first") from None


@contextlib.contextmanager
def turn(folder: Path) -> Iterator[None]:
    """Locks a folder for a moment's work, once any other run has had its turn."""
    path = folder / ".msdm.lock"
    with filelock.FileLock(path, timeout=600):
        try:
            yield
        finally:
            # A run that is waiting sees that the file has gone, and locks a new one.
            with contextlib.suppress(OSError):
                path.unlink()
