"""Times in plain layouts, read by arithmetic on their digits.

This is only a short cut. For anything in doubt it gives None, and the general reader decides.
"""

import re
from collections.abc import Callable
from functools import partial

import numpy as np
import polars as pl
from numpy.typing import NDArray

from .._base.arrays import Array
from .grid import MOST_BYTES, Grid

_CLOCK = r"(?P<hour>\d\d):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,9}))?)?"
_ZONE = r"(?:Z| UTC| ?(?P<sign>[+-])(?P<east>\d\d)(?::?(?P<east_minutes>\d\d))?)?"
_YEAR, _MONTH, _DAY = r"(?P<year>\d{4})", r"(?P<month>\d\d)", r"(?P<day>\d\d)"
_TIME_OF_DAY = re.compile(_CLOCK.encode())
_DATES = {
    order: re.compile(f"{a}(?P<mark>[-/.]){b}(?P=mark){c}(?:[T ]{_CLOCK}{_ZONE})?".encode())
    for order, (a, b, c) in {
        "ymd": (_YEAR, _MONTH, _DAY),
        "dmy": (_DAY, _MONTH, _YEAR),
        "mdy": (_MONTH, _DAY, _YEAR),
    }.items()
}


def read_times_of_day(text: pl.Series, grid: Grid | None) -> Array | None:
    """Return microseconds since midnight."""
    return _times_of_day(grid) if grid else _by_length(text, _times_of_day)


def read_dates(text: pl.Series, grid: Grid | None, order: str | None) -> Array | None:
    """Return microseconds since 1970. A year that comes last needs the `order`."""
    return _dates(grid, order) if grid else _by_length(text, partial(_dates, order=order))


def _by_length(text: pl.Series, read: Callable[[Grid], Array | None]) -> Array | None:
    """Many programs drop the zeros that end a fraction, which leaves a layout for each length."""
    lengths = text.str.len_bytes().clip(upper_bound=MOST_BYTES + 1).to_numpy()
    times = np.empty(len(text))
    for length in np.flatnonzero(np.bincount(lengths)):
        rows = np.flatnonzero(lengths == length)
        grid = Grid.of(text.gather(rows))
        if not grid or (part := read(grid)) is None:
            return None
        times[rows] = part
    return times


def _times_of_day(grid: Grid) -> Array | None:
    match = _TIME_OF_DAY.fullmatch(grid.first)
    clock = _since_midnight(grid, match) if match else None
    return None if clock is None else np.broadcast_to(clock, len(grid)).astype(np.float64)


def _dates(grid: Grid, order: str | None) -> Array | None:
    match = _DATES["ymd"].fullmatch(grid.first) or _DATES[order or "ymd"].fullmatch(grid.first)
    if not match or (clock := _since_midnight(grid, match)) is None:
        return None
    year, month, day, east, east_minutes = (
        _field(grid, match, name) for name in ("year", "month", "day", "east", "east_minutes")
    )
    if year.min() < 1000 or month.min() < 1 or month.max() > 12 or east_minutes.max() > 59:
        return None
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    start, end = ((months + i).astype("datetime64[D]").astype(np.int64) for i in (0, 1))
    if day.min() < 1 or (day > end - start).any():
        return None
    offset = (east * 60 + east_minutes) * (-1 if match["sign"] == b"-" else 1)
    times = ((start + day - 1) * 1440 - offset) * 60_000_000 + clock
    return np.broadcast_to(times, len(grid)).astype(np.float64)


def _field(grid: Grid, match: re.Match[bytes], name: str) -> NDArray[np.int32]:
    """A field that the layout lacks is 0."""
    return grid.number(*match.span(name))


def _since_midnight(grid: Grid, match: re.Match[bytes]) -> NDArray[np.int64] | None:
    hour, minute, second = (_field(grid, match, name) for name in ("hour", "minute", "second"))
    if hour.max() > 23 or minute.max() > 59 or second.max() > 59:
        return None
    start, stop = match.span("fraction")
    stop = min(stop, start + 6)
    fraction = grid.number(start, stop) * 10 ** (6 - (stop - start))
    seconds = ((hour * 60 + minute) * 60 + second).astype(np.int64)
    return np.asarray(seconds * 1_000_000 + fraction, dtype=np.int64)
