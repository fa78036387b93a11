"""What real sensors do that no equation describes: they spike, hold, round and wrap."""

import math
from collections.abc import Sequence

import numpy as np

from .._base.arrays import Array
from ._autoregression import Mask

_LONGEST_WILD_STRETCH = 10
_ABRUPT = 10
_FAR = 100
_LEAST_READINGS = 30
_HELD_ROWS = 16
_MOST_LISTED = 10
_TURNS = (2 * math.pi, 360.0)


def wild_values(column: Array) -> Mask:
    """Mark stretches that lie beyond the central 98% by three times its width.

    A long one must come and go in one step, as a bad reading does and a plant's excursion does not.
    """
    wild, seen = np.zeros(len(column), dtype=bool), np.flatnonzero(~np.isnan(column))
    values = column[seen]
    trimmed = max(len(values) // 100, min(5, len(values) // 10))
    if not trimmed:
        return wild
    low, high = np.sort(values)[[trimmed, -1 - trimmed]]
    # A coarse sensor's rare next step is not wild, but a spike on a constant is no such step.
    width = high - low or min(least_step(values), max(abs(low), 1))
    distance = np.maximum(low - values, values - high)
    for start, stop in _stretches(distance > 3 * width):
        around = distance[[row for row in (start - 1, stop) if 0 <= row < len(values)]]
        is_abrupt = distance[start:stop].min() > _ABRUPT * max(width, *around)
        wild[seen[start:stop]] = stop - start <= _LONGEST_WILD_STRETCH or is_abrupt
    wild[seen] |= _frequent_spikes(values)
    return wild


def _frequent_spikes(values: Array) -> Mask:
    """Mark short stretches that are too many to trim, but far beyond the central 90%."""
    low, high = np.quantile(values, [0.05, 0.95])
    beyond = (np.maximum(low - values, values - high) > _FAR * (high - low)) & (high > low)
    # If some last, they are a state of the plant, such as a machine that seldom runs.
    lasts = np.diff(_stretches(beyond)).max(initial=0) > _LONGEST_WILD_STRETCH
    return np.asarray(beyond & ~lasts)


def wild_warning(places: Sequence[tuple[int, int, str]], *, several: bool) -> str:
    """Return the words for values that were set aside, from each one's log, row and channel."""
    words = ", ".join(
        f"row {row}{f' of log {log}' if several else ''} ({name!r})"
        for log, row, name in places[:_MOST_LISTED]
    )
    more = f" and {len(places) - _MOST_LISTED} more" if len(places) > _MOST_LISTED else ""
    return f"{len(places)} wild value(s) were set aside, at {words}{more}"


def _stretches(mask: Mask) -> np.ndarray:
    """Return the start and the stop of each run of True."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def least_step(column: Array) -> float:
    """Return the least difference between two values, or 0 if there is one value."""
    steps = np.diff(np.unique(column[~np.isnan(column)]))
    return float(steps.min()) if len(steps) else 0.0


def last_readings(column: Array) -> Array:
    """Return the column with each gap filled by the value before it, or else by the first."""
    seen = ~np.isnan(column)
    return np.asarray(
        column[np.maximum.accumulate(np.where(seen, np.arange(len(column)), seen.argmax()))]
    )


def changes(column: Array) -> Mask:
    """Mark the values that differ from the one before."""
    steps = np.diff(last_readings(column), prepend=np.nan)
    return np.asarray(~np.isnan(column) & (steps != 0))


def is_held(column: Array) -> bool:
    """Whether values repeat for longer than an equation's lags reach, and not for rounding."""
    values = column[~np.isnan(column)]
    steps = np.abs(np.diff(values))
    steps = steps[steps > 0]
    if not _LEAST_READINGS <= len(steps) < len(values) / _HELD_ROWS or len(np.unique(values)) <= 10:
        return False
    return bool(np.median(steps) > 2.5 * least_step(values))


def stuck_repeats(column: Array) -> int:
    """Return the repeats of a value that are far more than the column has; 0 if it hardly moves."""
    values = column[~np.isnan(column)]
    longest = int(np.diff(_stretches(np.diff(values) == 0)).max(initial=0))
    return 0 if 4 * longest > len(values) else 20 + 4 * max(longest, 1)


def healthy_range(column: Array, *, wanders: bool) -> tuple[float, float]:
    """Return the column's range, widened on each side by half, or threefold if it `wanders`."""
    low, high = float(np.nanmin(column)), float(np.nanmax(column))
    margin = (high - low) * (3 if wanders else 0.5)
    # A coarse sensor may show a next step that the log is too short for.
    margin = max(margin, 1.5 * least_step(column))
    return low - margin, high + margin


def usual_gap(column: Array) -> int:
    """Return a length that few of the column's gaps exceed."""
    lengths = np.diff(_stretches(np.isnan(column)))
    return math.ceil(np.quantile(lengths, 0.95)) if lengths.size else 0


def wrapping_period(column: Array) -> float | None:
    """Return a full turn in radians or degrees, if the column jumps by one and spans no more."""
    values = column[~np.isnan(column)]
    steps = np.abs(np.diff(values))
    for turn in _TURNS:
        if not 0.9 * turn < np.ptp(values) < 1.001 * turn or len(np.unique(values)) <= 10:
            continue
        is_jump, middling = steps > 0.75 * turn, (np.abs(steps / turn - 0.5) < 0.25).sum()
        at_an_end = min(abs(values.min()), abs(values.min() + turn / 2)) < 0.1 * turn
        # An angle goes on by an ordinary step as it wraps, which a machine that starts does not.
        if at_an_end and is_jump.sum() > middling and not is_jump.all():
            usual = np.quantile(steps[~is_jump], 0.99)
            if np.median(turn - steps[is_jump]) <= 2 * usual:
                return turn
    return None


def wrapped(values: Array, period: float) -> Array:
    """Return the values brought within half a period of zero."""
    return values - period * np.round(values / period)


def circular_mean(column: Array, period: float) -> float:
    """Return the mean direction."""
    turns = np.exp(2j * np.pi * column[~np.isnan(column)] / period)
    return float(np.angle(turns.mean()) * period / (2 * np.pi))


def unwrapped(column: Array, period: float) -> Array:
    """Return the column with no jumps, starting within half a period of zero."""
    seen, result = ~np.isnan(column), column.copy()
    result[seen] = np.unwrap(wrapped(column[seen], period), period=period)
    return result
