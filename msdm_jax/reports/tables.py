"""Tables for the terminal, for papers and as CSV, and HTML pages. Names stay plain text in all."""

import csv
import html
import io
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from tabulate import tabulate

from msdm_jax.errors import MsdmError
from msdm_jax.evaluation import intervals
from msdm_jax.storage import files

Row = Mapping[str, Any]

_DIGITS = {"score": 3, "distance": 3, "mixture_error": 3, "seconds": 4}  # else 2
_HEADINGS = {"si_sdri": "SI-SDRi, dB", "active": "SI-SDRi, dB", "score": "energy score"}


def table(rows: Sequence[Row], format: str = "markdown") -> str:
    """Returns rows as "markdown", as "latex" for the booktabs package, or as "csv".

    A figure stands beside its 95% interval. The rows of `compare` and `benchmark` also get their
    paired difference from whichever of them comes first. Only CSV keeps an empty column.
    """
    if format not in ("markdown", "latex", "csv") or not rows:
        raise MsdmError(f"table: needs some rows, and markdown, latex or csv; not {format!r}")
    rows = intervals.paired(rows) if all({"goal", "clips"} <= row.keys() for row in rows) else rows
    columns = [key for key in {k: v for row in rows for k, v in row.items()} if _is_flat(rows, key)]
    if format == "csv":
        lines = [columns, *([row.get(column, "") for column in columns] for row in rows)]
        csv.writer(text := io.StringIO()).writerows(map(_defused, line) for line in lines)
        return text.getvalue()

    cells = {
        column: [_cell(row, column) for row in rows]
        for column in columns
        if column != "goal" and not column.endswith("_interval")
    }
    cells = {
        column: [text or "-" for text in texts] for column, texts in cells.items() if any(texts)
    }
    if format == "latex":
        named = {_HEADINGS.get(key, key).replace("_", " "): own for key, own in cells.items()}
        latex = tabulate(named, "keys", "latex_booktabs", disable_numparse=True)
        return re.sub(r"(?<= )-(?=\d)", "$-$", latex).replace("±", r"$\pm$")
    safe = {_as_markdown(column): list(map(_as_markdown, own)) for column, own in cells.items()}
    return tabulate(safe, "keys", "github", disable_numparse=True)


def _is_flat(rows: Sequence[Row], column: str) -> bool:
    return not any(isinstance(row.get(column), Mapping) for row in rows)


def _cell(row: Row, column: str) -> str:
    if not isinstance(value := row.get(column, ""), float | np.floating):
        return str(value)
    digits = _DIGITS.get(row.get("goal", "") if column == "difference" else column, 2)
    return intervals.written(float(value), row.get(f"{column}_interval", math.nan), digits)


def _as_markdown(text: str) -> str:
    """Returns text that stays in its cell, and is never taken for HTML, a link or a picture."""
    text = re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+", " ", text)
    text = re.sub(r"\||\\(?![^\W_])|\](?=[(\[])", r"\\\g<0>", text)
    return re.sub(r"&(?=#?\w+;)|<(?=[^\s\d=])", lambda match: html.escape(match[0]), text)


def _defused(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    risky = isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r\n"))
    return f"'{value}" if risky else value


def write_csv(path: Path, rows: Sequence[Row]) -> None:
    files.write_text(path, table(rows, "csv"))


def write_page(path: Path, template: str, **values: Any) -> Path:
    loader = jinja2.FileSystemLoader(Path(__file__).parent / "pages")
    page = jinja2.Environment(loader=loader, autoescape=True).get_template(template)
    files.write_text(path, page.render(values))
    return path
