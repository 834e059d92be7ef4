"""Text in columns whose rows begin with a time, whatever separates them and whatever heads them."""

import itertools
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from msdm_jax.errors import MsdmError
from msdm_jax.text import read_text

_TIME = re.compile(r"[-+]?[\d.,:]*\d\.?(e[-+]?\d+)?", re.IGNORECASE)
_YEARS = 1000  # A larger number in a title is no time or beat.


class Row(NamedTuple):
    line: int
    text: str
    fields: list[str]


def read_rows(path: Path, columns: Sequence[str]) -> list[Row]:
    """Without titles, comments and empty rows.

    If a header names the `columns`, which are patterns, a row holds just those, in their order.
    """
    lines = [re.sub(r"(^|\s)#(?![\dA-Z]+[/!]).*", "", s) for s in read_text(path).splitlines()]
    commas = _has_decimal_commas([line.strip() for line in lines])
    rows = [Row(n, line, own) for n, line in enumerate(lines, 1) if (own := _fields(line, commas))]
    for index, row in enumerate(rows):
        if _TIME.fullmatch(row.fields[0]) or _ends_like(row, rows[index + 1 :]):
            return _without_gaps(path, rows[index:])
        if picked := _under_header(row.text, rows[index + 1 :], columns):
            _without_gaps(path, rows[index + 1 :])
            return picked
    if len(rows) > 1:
        raise MsdmError(f"{path}: no line begins with a time in seconds; one is {rows[1].text!r}")
    return []


def number(text: str) -> float | None:
    """With a decimal point or a decimal comma."""
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def _ends_like(row: Row, later: Sequence[Row]) -> bool:
    """Whether a row that begins with no time is still the first of the table, and not a title."""
    if not later or not 2 <= len(later[0].fields) <= len(row.fields) or ":" in row.fields[0]:
        return False
    ends = row.fields[1 - len(later[0].fields) :][0], later[0].fields[0]
    return all(map(_TIME.fullmatch, ends)) and (number(ends[0]) or 0) < _YEARS


def _without_gaps(path: Path, rows: list[Row]) -> list[Row]:
    """An empty first cell would let the next one pass for a time."""
    width = max(len(row.fields) for row in rows)
    if any(row.text[0] not in "\t,;" for row in rows):
        for row in (row for row in rows if row.text[0] in "\t,;" and len(row.fields) < width):
            raise MsdmError(f"{path}: line {row.line} has an empty first cell: {row.text!r}")
    return rows


def _fields(line: str, commas: bool) -> list[str]:
    """Quotes and brackets keep a field whole, as in `C:maj(9,11)`."""
    between = r"\s;|" if commas else r"\s;|,"
    found = re.findall(rf"""\"([^"]*)"|'([^']*)'|((?:\([^()]*\)|[^{between}])+)""", line)
    return [field for parts in found if (field := "".join(parts).strip())]


def _has_decimal_commas(lines: Sequence[str]) -> bool:
    """As in `0,5 1`. Alone on its lines, `2,3` is a time too, unless it counts beats."""
    rows = [fields for line in lines if (fields := _fields(line, True)) and line[0].isdecimal()]
    if not rows or not all(re.fullmatch(r"[\d:]+(,\d+)?", fields[0]) for fields in rows):
        return False
    pairs = [[*fields[0].split(","), ""][:2] for fields in rows]
    counting = all(
        time != later and count and next_count in ("1", str(int(count) + 1))
        for (time, count), (later, next_count) in itertools.pairwise(pairs)
    )
    return any(len(fields) > 1 for fields in rows) or not counting


def _under_header(header: str, rows: Sequence[Row], columns: Sequence[str]) -> list[Row]:
    """Nothing, if it is no header, or does not name the first column."""
    gap = next((gap for gap in "\t;,|" if gap in header), None)
    names = [name.strip("\"' ").lower() for name in header.split(gap)]
    if rows and not any(map(_TIME.fullmatch, rows[0].fields)):
        rows = rows[1:]  # It holds units.
    names = names[:1] + [name for name in names[1:] if name]
    if rows and not names[0] and len(rows[0].fields) < len(names):
        del names[0]  # It is an empty column, and not an index without a name.
    places: list[int] = []
    for pattern in columns:
        fits = [n for n, name in enumerate(names) if n not in places and re.search(pattern, name)]
        places += fits[:1] or [-1]
    if places[0] < 0 or not rows or len(rows[0].fields) <= places[0] or len(names) < 2:
        return []
    if not any(_TIME.fullmatch(f) for row in rows[:2] for f in row.fields[places[0] :][:1]):
        return []
    lasting = next((n for n, name in enumerate(names) if name.startswith("dur")), None)
    picked = []
    for row in rows:
        fields = dict(enumerate(row.fields))
        if places[-1] < 0:  # Some have names that we do not know.
            own = [fields.pop(places[0], ""), *list(fields.values())[places[0] :]]
        else:
            own = [fields.get(place, "") for place in places if place >= 0]
            start, length = number(own[0]), number(fields.get(lasting or -1, ""))
            if len(own) < len(places) and start is not None and length is not None:
                own.insert(1, str(start + length))
        picked.append(row._replace(fields=own))
    return picked
