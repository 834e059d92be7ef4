"""Text in columns, one of which is a time, whatever separates them and whatever heads them."""

import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from msdm_jax.errors import MsdmError
from msdm_jax.storage.text import read_text

TIME = re.compile(r"(\d+:){0,2}-?\d*[.,]?\d+\.?([eE][-+]?\d\d?)?")


class Row(NamedTuple):
    line: int
    text: str
    cells: list[str]


def read_rows(path: Path, columns: Sequence[str]) -> list[Row]:
    """Returns the rows, without titles and comments. Each begins with its time.

    `columns` are patterns for the names in a header, with the time's first. They set the order.
    """
    lines = [re.sub(r"(^|\s)#.*", "", line) for line in read_text(path).splitlines()]
    gaps = r"\s;" if _has_decimal_commas(lines) else r"\s;,"
    rows = [Row(number, line, _cells(line, gaps)) for number, line in enumerate(lines, 1)]
    rows = [row for row in rows if row.cells]
    for index, row in enumerate(rows):
        if TIME.fullmatch(row.cells[0]):
            return _arranged(path, rows[index:], range(len(row.cells)))
        if row is not rows[-1] and (order := _order(row.text, rows[index + 1], columns)):
            return _arranged(path, rows[index + 1 :], order)
    if len(rows) > 1:
        raise MsdmError(f"{path}: no line begins with a time in seconds; one is {rows[1].text!r}")
    return []


def _cells(line: str, gaps: str) -> list[str]:
    """Splits a line. Quotes and brackets keep a cell whole, as in `C:maj(9,11)`."""
    cells = re.findall(rf'"[^"]*"|(?:\([^()]*\)|[^{gaps}])+', line)
    return [cell.strip("\"'") for cell in cells]


def _has_decimal_commas(lines: Sequence[str]) -> bool:
    """Whether commas are as in `0,5 1`. Alone on its line, `2,3` may also be beat 3 at 2 s."""
    rows = [_cells(line, r"\s;") for line in lines if line.lstrip()[:1].isdecimal()]
    if not rows:  # Names come first, so only another separator can tell.
        return any(";" in line or "\t" in line for line in lines)
    if not all(re.fullmatch(r"[\d:]+(,\d+)?", row[0]) for row in rows):
        return False
    pairs = [row[0].split(",") for row in rows if len(row) == 1 and "," in row[0]]
    counting = all(
        time != later and int(next_count) in (1, int(count) + 1)
        for (time, count), (later, next_count) in itertools.pairwise(pairs)
    )
    return len(pairs) < len(rows) or not counting


def _order(header: str, first: Row, columns: Sequence[str]) -> list[int]:
    """Returns the places of the `columns` and then of the rest, or nothing for a mere title."""
    gap = next((gap for gap in "\t;," if gap in header), None)
    header = re.sub(r"\(.*?\)", "", header).rstrip("\t;, ")  # without units and empty columns
    names = [name.strip("\"' ").lower() for name in header.split(gap)]
    named = [n for pattern in columns for n, name in enumerate(names) if re.search(pattern, name)]
    if len(names) != len(first.cells) or not any(re.search(columns[0], name) for name in names):
        return []
    rest = [n for n, name in enumerate(names) if name]  # A spreadsheet's row numbers have none.
    return list(dict.fromkeys(named + rest)) if TIME.fullmatch(first.cells[named[0]]) else []


def _arranged(path: Path, rows: Sequence[Row], order: Sequence[int]) -> list[Row]:
    for row in rows:
        if len(row.cells) != len(rows[0].cells):
            raise MsdmError(f"{path}: line {row.line} has other columns than line {rows[0].line}")
    return [row._replace(cells=[row.cells[place] for place in order]) for row in rows]
