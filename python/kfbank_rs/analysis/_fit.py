"""A model from a healthy log."""

import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from .._base.arrays import Array
from .._base.limits import MAX_HISTORY, MAX_STATES
from .._base.settings import whole
from ..errors import InputError
from ..model import Model
from ..model._fitted import ModelReport, Training, row_marks
from ..model._linear import with_fit
from ..model._matrices import spectral_radius
from ..model._realise import chained_weights, realise
from ..model._terms import Terms
from ._autoregression import (
    LEAST_VARIANCE,
    Table,
    cross_validate,
    drifting_columns,
    errors_of,
    regress,
)
from ._check import summarise
from ._delays import dead_time, schedule_period
from ._fit_channels import Sensors, fit_channels, in_full, read_sensors
from ._fit_log import FitLog, centre_and_scale, find_angles, layout_doubt, read_logs
from ._gaps import with_drawn_gaps
from ._troubles import wild_warning

_LONGEST_DEFAULT = 32
# The history of a channel bank is its state in firmware.
_LONGEST_FOR_A_BANK = 16
# In a longer log, a row has too little pull on the fit to be worth remembering.
_REMEMBERED_ROWS = 20_000


def fit(
    y: object,
    u: object = None,
    *,
    order: int | None = None,
    angles: Iterable[str] | Mapping[str, float] | None = None,
    period: int | None = None,
) -> Model:
    """Return a model of a plant, from logs of it in good health.

    The model is an autoregression in state-space form, in which each channel has chosen its own
    terms. Its `report` says whether innovations on held-out rows are white and of the right size.
    It also holds what a `ChannelBank` needs to know of each sensor.

    Args:
        y: Evenly spaced rows by channels, or a list of such logs. NaN marks a missing value. A
            frame's column names become the model's `outputs`.
        u: Rows by inputs, with no gaps, or a list of those. A frame's names become the model's
            `inputs`, and columns of those names in `y` are left out. A named Series counts as a
            frame.
        order: The longest lag that a term may have, but for a dead time or the period. By default
            half the square root of the number of rows, up to 32 and to what the limit on states
            allows, and up to 16 in the terms of a `ChannelBank`.
        angles: The names of channels that wrap at 2π, or a dict of name to period. A `ChannelBank`
            unwraps them; other detectors take them as they are.
        period: The rows after which a schedule repeats, such as those of a day.

    Raises:
        InputError: The log is too short, too wide, or holds something other than numbers.

    Warns:
        UserWarning: Wild values were set aside, a channel seems to need `angles` or `period`, or
            the rows of `y` may be runs.
    """
    log = read_logs(y, u)
    if doubt := layout_doubt(y, log):
        warnings.warn(doubt, UserWarning, stacklevel=2)
    m, columns = len(log.channels), np.hstack([log.y, log.u])
    found_angles, unnamed = find_angles(log, angles)
    centre, scale = centre_and_scale(columns)
    data = np.column_stack([in_full(log, column) for column in ((columns - centre) / scale).T])
    longest = _order(log, order)
    table = with_drawn_gaps(Table(data, ~np.isnan(log.y), log.age, longest))

    short = replace(table, order=min(longest, _LONGEST_FOR_A_BANK) if order is None else longest)
    sensors = read_sensors(log, short, found_angles, centre, scale)
    delayed, scheduled = _delays(log, sensors, period)
    sensors = sensors._replace(table=replace(sensors.table, delayed=delayed))
    if data.shape[1] * longest + sum(delay for _, delay in delayed) <= MAX_STATES:
        table = replace(table, delayed=delayed)

    drifting = drifting_columns(table)
    ((chained, errors),) = cross_validate(table, ("chained",), drifting)
    channels, distinct = fit_channels(sensors, chained, drifting, scale)
    terms = Terms(
        centre=tuple(centre.tolist()),
        scale=tuple(scale.tolist()),
        channels=channels,
        distinct=distinct,
    )
    model = realise(terms, outputs=log.outputs, inputs=log.inputs)
    report = _report(log, terms, errors[table.rows], table.seen[table.rows])
    for message in _advice(log, report, unnamed, scheduled):
        warnings.warn(message, UserWarning, stacklevel=2)

    for j, equation in enumerate(chained):
        errors[table.rows, j] -= errors_of(equation, j, table.data, table.rows)
    excess = np.nan_to_num(errors[-_REMEMBERED_ROWS:])
    shift = _response(chained_weights(terms)[:, :, :m], excess, spectral_radius(model.A))
    marks = row_marks(log.given)[-_REMEMBERED_ROWS:]
    return with_fit(model, report, Training(marks, shift.astype(np.float32), scale[:m]))


