"""Lags beyond the order that are worth a term: an input's dead time, and a schedule's period."""

import math

import numpy as np

from .._base.arrays import Array

_MOST_ROWS = 2**17
_LONGEST_DEAD_TIME = 400


def dead_time(errors: Array, column: Array, order: int, longest: int) -> int | None:
    """Return the lag at which an input's steps explain an equation's errors, if past the order."""
    longest = min(longest, len(errors) // 10, _LONGEST_DEAD_TIME)
    steps = np.diff(column, prepend=column[0])
    match = np.abs(_correlations(errors, steps, longest))
    if longest <= order or match.max() < _significant(errors):
        return None
    # A periodic input matches again after each period.
    first = int(np.argmax(match > 0.7 * match.max()))
    return first if first > order // 2 else None


def schedule_period(errors: Array, order: int, rows: int) -> int | None:
    """Return the lag at which an equation's errors come back, and come back again within `rows`."""
    longest = min(rows, _MOST_ROWS) // 3
    match = _correlations(errors, errors, 2 * longest)
    twice = np.minimum(match[: longest + 1], match[::2])
    twice[: order + 1] = 0
    if twice.max() < _significant(errors):
        return None
    return int(np.argmax(twice > 0.8 * twice.max()))


def _significant(errors: Array) -> float:
    count = int((~np.isnan(errors[-_MOST_ROWS:])).sum())
    return max(0.15, 6 / math.sqrt(max(count, 1)))


def _correlations(later: Array, earlier: Array, longest: int) -> Array:
    """Return the correlation at each lag up to `longest`. A NaN counts as 0."""
    later, earlier = (np.nan_to_num(series[-_MOST_ROWS:]) for series in (later, earlier))
    later, earlier = later - later.mean(), earlier - earlier.mean()
    size = 1 << (len(later) + longest).bit_length()
    products = np.fft.irfft(np.fft.rfft(later, size) * np.fft.rfft(earlier, size).conj(), size)
    return products[: longest + 1] / (math.sqrt((later @ later) * (earlier @ earlier)) or 1)
