"""The equations that a channel bank runs, with what it must know of each sensor."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from ..detectors._channel_limits import distinct_residuals
from ..model._terms import Angle, Calm, Channel, Equation
from ._autoregression import Mask, Rows, Table, cross_validate, drifting_columns, regress
from ._fit_log import FitLog
from ._troubles import (
    changes,
    healthy_range,
    is_held,
    last_readings,
    least_step,
    stuck_repeats,
    unwrapped,
    usual_gap,
    wrapped,
)

# A channel is fitted by its steps only if its noise is under this share of its wandering, in a log
# of so many rows.
_SMOOTH = 0.2
ROWS_FOR_A_DRIFT = 1000
# Calm rows have at most this share of the others' noise.
_CALM = 0.25
_LEAST_ROWS = 30
# An error counts for at most so many deviations in the estimate of their size.
_CLIP = 5
_BLOCK = 16
# An equation is exact if its errors are under this share of the channel's spread, or if the other
# channels cut them to this share.
_EXACT = 1e-4
_COPY = 0.01


class Sensors(NamedTuple):
    """The channels as a bank reads them."""

    table: Table
    values: Array
    """In their own units, with angles wrapped around their centres."""
    angles: dict[int, Angle]
    held: list[bool]
    holds: list[int]


def read_sensors(
    log: FitLog, filled: Table, angles: dict[int, Angle], centre: Array, scale: Array
) -> Sensors:
    """Return the table for a bank's equations. `filled` has draws in its gaps."""
    data, seen, values = filled.data.copy(), filled.seen.copy(), log.y.copy()
    held, holds, turning = [], [], []
    for j, column in enumerate(log.y.T):
        held.append(is_held(column))
        holds.append(2 * usual_gap(column) if seen[:, j].mean() < 0.5 else 0)
        if held[j]:
            seen[:, j] = changes(column)
        offsets = column - centre[j]
        if angle := angles.get(j):
            values[:, j] = angle.centre + wrapped(column - angle.centre, angle.period)
            parts = log.by_log(column - angle.centre)
            offsets = np.concatenate([unwrapped(part, angle.period) for part in parts])
            if np.nanmax(np.abs(offsets)) > 0.4 * angle.period:
                turning.append(j)
        if angle or held[j] or holds[j]:
            data[:, j] = in_full(log, offsets) / scale[j]
    table = replace(filled, data=data, seen=seen, turning=tuple(turning))
    return Sensors(table, values, angles, held, holds)


def in_full(log: FitLog, column: Array) -> Array:
    """Return a column with the last reading of the same log in each gap, or else 0."""
    filled: Array = np.concatenate([last_readings(part) for part in log.by_log(column)])
    filled[np.isnan(filled)] = 0
    return filled


def fitted_by_steps(table: Table) -> Mask:
    """Return the channels whose equations are for their steps, and so follow any level.

    Such an equation follows a fault too. So a channel keeps its level if it is mostly noise about
    that, or if the log is too short to tell a drift from a slow return.
    """
    drifting = drifting_columns(table)
    levels = regress(table, "alone", np.isin(np.arange(len(drifting)), table.turning))
    for j, equation in enumerate(levels):
        is_smooth = equation.deviation < _SMOOTH * table.data[:, j].std()
        drifting[j] &= (is_smooth and len(table.data) >= ROWS_FOR_A_DRIFT) or j in table.turning
    return drifting


def fit_channels(
    sensors: Sensors, chained: list[Equation], drifting: Mask, scale: Array
) -> tuple[tuple[Channel, ...], float]:
    """Return the channels, and the number of independent residuals that theirs are worth."""
    table, m = sensors.table, len(chained)
    fits = cross_validate(table, ("alone", "together"), fitted_by_steps(table))
    channels, residuals = [], []
    for j, column in enumerate(sensors.values.T):
        equations, errors = [fit[0][j] for fit in fits], [fit[1][:, j] for fit in fits]
        rounding = _rounding(column) / scale[j]
        calm, is_calm = _calm(table, j, equations, errors[1])
        values, sizes = table.data[:, j], [_size(own[~is_calm]) for own in errors]
        spread = _spread(values, table.age)
        is_exact = sizes[0] < _EXACT * spread
        usual = [
            _deviation(
                size, _floor(spread, len(values), is_exact or size < _COPY * sizes[0]), rounding
            )
            for size in sizes
        ]
        quiet = usual
        if is_exact:
            calm = None
        if calm:
            floor = _floor(values[is_calm].std(), int(is_calm.sum()), is_exact=False)
            quiet = [_deviation(_size(own[is_calm]), floor, rounding) for own in errors]
            calm = replace(calm, deviations=tuple(quiet))
        residuals += [
            e / np.where(is_calm, q, u) for e, q, u in zip(errors, quiet, usual, strict=True)
        ]
        is_driven = any(column >= m for column in equations[0].columns)
        low, high = healthy_range(column, wanders=is_driven or bool(drifting[j]))
        channel = Channel(
            alone=replace(equations[0], deviation=usual[0]),
            together=replace(equations[1], deviation=usual[1]),
            chained=chained[j],
            drifting=bool(drifting[j]),
            low=-math.inf if j in table.turning else low,
            high=math.inf if j in table.turning else high,
            # With no noise it rests when its inputs do, and its equation shows if it freezes.
            stuck=0 if is_exact and is_driven else stuck_repeats(column),
            hold=sensors.holds[j],
            held=sensors.held[j],
            wander=(_wander(residuals[-2]), _wander(residuals[-1])),
            readings=int(table.seen[:, j].sum()),
            calm=calm,
            angle=sensors.angles.get(j),
        )
        channels.append(channel)
    clipped = np.nan_to_num(residuals).clip(-_CLIP, _CLIP)
    return tuple(channels), distinct_residuals(clipped @ clipped.T)


