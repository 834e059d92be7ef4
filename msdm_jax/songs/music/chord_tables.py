"""Finding each chord's start, end and name among the columns of a table."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from msdm_jax.errors import MsdmError
from msdm_jax.songs.music.chords import is_no_chord, parse_chord, spell_out
from msdm_jax.songs.music.columns import TIME, Row, Table, errors_at, read_table, seconds

# These are patterns for the names in a header.
_END = r"(?<![a-z])end|stop|offset|finish|until|^to$"
_DURATION = "^dur|length"
_NAMES = ("chord", "label|name|value")  # The first is preferred.
_ADVICE = "name the columns in a header, such as start,end,chord"
_OVERLAP = 0.01  # seconds by which rounding may carry a chord into the next


class _Columns(NamedTuple):
    """The indices of the columns that are read. Any others are passed over."""

    start: int
    chord: int
    end: int | None = None
    duration: int | None = None


def read_chords(path: Path) -> list[tuple[float, float, str]]:
    """Returns each chord's start, end and name, in order of time."""
    table = read_table(path, is_value=lambda cell: TIME.fullmatch(cell) or _is_chord(cell))
    if not table.rows:
        return []
    columns = _find_columns(table)
    if columns.chord < max(column or 0 for column in columns):
        table.check_widths()  # Only remarks after the last column that is read may come and go.
    form = "start, end and chord"
    starts = []
    for row in table.rows:
        with errors_at(path, row, form):
            starts.append(seconds(row.cells[columns.start]))

    intervals = []
    names = []
    for index, row in enumerate(table.rows):
        with errors_at(path, row, form):
            end = _end(row, columns, starts, index)
            if end < starts[index]:
                raise MsdmError("the chord ends before it starts")
            name = row.cells[columns.chord]
            if len(row.cells) != len(table.names):
                _check_whole(row, columns.chord)
            if _is_blank(name):
                continue
            parse_chord(name)  # It raises an error for a bad name.
        intervals.append((starts[index], end))
        names.append(name)
    try:
        names = spell_out(names)
    except MsdmError as error:
        raise MsdmError(f"{path}: {error}") from error
    return sorted({(start, end, name) for (start, end), name in zip(intervals, names, strict=True)})


def _find_columns(table: Table) -> _Columns:
    """Finds the columns by their names, or else by what they hold. It refuses to guess."""
    start = table.time_column
    chord = _chord_column(table)
    ends = table.named(_END)
    if ends:
        return _Columns(start, chord, end=ends[0])
    durations = table.named(_DURATION)
    if durations:
        return _Columns(start, chord, duration=durations[0])
    if not table.names and chord == 2 and not _counts_rows(table.cells(0)):
        return _Columns(start, chord, end=1)
    if not table.names and chord >= 2:
        pairs = [pair for pair in itertools.pairwise(range(chord)) if _are_intervals(table, *pair)]
        if len(pairs) != 1:
            raise MsdmError(f"{table.path}: it is unclear which columns hold the times; {_ADVICE}")
        start, end = pairs[0]
        return _Columns(start, chord, end=end)
    for column in table.other_columns:
        if _are_intervals(table, start, column):
            raise MsdmError(f"{table.path}: column {column + 1} may hold the ends; {_ADVICE}")
    return _Columns(start, chord)


def _chord_column(table: Table) -> int:
    """Returns the one column that mostly holds chords, among those whose names say so if any do."""
    words = [
        column
        for column in table.other_columns
        if not all(TIME.fullmatch(cell) for cell in table.cells(column))
    ]
    for pattern in _NAMES:
        words = [column for column in table.named(pattern) if column in words] or words
    if not words:
        raise MsdmError(f"{table.path}: no column holds the names of chords")
    chords = [column for column in words if _mostly_chords(table.cells(column))]
    if len({tuple(table.cells(column)) for column in chords}) > 1:
        raise MsdmError(f"{table.path}: several columns hold chords; {_ADVICE}")
    return (chords or words)[0]  # Reading other words will name a line at fault.


def _counts_rows(cells: Sequence[str]) -> bool:
    """Returns whether a column numbers the rows, from 0 or from 1."""
    numberings = [[str(first + row) for row in range(len(cells))] for first in (0, 1)]
    return len(cells) > 1 and list(cells) in numberings


def _mostly_chords(cells: Sequence[str]) -> bool:
    return 2 * sum(map(_is_chord, cells)) >= len(cells)


def _are_intervals(table: Table, start: int, end: int) -> bool:
    """Returns whether two columns hold spans of time, each of which ends before the next begins."""
    try:
        starts = [seconds(cell) for cell in table.cells(start)]
        ends = [seconds(cell) for cell in table.cells(end)]
    except ValueError:
        return False
    have_length = all(start < end for start, end in zip(starts, ends, strict=True))
    in_order = all(end <= later + _OVERLAP for end, later in zip(ends, starts[1:], strict=False))
    return have_length and in_order


def _end(row: Row, columns: _Columns, starts: Sequence[float], index: int) -> float:
    """Returns a chord's end. In a table of only starts and names, that is the next one's start."""
    if columns.end is not None:
        return seconds(row.cells[columns.end])
    if columns.duration is not None:
        return starts[index] + seconds(row.cells[columns.duration])
    if index + 1 < len(starts):
        return starts[index + 1]
    return 2 * starts[-1] - starts[-2]  # The last chord lasts as long as the one before.


def _check_whole(row: Row, column: int) -> None:
    """Raises an error if a space may have cut the chord's cell in two, as in `A min` or `C G`."""
    chord, *rest = row.cells[column:]
    if not rest or f"{chord} {rest[0]}" not in " ".join(filter(None, row.text.split(" "))):
        return
    longer = [chord + ending for ending in itertools.accumulate(rest)]
    if _is_chord(rest[0]) or any(map(_is_chord, longer)):
        raise MsdmError(f"{rest[0]!r} may belong to the chord; write one chord, without spaces")


def _is_blank(name: str) -> bool:
    """Returns whether a name stands for no chord, or is X, for one that nobody could name."""
    return is_no_chord(name) or name.upper() == "X"


def _is_chord(name: str) -> bool:
    try:
        return _is_blank(name) or bool(parse_chord(name))
    except MsdmError:
        return False
