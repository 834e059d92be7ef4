"""The one kind of interval: 95%, by the jackknife, which for a mean is Student's."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.stats
from jaxtyping import Int
from numpy.typing import ArrayLike

Statistic = Callable[[Int[np.ndarray, " clip"]], float]  # over the clips of these numbers


class Estimate(NamedTuple):
    value: float = math.nan
    low: float = math.nan
    high: float = math.nan
    clips: int = 0

    def __str__(self) -> str:
        return written(self.value, self.high - self.value)

    def fields(self, name: str) -> dict[str, float]:
        """As a row has it: the value, and half the width of its interval."""
        return {name: self.value, f"{name}_interval": self.high - self.value}


def written(value: float, reach: float, digits: int = 2) -> str:
    """Returns "1.23 ± 0.45", without whichever of the two is missing."""
    return " ± ".join(f"{x:.{digits}f}" for x in (value, reach) if not math.isnan(x + value))


def jackknife(statistic: Statistic, clips: int) -> Estimate:
    """Leaves out each clip in turn. A bootstrap is too narrow on few clips, and raises a FAD."""
    every = np.arange(clips)
    value = float(statistic(every)) if clips else math.nan
    if clips < 2:
        return Estimate(value, clips=clips)
    error = math.sqrt((clips - 1) * np.var([statistic(np.delete(every, n)) for n in every]))
    reach = float(scipy.stats.t.ppf(0.975, clips - 1)) * error
    return Estimate(value, value - reach, value + reach, clips)


def mean(values: ArrayLike) -> Estimate:
    """Of the clips that have a figure."""
    kept = np.extract(~np.isnan(values), values)
    return jackknife(lambda clips: kept[clips].mean(), len(kept))


def paired(rows: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """Adds each row's "difference" from the first in its goal, taken clip by clip.

    That tells two methods apart far better than their own intervals do.
    """

    def difference(row: Mapping[str, Any]) -> Estimate:
        ours, first = (each["clips"].get(rows[0]["goal"], []) for each in (row, rows[0]))
        gaps = np.subtract(ours, first) if len(ours) == len(first) else math.nan
        return Estimate() if np.isnan(gaps).any() else mean(gaps)

    return [{**row, **difference(row).fields("difference")} for row in rows]
