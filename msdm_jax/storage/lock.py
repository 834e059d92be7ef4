"""One writer at a time for a workdir or a dataset."""

import contextlib
from pathlib import Path

import filelock

from msdm_jax.errors import MsdmError


def exclusive(folder: Path, work: str) -> contextlib.AbstractContextManager[object]:
    """Locks a folder, or fails at once. `work` is a word for the error, such as "training".

    The kernel holds the lock, so it ends with its process, and NFS carries it to other hosts.
    """
    try:
        return filelock.FileLock(folder / ".lock").acquire(timeout=0)
    except filelock.Timeout:
        raise MsdmError(f"{folder}: another run is {work} there already; stop it first") from None
