"""Reads a table of text that has a column of times, with any separator and any header."""

import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from msdm_jax.errors import MsdmError
from msdm_jax.storage.text import read_text

TIME = re.compile(r"(\d+:){0,2}-?\d*[.,]?\d+\.?([eE][-+]?\d\d?)?")


class Row(NamedTuple):
    """A line of a file: its number from 1, its text, and its cells."""

    line: int
    text: str
    cells: list[str]


def read_rows(path: Path, columns: Sequence[str]) -> list[Row]:
    """Returns the rows, without titles and comments. Each begins with its time.

    `columns` are patterns for the names in a header, with the time's first. They set the order.
    """
    lines = [re.sub(r"(^|\s)#.*", "", line) for line in read_text(path).splitlines()]
    separators = r"\s;" if _has_decimal_commas(lines) else r"\s;,"
    rows = [Row(number, line, _cells(line, separators)) for number, line in enumerate(lines, 1)]
    rows = [row for row in rows if row.cells]
    for index, row in enumerate(rows):
        if TIME.fullmatch(row.cells[0]):
            return _reorder(path, rows[index:], range(len(row.cells)))
        body = rows[index + 1 :]
        order = _column_order(row.text, body[0], columns) if body else []
        if order:
            return _reorder(path, body, order)
    if len(rows) > 1:
        raise MsdmError(f"{path}: no line begins with a time in seconds; one is {rows[1].text!r}")
    return []


def _cells(line: str, separators: str) -> list[str]:
    """Splits a line. Quotes and brackets keep a cell whole, as in `C:maj(9,11)`."""
    cells = re.findall(rf'"[^"]*"|(?:\([^()]*\)|[^{separators}])+', line)
    return [cell.strip("\"'") for cell in cells]


def _has_decimal_commas(lines: Sequence[str]) -> bool:
    """Returns whether commas are decimal points, as in `0,5 1`, and not separators."""
    rows = [_cells(line, r"\s;") for line in lines if line.lstrip()[:1].isdecimal()]
    if not rows:  # Names come first, so only another separator can tell.
        return any(";" in line or "\t" in line for line in lines)
    if not all(re.fullmatch(r"[\d:]+(,\d+)?", row[0]) for row in rows):
        return False
    # Alone on its line, `2,3` may also be beat 3 at 2 s. It is, if the second numbers count beats.
    pairs = [row[0].split(",") for row in rows if len(row) == 1 and "," in row[0]]
    counts_beats = all(
        time != next_time and int(next_count) in (1, int(count) + 1)
        for (time, count), (next_time, next_count) in itertools.pairwise(pairs)
    )
    return len(pairs) < len(rows) or not counts_beats


def _column_order(header: str, first: Row, columns: Sequence[str]) -> list[int]:
    """Returns the indices of the `columns` and then of the rest, or nothing for a mere title."""
    separator = next((mark for mark in "\t;," if mark in header), None)
    header = re.sub(r"\(.*?\)", "", header)  # without units
    header = header.rstrip("\t;, ")  # and without empty columns
    names = [name.strip("\"' ").lower() for name in header.split(separator)]
    has_time = any(re.search(columns[0], name) for name in names)
    if len(names) != len(first.cells) or not has_time:
        return []

    order = []
    for pattern in columns:
        order += [index for index, name in enumerate(names) if re.search(pattern, name)]
    if not TIME.fullmatch(first.cells[order[0]]):
        return []
    # A spreadsheet's row numbers have no name, and are left out.
    order += [index for index, name in enumerate(names) if name]
    return list(dict.fromkeys(order))


def _reorder(path: Path, rows: Sequence[Row], order: Sequence[int]) -> list[Row]:
    """Returns the rows with their cells in this order. All must have as many cells."""
    for row in rows:
        if len(row.cells) != len(rows[0].cells):
            raise MsdmError(f"{path}: line {row.line} has other columns than line {rows[0].line}")
    return [row._replace(cells=[row.cells[index] for index in order]) for row in rows]
