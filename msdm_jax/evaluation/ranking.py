"""Ranks methods by their paired differences, and tells which of them the clips cannot separate.

The best method is picked from the same figures that it is then tested on. So every pair of methods
counts as a comparison, and all of their intervals hold together with 95% confidence.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from msdm_jax.evaluation import intervals
from msdm_jax.evaluation.intervals import Estimate

Row = Mapping[str, Any]

SIGNS = {"score": 1, "si_sdri": -1, "active": -1}  # for each goal, the sign that makes less better
EXACT = "exact samples"  # the row that shows the best that can be done, and is no method


def ranked(rows: Sequence[Row]) -> list[dict[str, Any]]:
    """Returns the rows, in their order, with these columns added.

    - "difference" and its interval: the goal's figure less that of the first row that has one.
    - "rank": the ranks that the method may truly have, such as "2 to 4".
    - "best": whether it may be the best, since no other method is shown to beat it.

    A method that lacks a figure for any clip is not ranked, since the rest would flatter it.
    """
    figures = _paired_figures(rows)
    baseline = next(iter(figures), 0)
    methods = [index for index in figures if rows[index].get("sampler") != EXACT]
    songs = rows[baseline]["clips"].get("song")
    comparisons = max(1, math.comb(len(methods), 2))

    def difference(index: int, other: int) -> Estimate:
        return intervals.mean(figures[index] - figures[other], songs, comparisons)

    sign = SIGNS.get(rows[0]["goal"], 1)
    wins = np.zeros((len(rows), len(rows)), bool)  # by winner and loser
    for first, second in itertools.combinations(methods, 2):
        gap = difference(first, second)
        ends = sign * np.array([gap.low, gap.high])
        wins[first, second] = np.all(ends < 0)
        wins[second, first] = np.all(ends > 0)

    results = []
    for index, row in enumerate(rows):
        gap = difference(index, baseline) if index in figures else Estimate()
        result = {**row, **gap.fields("difference"), "rank": "", "best": False}
        if index in methods:
            highest = 1 + int(wins[:, index].sum())
            lowest = len(methods) - int(wins[index].sum())
            result["rank"] = str(highest) if highest == lowest else f"{highest} to {lowest}"
            result["best"] = highest == 1
        results.append(result)
    return results


def best_first(rows: Sequence[Row]) -> list[Row]:
    """Sorts rows by their goal. Exact samples come first, and a method with no figure last."""

    def position(row: Row) -> tuple[bool, float]:
        loss = SIGNS.get(row["goal"], 1) * row[row["goal"]]
        return row["sampler"] != EXACT, math.inf if math.isnan(loss) else loss

    return sorted(rows, key=position)


def _paired_figures(rows: Sequence[Row]) -> dict[int, Float[np.ndarray, " clip"]]:
    """Returns the goal's figures by the index of each row that has one for every clip.

    The clips are those of the first row with any figures. One that no row could be scored on is
    not held against any.
    """
    goal = rows[0]["goal"]
    figures = {}
    for index, row in enumerate(rows):
        values = np.array(row["clips"].get(goal, []), float)
        if np.isfinite(values).any():
            figures[index] = values
    if not figures:
        return {}

    def clips(index: int) -> tuple[int, list[int]]:
        return len(figures[index]), list(rows[index]["clips"].get("song", []))

    paired = [index for index in figures if clips(index) == clips(min(figures))]
    scored = np.isfinite([figures[index] for index in paired]).any(axis=0)
    return {index: figures[index] for index in paired if np.isfinite(figures[index][scored]).all()}
