"""A detector's threshold from a healthy log."""

import math
import warnings
from typing import Any

import numpy as np

from .._base.arrays import Array
from ..detectors import Detector
from ..detectors._protocol import calibration_spec, remake
from ..errors import InputError
from ..model._data import as_rows
from ..model._linear import training_of

_LEAST_PEAKS = 4
# The peaks that the tail is fitted to, and the alarms that a log must hold to need no fit.
_TAIL_PEAKS = 50
_ENOUGH_ALARMS = 10


def healthy_threshold(
    detector: Detector[Any], interval: float, y: object, u: object
) -> tuple[float, float, float]:
    """Return the threshold with an alarm in `interval` rows of `y`, and its 95% interval."""
    measured, inputs = as_rows(detector.model, y, u)
    if (training := training_of(detector.model)) is not None:
        measured = training.as_if_new(measured)
    statistic = remake(detector, threshold=math.inf).run(measured, inputs, keep=()).statistic
    # A long outage is no evidence of calm.
    statistic = statistic[~np.isnan(measured).all(axis=1)].astype(np.float64)
    peaks, lengths = _excursions(statistic)
    rows = len(statistic)
    if len(peaks) < _LEAST_PEAKS:
        raise InputError(
            f"the healthy log is too short to calibrate on: in its {rows} measured rows the "
            f"statistic rises and falls {len(peaks)} time(s), and {_LEAST_PEAKS} are needed"
        )
    # The square of a statistic in standard deviations has the exponential tail.
    power = 2 if calibration_spec(detector).IN_DEVIATIONS else 1
    # From one alarm to the next is the wait from a settled start, and the excursion itself.
    spacing = interval + float(lengths[: math.ceil(rows / interval)].mean())
    levels = _levels(peaks**power, rows / spacing)
    threshold, low, high = levels if power == 1 else (math.sqrt(max(v, 0)) for v in levels)
    if rows < 3 * interval:
        warnings.warn(
            f"the healthy log has {rows} measured rows, too few to support a false-alarm interval "
            f"of {interval:g}, which takes {3 * interval:g}. The threshold {threshold:.4g} "
            "extrapolates the log's peaks, and allows for nothing that the log does not show",
            UserWarning,
            stacklevel=3,
        )
    return threshold, low, high


def _excursions(statistic: Array) -> tuple[Array, Array]:
    """Return the peak and length of each excursion above the median, highest first.

    Neighbouring rows are dependent, but a statistic that is back at its median has forgotten its
    last peak. So peaks are nearly independent, and each one over a threshold is one false alarm.
    """
    if not len(statistic):
        return statistic, statistic
    above = statistic > np.median(statistic)
    starts = np.flatnonzero(above & ~np.concatenate([[False], above[:-1]]))
    peaks = np.maximum.reduceat(statistic, starts)
    order = np.argsort(-peaks)
    return peaks[order], np.add.reduceat(above.astype(np.float64), starts)[order]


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
