"""The peaks of a series, and the level that they reach once in an interval.

Neighbouring rows are dependent, but a series that is back at its median has forgotten its last
peak. So peaks are nearly independent, and each one over a threshold is one false alarm.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array

LEAST_PEAKS = 4
# The peaks that the tail is fitted to, and the alarms that a log must hold to need no fit.
_TAIL_PEAKS = 50
_ENOUGH_ALARMS = 10
# More wild peaks than this, or than a fifth of all, are the plant's own behaviour.
_MOST_WILD = 50
# The chance that a tail which falls as a power has a peak that is taken for wild.
_WILD_CHANCE = 0.01
# The least exponent of that tail. Rounded values tie, and would seem to have no tail at all.
_LEAST_EXPONENT = 0.15

EXCURSION = np.dtype([("peak", float), ("log", int), ("row", int), ("start", int), ("length", int)])
"""A stretch above the median: its highest value, its log, that value's row, and its own rows."""

Excursions = np.ndarray[tuple[int], np.dtype[np.void]]


class Peaks(NamedTuple):
    """The excursions of a series, highest first."""

    usual: Excursions
    wild: Excursions
    """The few that are too high for any tail of the others."""
    rows: int
    """The rows that have a value, less those of the wild excursions."""


def find_peaks(logs: Sequence[Array]) -> Peaks:
    """Return the excursions of a series over one or more logs. A row of NaN is passed over.

    The series should be on a scale whose tail is about exponential, such as a square.
    """
    values = np.concatenate([series[~np.isnan(series)] for series in logs])
    median = float(np.median(values)) if values.size else 0.0
    found = np.concatenate([_excursions(series, median, log) for log, series in enumerate(logs)])
    found = found[np.argsort(-found["peak"], kind="stable")]
    count = _wild_count(found["peak"] - median)
    return Peaks(found[count:], found[:count], values.size - int(found["length"][:count].sum()))


def peak_level(peaks: Peaks, interval: float) -> tuple[float, float, float]:
    """Return the level that usual peaks reach after `interval` rows, and its 95% interval.

    There must be `LEAST_PEAKS` of them.
    """
    # From one alarm to the next is the wait from a settled start, and the excursion itself.
    lengths = peaks.usual["length"][: math.ceil(peaks.rows / interval)]
    return _levels(peaks.usual["peak"], peaks.rows / (interval + float(lengths.mean())))


def _excursions(series: Array, median: float, log: int) -> Excursions:
    rows = np.flatnonzero(~np.isnan(series))
    values = series[rows]
    above = values > median
    is_start = above & ~np.concatenate([[False], above])[:-1]
    starts = np.flatnonzero(is_start)
    found = np.zeros(len(starts), EXCURSION)
    if len(starts):
        found["peak"], found["log"] = np.maximum.reduceat(values, starts), log
        found["start"], found["length"] = rows[starts], np.add.reduceat(above.astype(int), starts)
        at_peak = np.flatnonzero(above & (values == found["peak"][np.cumsum(is_start) - 1]))
        found["row"] = rows[at_peak[np.searchsorted(at_peak, starts)]]
    return found


def _wild_count(heights: Array) -> int:
    """Return how many of the highest peaks even a heavy tail of the lower ones would not reach.

    The tail is Pareto's, fitted below the peaks in question, so that these cannot hide each other.
    It is used only to judge them: as it is heavier than the exponential, it errs toward keeping.
    """
    count = min(_MOST_WILD, len(heights) // 5)
    logs = np.log(heights[: len(heights) // 2 + 1].clip(max=1e300))
    # Under such a tail these are independent and exponential, with its exponent as their mean.
    spacings = -np.diff(logs) * np.arange(1, len(logs))
    while count:
        below = spacings[count : 2 * count + _TAIL_PEAKS // 2]
        exponent = max(float(below.mean()), _LEAST_EXPONENT)
        # The predictive quantile, which allows for the error in the exponent.
        reach = len(below) * (((count + 1) / _WILD_CHANCE) ** (1 / len(below)) - 1)
        if beyond := int((logs[:count] > logs[count] + exponent * reach).sum()):
            return beyond
        # A tail fitted higher up reaches less far, and can show a wild peak that this one allows.
        count //= 2
    return 0


def _levels(peaks: Array, alarms: float) -> tuple[float, float, float]:
    """Return the level that `alarms` peaks reach on average, and its 95% interval."""
    from scipy.special import gammaincinv

    if alarms >= min(_ENOUGH_ALARMS, len(peaks) / 2):
        # The count of peaks over a level is Poisson, whatever their distribution.
        reach = 1.96 * math.sqrt(alarms)
        ranks = alarms + 0.5 + np.array([0, reach + 0.5, -reach])
        middle, low, high = np.interp(ranks, np.arange(1, len(peaks) + 1), peaks)
        return float(middle), float(low), float(high)

    count = min(_TAIL_PEAKS, len(peaks) // 2)
    base = float(peaks[count])
    scale = float(peaks[:count].mean()) - base
    # For an exponential tail, the rate of peaks over the base and the scale's error are two
    # independent gamma variables. A grid of their quantiles gives the interval with no draws.
    grid = (np.arange(200) + 0.5) / 200
    rates, scales = gammaincinv(count + 1, grid), scale * count / gammaincinv(count, grid)
    low, high = np.quantile(base + np.outer(scales, np.log(rates / alarms)), [0.025, 0.975])
    return base + scale * math.log((count + 0.5) / alarms), float(low), float(high)
