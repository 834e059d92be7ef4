"""A run's curves as a CSV file, with a row for each step and figure."""

import csv
import re
from collections.abc import Mapping
from pathlib import Path

from msdm_jax.storage import files
from msdm_jax.storage.text import read_text

_HEADER = "step,name,value\n"


def rewind(path: Path, step: int) -> None:
    """Starts the file, or drops its rows after `step`, which a resumed run will write again."""
    text = read_text(path) if path.exists() else ""
    rows = re.finditer(r"(?m)^(\d+).*\n", text)  # A row that a kill cut short has no line end.
    files.write_text(path, _HEADER + "".join(row[0] for row in rows if int(row[1]) <= step))


def append(path: Path, step: int, figures: Mapping[str, float]) -> None:
    """Adds a row for each figure."""
    with path.open("a", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerows((step, name, value) for name, value in figures.items())