def _order(log: FitLog, order: int | None) -> int:
    """Return the longest lag, which leaves most of each log to fit to."""
    lengths = [len(part) for part in log.by_log(log.u)]
    longest = min(MAX_STATES // (log.y.shape[1] + log.u.shape[1]), max(lengths) // 4)
    if sum(max(length - 1, 0) for length in lengths) < 20 or not longest:
        raise InputError(f"the logs are too short to fit: the longest has {max(lengths)} rows")
    if order is None:
        measured = int((~np.isnan(log.y)).any(axis=1).sum())
        usual = max(int(np.median(lengths)) // 4, 1)
        order = min(math.isqrt(measured) // 2, _LONGEST_DEFAULT, longest, usual)
    return whole("order", order, 1, longest)


def _delays(
    log: FitLog, sensors: Sensors, period: int | None
) -> tuple[tuple[tuple[int, int], ...], dict[str, int]]:
    """Return the columns to delay, and the periods of channels that repeat if none was given."""
    table, m = sensors.table, len(log.channels)
    rows, longest = table.rows, int(log.age.max()) + 1
    delayed, scheduled = set(), {}
    for j, equation in enumerate(regress(table, "alone", drifting_columns(table))):
        errors = np.full(len(table.data), np.nan)
        errors[rows] = np.where(
            table.seen[rows, j], errors_of(equation, j, table.data, rows), np.nan
        )
        lags = {
            column: dead_time(errors, table.data[:, column], table.order, longest // 4)
            for column in range(m, table.data.shape[1])
        }
        # The delay starts a little early, and is rounded so that channels can share it.
        step = max(table.order // 4, 1)
        found = {(column, (lag // step - 1) * step) for column, lag in lags.items() if lag}
        delayed |= {(column, delay) for column, delay in found if delay > 0}
        is_exact = equation.deviation <= math.sqrt(LEAST_VARIANCE)
        is_seldom = sensors.held[j] or sensors.holds[j]
        is_explained = found or period is not None or is_exact or is_seldom
        if not is_explained and (lag := schedule_period(errors, table.order, longest)):
            scheduled[log.channels[j]] = lag
    if period is not None:
        period = whole("period", period, 2, MAX_HISTORY // m - 2 * table.order)
        if (log.age >= period + table.order).sum() < max(period, 30):
            raise InputError(
                f"period is {period} rows, but the longest log has only {longest}; it needs to "
                "hold two periods, and some rows more"
            )
        delayed |= {(j, period) for j in range(m) if period >= table.order}
    return tuple(sorted(delayed)), scheduled


def _report(log: FitLog, terms: Terms, errors: Array, seen: np.ndarray) -> ModelReport:
    deviations = np.array([channel.chained.deviation for channel in terms.channels])
    exact = deviations <= math.sqrt(LEAST_VARIANCE)
    named = list(zip(log.channels, terms.channels, strict=True))
    return replace(
        summarise(np.where(seen, errors / deviations, np.nan), log.channels, exact),
        held_out=True,
        drifting=tuple(name for name, own in named if own.drifting),
        held=tuple(name for name, own in named if own.held or own.hold),
        angles=tuple(name for name, own in named if own.angle),
        wild=tuple((*log.place(row), log.channels[j]) for row, j in np.argwhere(log.wild)),
    )


def _advice(
    log: FitLog, report: ModelReport, angles: dict[str, float], periods: dict[str, int]
) -> list[str]:
    messages = []
    if report.wild:
        messages.append(wild_warning(report.wild, several=(log.age == 0).sum() > 1))
    if angles:
        messages.append(
            f"{', '.join(map(repr, angles))} seem(s) to wrap, so a ChannelBank will take that for "
            f"an angle; to confirm it, give angles={angles}"
        )
    if periods:
        period = max(periods.values(), key=list(periods.values()).count)
        names = ", ".join(repr(name) for name, own in periods.items() if own == period)
        messages.append(
            f"{names} seem(s) to follow a schedule of {period} rows, whose changes will hide "
            f"faults or raise false alarms; give period={period}"
        )
    return messages


def _response(weights: Array, excess: Array, radius: float) -> Array:
    """Return the change in the channels that adds `excess` to the equations' errors."""
    order, m = weights.shape[1] - 1, excess.shape[1]
    # An unstable plant's response would overflow. With its pole mirrored, errors keep their size.
    if len(excess) * math.log(max(radius, 1)) > math.log(1e3):
        weights = weights * (radius ** (-2.0 * np.arange(order + 1)))[:, None]
    unmix = np.linalg.inv(weights[:, 0])
    feedback = unmix @ weights[:, :0:-1].reshape(m, -1)
    change = np.vstack([np.zeros((order, m)), excess @ unmix.T])
    for row in range(order, len(change)):
        change[row] -= feedback @ change[row - order : row].ravel()
    return change[order:]
