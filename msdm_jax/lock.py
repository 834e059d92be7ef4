"""One writer at a time for a workdir or a dataset."""

import contextlib
import fcntl
import os
import socket
import sys
from collections.abc import Iterator
from pathlib import Path

from msdm_jax.errors import MsdmError


@contextlib.contextmanager
def exclusive(folder: Path, work: str) -> Iterator[None]:
    """The kernel holds the lock, so it ends with its process, and NFS carries it to other hosts."""
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / ".lock").open("a+") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            file.seek(0)
            holder = file.read(200) or "another process"
            raise MsdmError(f"{folder}: {holder} is {work} there already; stop it first") from None
        except OSError:
            print(f"{folder}: this disk has no locks, so run only one job here", file=sys.stderr)
        file.truncate(0)
        os.write(file.fileno(), f"process {os.getpid()} on {socket.gethostname()}".encode())
        yield
