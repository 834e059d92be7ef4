"""Paths that the user gives. This imports nothing heavy."""

import os
import re
from pathlib import Path

from msdm_jax.errors import MsdmError

# `Path` turns "gs://bucket" into "gs:/bucket". One letter would be a Windows drive.
_URL = re.compile(r"[a-zA-Z][a-zA-Z0-9+.-]+:/")


def local(path: str | os.PathLike[str], setting: str) -> Path:
    """Returns the path with `~` expanded. It refuses a URL, which would become a folder's name."""
    if not isinstance(path, str | os.PathLike):
        raise MsdmError(f"{setting}: must be a path, not {path!r:.60}")
    if _URL.match(os.fspath(path)) and not os.path.exists(path):
        raise MsdmError(
            f"{setting}: {os.fspath(path)} is a URL, and only local paths work; copy the files,"
            " or mount the bucket as a folder (with gcsfuse, for example)"
        )
    return Path(path).expanduser()
