"""Reads a table of text that has a column of times, with any separator and any header."""

import contextlib
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from msdm_jax.errors import MsdmError
from msdm_jax.storage.text import read_text

TIME = re.compile(r"(\d+:){0,2}-?\d*[.,]?\d+\.?([eE][-+]?\d\d?)?")
# These are patterns for the name of the column of times, and for a time with a slip in it.
_TIME_NAME = "start|begin|onset|from|^time(?!s$)|^sec|beat.?time$|^t$"
_MISTYPED_TIME = re.compile(r"\W*\w?[.,:]?\d|#|(?i:nan|inf|n/a)$")
# A spreadsheet's error, such as `#DIV/0!` or `#N/A`, is a cell and begins no comment.
_COMMENT = re.compile(r"(^|\s)#(?![A-Z/0]+[!?]|N/A).*")


class Row(NamedTuple):
    """A line of a file: its number from 1, its text, and its cells."""

    line: int
    text: str
    cells: list[str]


class Table(NamedTuple):
    """The rows of a file, without its titles and comments."""

    path: Path
    names: list[str]  # of the columns, in lower case; empty if there is no header
    rows: list[Row]

    @property
    def time_column(self) -> int:
        """The index of the column that is named as the time, or else of the first."""
        return next(iter(self.named(_TIME_NAME)), 0)

    @property
    def other_columns(self) -> list[int]:
        """The indices of the rest, but for a spreadsheet's row numbers, which have no name."""
        if self.names:
            columns = self.named(".")
        else:
            columns = list(range(max(len(row.cells) for row in self.rows)))
        return [column for column in columns if column != self.time_column]

    def named(self, pattern: str) -> list[int]:
        """Returns the indices of the columns whose names match."""
        return [column for column, name in enumerate(self.names) if re.search(pattern, name)]

    def cells(self, column: int) -> list[str]:
        """Returns a column, with "" for each row that is too short to have it."""
        return [row.cells[column] if column < len(row.cells) else "" for row in self.rows]

    def check_widths(self) -> None:
        """Raises an error unless all the rows have as many cells."""
        first = self.rows[0]
        for row in self.rows:
            if len(row.cells) != len(first.cells):
                raise MsdmError(
                    f"{self.path}: line {row.line} has other columns than line {first.line}"
                )


def read_table(path: Path, is_value: Callable[[str], object] = TIME.fullmatch) -> Table:
    """Reads a file. `is_value` tells the cells that its rows may hold from the words of a title."""
    lines = [_COMMENT.sub("", line) for line in read_text(path).splitlines()]
    separators = r"\s;" if _has_decimal_commas(lines) else r"\s;,"
    rows = [Row(number, line, _cells(line, separators)) for number, line in enumerate(lines, 1)]
    rows = [row for row in rows if row.cells]
    titles = list(itertools.takewhile(lambda row: not TIME.fullmatch(row.cells[0]), rows))

    for index, header in enumerate(titles):
        table = Table(path, _names(header.text), rows[index + 1 :])
        if _has_header(table, is_value):
            return table

    # There is no header. Whatever lies above the first time is a title, unless it is like a row.
    body = rows[len(titles) :]
    if len(rows) > 1 and not body:
        raise MsdmError(f"{path}: no line begins with a time in seconds; one is {rows[1].text!r}")
    for title in titles:
        if _is_like_a_row(title, body[0] if body else title, is_value):
            raise MsdmError(
                f"{path}: line {title.line} does not begin with a time in seconds: {title.text!r};"
                " correct it, or if it is a title, put a # before it"
            )
    return Table(path, [], body)


@contextlib.contextmanager
def errors_at(path: Path, row: Row, form: str) -> Iterator[None]:
    """Adds the file and line to any error in reading a row, which should hold `form`."""
    try:
        yield
    except MsdmError as error:
        raise MsdmError(f"{path}: line {row.line}: {error}") from error
    except (IndexError, ValueError) as error:
        raise MsdmError(f"{path}: line {row.line} is not {form}: {row.text!r}") from error


def seconds(text: str) -> float:
    """Reads `75.5`, `75,5` or `1:15.5`."""
    if not TIME.fullmatch(text):
        raise ValueError(text)
    parts = reversed(text.replace(",", ".").split(":"))
    return sum(float(part) * 60**place for place, part in enumerate(parts))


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


def _names(header: str) -> list[str]:
    """Splits a line as a header, whose names may have spaces in them."""
    separator = next((mark for mark in "\t;," if mark in header), None)
    header = re.sub(r"\(.*?\)", "", header)  # without units
    header = header.rstrip("\t;, ")  # and without empty columns
    return [name.strip("\"' ").lower() for name in header.split(separator)]


def _has_header(table: Table, is_value: Callable[[str], object]) -> bool:
    """Returns whether the names are those of the rows' columns, and not the words of a title."""
    if not (table.rows and table.named(_TIME_NAME)):
        return False
    first = table.rows[0]
    is_next_to_rows = any(is_value(cell) or _MISTYPED_TIME.match(cell) for cell in first.cells)
    has_times = any(TIME.fullmatch(cell) for cell in table.cells(table.time_column))
    fits_a_row = any(len(row.cells) == len(table.names) for row in table.rows)
    # A last column of remarks may be empty, or have several words.
    fits_but_for_remarks = len(table.names) > 2 and all(
        len(row.cells) >= len(table.names) - 1 for row in table.rows
    )
    has_values = any(is_value(name) for name in table.names if len(name) > 1)
    return is_next_to_rows and has_times and not has_values and (fits_a_row or fits_but_for_remarks)


def _is_like_a_row(line: Row, row: Row, is_value: Callable[[str], object]) -> bool:
    """Returns whether a line could be a row like `row`, whose time was mistyped."""
    if _MISTYPED_TIME.match(line.cells[0]):
        return True
    is_caption = line.cells[0].endswith(":")  # such as `Tempo: 120`
    if is_caption or len(line.cells) < len(row.cells):
        return False
    pairs = zip(line.cells[-len(row.cells) :], row.cells, strict=True)
    has_values = [is_value(cell) for cell, below in pairs if is_value(below)]
    if len(line.cells) > len(row.cells):
        return all(has_values)  # Words come before a whole row, as in `about 0.5 1`.
    return any(has_values)
