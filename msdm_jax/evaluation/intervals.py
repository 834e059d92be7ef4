"""95% confidence intervals by the jackknife. For a mean, that gives Student's t interval."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Int
from numpy.typing import ArrayLike

Statistic = Callable[[Int[np.ndarray, " clip"]], float]  # of the clips with these indices

_ERROR_RATE = 0.05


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
    half_width = _half_width(leave_one_out, comparisons=1)
    return Estimate(value, value - half_width, value + half_width, clips)


def mean(values: ArrayLike, songs: ArrayLike | None = None, comparisons: int = 1) -> Estimate:
    """Returns the mean of the values that are not NaN.

    Args:
        values: A figure for each clip.
        songs: The song that each is from, as for `groups`. By default they are independent.
        comparisons: The number of such intervals that must all hold together, by Bonferroni's rule.
    """
    known = ~np.isnan(np.ravel(values))
    kept = np.ravel(values)[known].astype(float)
    if len(kept) < 2:
        return Estimate(float(kept[0]) if len(kept) else math.nan, clips=len(kept))
    group = np.arange(len(kept)) if songs is None else groups(np.ravel(songs)[known])
    leave_one_out = (kept.sum() - np.bincount(group, kept)) / (len(kept) - np.bincount(group))
    value = float(kept.mean())
    half_width = _half_width(leave_one_out, comparisons)
    return Estimate(value, value - half_width, value + half_width, len(kept))


def groups(songs: ArrayLike) -> Int[np.ndarray, " clip"]:
    """Numbers the groups of clips that an interval takes to be independent, given each one's song.

    Clips of one song are much alike, so the groups are the songs. A single song can only speak for
    itself, and then they are its clips.
    """
    names, group = np.unique(songs, return_inverse=True)
    return group if len(names) > 1 else np.arange(len(group))


def _half_width(leave_one_out: ArrayLike, comparisons: int) -> float:
    """Returns half an interval's width, given the statistic with each group left out in turn."""
    degrees_of_freedom = np.size(leave_one_out) - 1
    standard_error = math.sqrt(degrees_of_freedom * np.var(np.asarray(leave_one_out)))
    tail = _ERROR_RATE / 2 / comparisons
    return -float(scipy.special.stdtrit(degrees_of_freedom, tail)) * standard_error
