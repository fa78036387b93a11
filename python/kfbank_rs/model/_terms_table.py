"""A fitted model's terms as plain tables, which monitor files and pickles hold."""

import math
from dataclasses import MISSING, fields, is_dataclass
from types import UnionType
from typing import Any, get_args, get_origin

from .._base.limits import MAX_CHANNELS, MAX_HISTORY, MAX_INPUTS, MAX_STATES
from .._base.settings import check_keys, flag, number, whole, within
from ..errors import InputError
from ._terms import Channel, Equation, Terms

# Only bounds may be infinite.
_BOUNDS = ("low", "high")


def as_table(value: Any) -> Any:
    """Return `Terms`, or any part of them, as dicts and lists."""
    if is_dataclass(value):
        return {name: as_table(own) for name, own in vars(value).items() if own is not None}
    return [as_table(item) for item in value] if isinstance(value, tuple) else value


def read_terms(table: object) -> Terms:
    """Return the terms of such a table, once they are checked."""
    terms: Terms = _read(Terms, "fitted", table)
    m, width = len(terms.channels), len(terms.centre)
    if not 1 <= m <= min(width, MAX_CHANNELS) or width - m > MAX_INPUTS:
        raise InputError(f"there are {m} channel(s), which do not fit the {width} centre(s)")
    if len(terms.scale) != width or min(terms.scale) <= 0:
        raise InputError(f"scale needs {width} positive number(s), one for each centre")
    number("distinct", terms.distinct, 1, 2 * m, "[]")
    for j, channel in enumerate(terms.channels):
        with within(f"channel {j}"):
            _check_channel(channel, j, m, width)
    for kinds, limit in ((["chained"], MAX_STATES), (["alone", "together"], MAX_HISTORY)):
        if (past := sum(terms.depths(*kinds))) > limit:
            raise InputError(f"the lags reach {past:,} past values, but the limit is {limit:,}")
    return terms


def _read(kind: Any, name: str, value: Any) -> Any:
    if kind is float:
        return number(name, value, -math.inf, math.inf, "[]" if name in _BOUNDS else "()")
    if kind is int:
        return whole(name, value, 0, 2**31)
    if kind is bool:
        return flag(name, value)
    if isinstance(kind, UnionType):
        return _read(get_args(kind)[0], name, value)
    if get_origin(kind) is tuple:
        if not isinstance(value, list):
            raise InputError(f"{name} must be a list, not {type(value).__name__}")
        item = get_args(kind)[0]
        # A large model has thousands of these, and has to load at once.
        if _are_plain(item, value):
            return tuple(value)
        return tuple(_read(item, name, own) for own in value)
    if not isinstance(value, dict):
        raise InputError(f"{name} must be a table, not {type(value).__name__}")
    check_keys(value, [field.name for field in fields(kind)])
    for field in fields(kind):
        if field.default is MISSING and field.name not in value:
            raise InputError(f"{field.name} is missing from {name}")
    given = (field for field in fields(kind) if field.name in value)
    return kind(**{own.name: _read(own.type, own.name, value[own.name]) for own in given})


def _are_plain(kind: type, values: list[Any]) -> bool:
    """Whether these are numbers that `_read` would return as they are."""
    if set(map(type, values)) != {kind}:
        return False
    if kind is int:
        return bool(min(values) >= 0 and max(values) <= 2**31)
    return kind is float and math.isfinite(sum(values))


def _check_channel(channel: Channel, j: int, m: int, width: int) -> None:
    inputs = set(range(m, width))
    for kind, present in (
        ("alone", inputs),
        ("together", set(range(width)) - {j}),
        ("chained", inputs | set(range(j))),
    ):
        with within(kind):
            _check_equation(getattr(channel, kind), width, present)
    if not channel.low <= channel.high:
        raise InputError("low is above high")
    if len(channel.wander) != 2 or min(channel.wander) < 0:
        raise InputError("wander needs two numbers, neither of them negative")
    if channel.angle:
        number("period", channel.angle.period, 0, ends="()")
    if calm := channel.calm:
        if calm.column not in inputs | {j}:
            raise InputError("the column of calm must be an input, or the channel itself")
        if len(calm.deviations) != 2 or min(calm.deviations) <= 0:
            raise InputError("calm needs two positive deviations")


def _check_equation(equation: Equation, width: int, present: set[int]) -> None:
    number("deviation", equation.deviation, 0, ends="()")
    if not len(equation.columns) == len(equation.lags) == len(equation.weights):
        raise InputError("columns, lags and weights differ in length")
    for column, lag in zip(equation.columns, equation.lags, strict=True):
        if column >= width or (lag == 0 and column not in present):
            raise InputError(f"it cannot read column {column} at lag {lag}")
