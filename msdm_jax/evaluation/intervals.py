"""95% confidence intervals by the jackknife. For a mean, that gives Student's t interval."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.stats
from jaxtyping import Int
from numpy.typing import ArrayLike

Statistic = Callable[[Int[np.ndarray, " clip"]], float]  # of the clips with these indices


class Estimate(NamedTuple):
    """A figure with its confidence interval. Whatever could not be computed is NaN."""

    value: float = math.nan
    low: float = math.nan
    high: float = math.nan
    clips: int = 0

    def __str__(self) -> str:
        return written(self.value, self.high - self.value)

    def fields(self, name: str) -> dict[str, float]:
        """Returns two columns for a row: the value, and half the width of its interval."""
        return {name: self.value, f"{name}_interval": self.high - self.value}


def written(value: float, half_width: float, digits: int = 2) -> str:
    """Returns "1.23 ± 0.45". With no interval it is "1.23", and with no value it is empty."""
    if math.isnan(value):
        return ""
    if math.isnan(value + half_width):
        return f"{value:.{digits}f}"
    return f"{value:.{digits}f} ± {half_width:.{digits}f}"


def jackknife(statistic: Statistic, clips: int) -> Estimate:
    """Returns a statistic of all clips, with an interval from leaving out each clip in turn.

    A bootstrap would be too narrow on few clips, and its repeated clips would raise a FAD.
    """
    indices = np.arange(clips)
    value = float(statistic(indices)) if clips else math.nan
    if clips < 2:
        return Estimate(value, clips=clips)
    leave_one_out = [statistic(np.delete(indices, index)) for index in indices]
    standard_error = math.sqrt((clips - 1) * np.var(leave_one_out))
    half_width = float(scipy.stats.t.ppf(0.975, clips - 1)) * standard_error
    return Estimate(value, value - half_width, value + half_width, clips)


def mean(values: ArrayLike) -> Estimate:
    """Returns the mean of the values that are not NaN."""
    kept = np.extract(~np.isnan(values), values)
    return jackknife(lambda chosen: kept[chosen].mean(), len(kept))


def paired(rows: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """Adds each row's "difference" from the first in its goal, taken clip by clip.

    That tells two methods apart far better than their own intervals do.
    """
    return [{**row, **_difference(row, rows[0]).fields("difference")} for row in rows]


def _difference(row: Mapping[str, Any], baseline: Mapping[str, Any]) -> Estimate:
    goal = baseline["goal"]
    values = row["clips"].get(goal, [])
    baseline_values = baseline["clips"].get(goal, [])
    if len(values) != len(baseline_values):
        return Estimate()
    differences = np.subtract(values, baseline_values)
    return Estimate() if np.isnan(differences).any() else mean(differences)