def _rounding(column: Array) -> float:
    """Return the deviation that rounding adds. A two-valued channel is a switch, and has none."""
    values = column[~np.isnan(column)]
    # A counter never shows a value twice, and its least step is its climb.
    if len(np.unique(values)) == len(values):
        return 0.0
    low, high = values.min(), values.max()
    share = min(np.mean(column == low), np.mean(column == high))
    is_switch = least_step(column) == high - low and share > 0.01
    return 0.0 if is_switch else least_step(column) / math.sqrt(12)


def _size(errors: Array) -> float:
    """Return the size of held-out errors, which a few large ones do not set."""
    squares = errors[~np.isnan(errors)] ** 2
    variance = squares.mean()
    for _ in range(20):
        variance = np.minimum(squares, _CLIP**2 * variance).mean()
    return math.sqrt(variance)


def _spread(values: Array, age: Rows) -> float:
    """Return a channel's deviation, without a steady climb such as a counter's or a shaft's."""
    steps = np.diff(values)[age[1:] > 0]
    # A random walk spreads by less than this. A climb with no noise keeps a little of its own.
    walk = 0.5 * math.sqrt(len(values)) * steps.std()
    return float(np.clip(walk, 1e-3 * values.std(), values.std()))


def _floor(spread: float, rows: int, is_exact: bool) -> float:
    """Return how well a relation can hold on new rows, as far as so many rows can show."""
    # An exact one says nothing of later logs, which may have fewer digits.
    return spread * max(0.6 / math.sqrt(rows), 0.03 if is_exact else 0.002)


def _deviation(*parts: float) -> float:
    return max(math.hypot(*parts), 1e-6)


def _wander(residuals: Array) -> float:
    """Return the variance of a slow part of held-out residuals, beyond what chance would show."""
    values = residuals[~np.isnan(residuals)].clip(-_CLIP, _CLIP)
    if len(values) < 2 * _BLOCK:
        return 1 / len(values)
    means = np.convolve(values, np.full(_BLOCK, 1 / _BLOCK), "valid")
    white = np.mean(values**2) / _BLOCK * (1 + math.sqrt(4 * _BLOCK / (3 * len(values))))
    # The error of the fit itself is always such a part.
    return max(float(np.mean(means**2) - white), 1 / len(values))


def _calm(
    table: Table, j: int, equations: list[Equation], errors: Array
) -> tuple[Calm | None, Mask]:
    """Return the values of an input or of the channel that have far less noise, and their rows."""
    rows = np.flatnonzero(~np.isnan(errors))
    sizes = np.log(np.abs(errors[rows]) + 1e-9)
    least = max(_LEAST_ROWS, len(rows) // 20)
    best, best_gain, is_calm = None, 0.0, np.zeros(len(errors), dtype=bool)
    for column in [*range(table.seen.shape[1], table.data.shape[1]), j]:
        told = np.roll(table.data[:, column], column == j)
        order = np.argsort(told[rows], kind="stable")
        ranked, below = told[rows][order], np.arange(1, len(rows))
        sums = np.cumsum(sizes[order] - sizes.mean())[:-1]
        contrast = sums * len(rows) / (below * (len(rows) - below))
        usable = (np.diff(ranked) > 0) & (below >= least) & (below <= len(rows) - least)
        gains = np.where(usable & (np.abs(contrast) > -math.log(_CALM)), sums * contrast, 0)
        # An input tells of a change as it happens, and the channel only afterwards.
        if gains.max(initial=0) > best_gain * (2 if column == j else 1):
            cut = int(gains.argmax())
            best_gain, boundary = gains[cut], float(ranked[cut : cut + 2].mean())
            low, high = (-math.inf, boundary) if contrast[cut] < 0 else (boundary, math.inf)
            # Noisy rows stay in the equations for as long as their lags reach.
            delay = max(lag for own in equations for lag in (0, *own.lags))
            every = np.arange(len(told))
            last_outside = np.maximum.accumulate(np.where((told < low) | (told > high), every, -1))
            best = Calm(column=column, low=low, high=high, delay=delay, deviations=())
            is_calm = every - last_outside > delay
    if is_calm[rows].sum() < _LEAST_ROWS:
        return None, np.zeros(len(errors), dtype=bool)
    return best, is_calm
