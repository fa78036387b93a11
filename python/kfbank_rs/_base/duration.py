"""An interval in rows, or as a duration."""

import re
from datetime import timedelta

import numpy as np

from ..errors import InputError
from .names import suggest
from .settings import number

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
    """Return a number of rows as it is, and a duration in rows of `dt` seconds."""
    if (seconds := as_seconds(name, value)) is None:
        return number(name, value, ends="()")
    if dt is None:
        raise InputError(f"{name} is a duration, so the model needs dt: the seconds between rows")
    return seconds / dt


def as_seconds(name: str, value: object) -> float | None:
    """Return the length of a duration, such as "24 h" or a timedelta. Anything else is `None`."""
    if isinstance(value, str):
        return _from_text(name, value)
    # The standard library's part of a pandas Timedelta lacks the nanoseconds.
    if hasattr(value, "to_timedelta64"):
        value = value.to_timedelta64()
    if isinstance(value, timedelta):
        return value.total_seconds()
    if not isinstance(value, np.timedelta64):
        return None
    unit, _ = np.datetime_data(value.dtype)
    if np.isnat(value) or unit == "generic":
        raise InputError(f"{name} must be a duration with a length and a unit, not {value!r}")
    # NumPy does not divide months or years by seconds.
    exact = value.astype("timedelta64[s]") if unit in ("Y", "M") else value
    return float(exact / np.timedelta64(1, "s"))


def _from_text(name: str, text: str) -> float:
    if not (match := _DURATION.fullmatch(text.strip())):
        raise InputError(
            f'{name} must be a number of rows, with no quotes, or a duration such as "24 h", '
            f"not {text!r}"
        )
    amount, unit = match.groups()
    if unit not in _SECONDS:
        raise InputError(f"{name} has the unknown unit {unit!r}; {suggest(unit, _SECONDS)}")
    return float(amount) * _SECONDS[unit]
