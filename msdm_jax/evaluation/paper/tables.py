"""A table of our figures beside the published ones, in wide form to read and long form for CSV."""

import dataclasses
import math
from typing import Any, NamedTuple

from msdm_jax.evaluation.intervals import Estimate


class Cell(NamedTuple):
    ours: Estimate = Estimate()
    published: float = math.nan
    note: str = ""  # stands in place of our figure

    def __str__(self) -> str:
        theirs = "" if math.isnan(self.published) else f" [{self.published:.2f}]"
        return ((self.note or str(self.ours)) + theirs).strip()


@dataclasses.dataclass(frozen=True)
class Table:
    name: str  # of its CSV file
    title: str
    caption: str
    corner: str  # the heading of its rows
    rows: dict[str, dict[str, Cell]]

    def wide(self) -> list[dict[str, str]]:
        columns = dict.fromkeys(column for cells in self.rows.values() for column in cells)
        return [
            {self.corner: row, **{column: str(cells.get(column, Cell())) for column in columns}}
            for row, cells in self.rows.items()
        ]

    def long(self) -> list[dict[str, Any]]:
        def line(cell: Cell) -> dict[str, Any]:
            numbers = {**cell.ours._asdict(), "published": cell.published}
            return {k: "" if math.isnan(v) else round(v, 4) for k, v in numbers.items()}

        return [
            {self.corner: row, "column": column, **line(cell), "note": cell.note}
            for row, cells in self.rows.items()
            for column, cell in cells.items()
        ]


def missing(model: str, published: float = math.nan) -> Cell:
    return Cell(published=published, note=f"no {model} model")
