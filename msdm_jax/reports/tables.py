"""Tables for the terminal, for papers and as CSV. Names stay plain text in all of them."""

import csv
import html
import io
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from tabulate import tabulate

from msdm_jax.diffusion import presets
from msdm_jax.errors import MsdmError
from msdm_jax.evaluation import intervals, ranking
from msdm_jax.reports import latex
from msdm_jax.storage import files

Row = Mapping[str, Any]

_DIGITS = {"score": 3, "distance": 3, "mixture_error": 3, "seconds": 4}  # else 2
_HEADINGS = {"si_sdri": "SI-SDRi, dB", "active": "SI-SDRi, dB", "score": "energy score"}
# What Markdown could take for markup. Inside a word, an underscore or a backslash is none.
# Neither is the bracket of a published figure at the end of a cell, as in "14.30 [16.48]".
_MARKUP = re.compile(r"[|*`~$]|(?<!\.\d\d)\]|\](?!$)|\\(?![^\W_])|(?<![^\W_])_|_(?![^\W_])")


def table(rows: Sequence[Row], format: str = "markdown") -> str:
    """Formats rows of results as a table.

    Args:
        rows: Mappings from a column's name to its value, as `compare` and `benchmark` return.
            A column `NAME_interval` holds the half-width of the 95% interval of `NAME`.
        format: "markdown", "latex" for the booktabs package, or "csv".

    Returns:
        The table's text, in which a figure stands beside its interval. The rows of `compare` and
        `benchmark` are also ranked among themselves, and get their paired difference from whichever
        comes first. LaTeX gives presets their published names, leaves their settings out, and sets
        those that cannot be told from the best in bold. Only CSV keeps an empty column.

    Example:
        rows = [{"sampler": "dirac", "si_sdri": 12.3, "si_sdri_interval": 0.4}]
        print(msdm_jax.table(rows, "latex"))
    """
    if format not in ("markdown", "latex", "csv") or not rows:
        raise MsdmError(f"table: needs some rows, and markdown, latex or csv; not {format!r}")
    if _are_compared(rows):
        rows = ranking.ranked(rows)
    keys = dict.fromkeys(key for row in rows for key in row)
    columns = [key for key in keys if _is_flat(rows, key)]
    if format == "csv":
        return _csv_table(rows, columns)
    cells = _cells(rows, columns)
    return _latex_table(rows, cells) if format == "latex" else _markdown_table(cells)


def _are_compared(rows: Sequence[Row]) -> bool:
    """Returns whether the rows come from `compare` or `benchmark`."""
    return all("goal" in row and "clips" in row for row in rows)


def _csv_table(rows: Sequence[Row], columns: Sequence[str]) -> str:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(_escape_formula(column) for column in columns)
    for row in rows:
        writer.writerow(_escape_formula(row.get(column, "")) for column in columns)
    return text.getvalue()


def _latex_table(rows: Sequence[Row], cells: Mapping[str, list[str]]) -> str:
    cells = dict(cells)
    if "sampler" in cells:
        cells["sampler"] = [presets.published_name(name) for name in cells["sampler"]]
    if _are_compared(rows):
        cells.pop("settings", None)  # They would be as wide as the page.
        cells.pop("best", None)
    lines = []
    for index, row in enumerate(rows):
        bold = ("sampler", row["goal"]) if _are_compared(rows) and row["best"] else ()
        line = []
        for column, texts in cells.items():
            text = latex.escape(texts[index])
            line.append(rf"\textbf{{{text}}}" if column in bold else text)
        lines.append(line)
    headings = [_HEADINGS.get(column, column).replace("_", " ") for column in cells]
    return latex.tabular([latex.escape(heading) for heading in headings], lines)


def _markdown_table(cells: Mapping[str, list[str]]) -> str:
    escaped = {}
    for column, texts in cells.items():
        escaped[_escape_markdown(column)] = [_escape_markdown(text) for text in texts]
    return tabulate(escaped, "keys", "github", disable_numparse=True)


def _cells(rows: Sequence[Row], columns: Sequence[str]) -> dict[str, list[str]]:
    """Returns the texts of each column that has something to show."""
    cells = {}
    for column in columns:
        if column == "goal" or column.endswith("_interval"):
            continue
        texts = [_cell(row, column) for row in rows]
        if any(texts):
            cells[_one_line(column)] = [_one_line(text) or "-" for text in texts]
    return cells


def _one_line(text: str) -> str:
    """Puts a space for line breaks and control characters, which would end a cell."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+", " ", text)


def _is_flat(rows: Sequence[Row], column: str) -> bool:
    """Returns whether a column holds single values, and no mappings."""
    return not any(isinstance(row.get(column), Mapping) for row in rows)


def _cell(row: Row, column: str) -> str:
    """Returns a value as text. A float is rounded, and followed by its interval if it has one."""
    value = row.get(column, "")
    if column == "best" and isinstance(value, bool):
        return "yes" if value else ""
    if not isinstance(value, float | np.floating):
        return str(value)
    measure = row.get("goal", "") if column == "difference" else column
    interval = row.get(f"{column}_interval", math.nan)
    return intervals.written(float(value), interval, _DIGITS.get(measure, 2))


def _escape_markdown(text: str) -> str:
    """Returns text that stays in its cell, and is never taken for emphasis, HTML or a link."""
    text = _MARKUP.sub(r"\\\g<0>", text)
    return re.sub(r"&(?=#?\w+;)|<(?=[^\s\d=])", lambda match: html.escape(match[0]), text)


def _escape_formula(value: Any) -> Any:
    """Puts an apostrophe before text that a spreadsheet would run as a formula."""
    risky = isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r\n"))
    return f"'{value}" if risky else value


def write_csv(path: Path, rows: Sequence[Row]) -> None:
    files.write_text(path, table(rows, "csv"))
