"""A monitor file's false-alarm interval, in rows or as a duration."""

import re

from .._base.names import suggest
from .._base.settings import number
from ..errors import InputError

_SECONDS = {
    "ms": 1e-3,
    **dict.fromkeys(["s", "second", "seconds"], 1.0),
    **dict.fromkeys(["min", "minute", "minutes"], 60.0),
    **dict.fromkeys(["h", "hour", "hours"], 3600.0),
    **dict.fromkeys(["d", "day", "days"], 86400.0),
    **dict.fromkeys(["week", "weeks"], 7 * 86400.0),
    **dict.fromkeys(["y", "year", "years"], 365.25 * 86400.0),
}
_DURATION = re.compile(r"((?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?) *([A-Za-z]+)")


def as_row_count(name: str, value: object, dt: float | None) -> float:
    """Return a number of rows as it is, and a text such as "24 h" in rows of `dt` seconds."""
    if not isinstance(value, str):
        return number(name, value, ends="()")
    if not (match := _DURATION.fullmatch(value.strip())):
        raise InputError(
            f'{name} must be a number of rows, with no quotes, or a duration such as "24 h", '
            f"not {value!r}"
        )
    amount, unit = match.groups()
    if unit not in _SECONDS:
        raise InputError(f"{name} has the unknown unit {unit!r}; {suggest(unit, _SECONDS)}")
    if dt is None:
        raise InputError(f"{name} is a duration, so the model needs dt: the seconds between rows")
    return float(amount) * _SECONDS[unit] / dt
