"""Checks for the settings of detectors and functions."""

import math
import numbers
import reprlib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from ..errors import InputError
from .limits import MAX_BANK_BYTES
from .names import as_names, suggest

_Value = TypeVar("_Value")


def number(
    name: str, value: object, low: float = -math.inf, high: float = math.inf, ends: str = "[)"
) -> float:
    """Return `value` as a float from `low` to `high`. `ends` says which of those it may equal."""
    if isinstance(value, bool | np.bool_) or not isinstance(value, numbers.Real):
        # A log in a setting's place would fill the screen.
        shown = type(value).__name__ if getattr(value, "shape", ()) else reprlib.repr(value)
        raise InputError(f"{name} must be a number, not {shown}")
    try:
        real = float(value)
    except OverflowError:
        real = math.nan
    above = real >= low if ends[0] == "[" else real > low
    below = real <= high if ends[1] == "]" else real < high
    if not (above and below):
        raise InputError(f"{name} must lie in {ends[0]}{low:g}, {high:g}{ends[1]}, but is {value}")
    return real


def whole(name: str, value: object, low: int, high: int = 2**53) -> int:
    """Return `value` as an integer from `low` to `high`."""
    real = number(name, value, ends="()")
    if not (real.is_integer() and low <= real <= high):
        bounds = f"of at least {low}" if real <= high == 2**53 else f"from {low} to {high}"
        raise InputError(f"{name} must be a whole number {bounds}, but is {value}")
    return int(real)


def window_length(name: str, value: object, numbers_per_row: int) -> int:
    """Return the length of a window that holds so many numbers for each row, if it fits memory."""
    length, most = whole(name, value, 1, 2**24 - 1), MAX_BANK_BYTES // (8 * numbers_per_row)
    if length > most:
        raise InputError(
            f"{name} is {length}, but with the other sizes at most {most} fits the memory limit of "
            f"{MAX_BANK_BYTES // 2**30} GiB"
        )
    return length


def flag(name: str, value: object) -> bool:
    """Return `value`, which must be true or false: the text "no" would count as true."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return bool(value)


def choice(name: str, value: object, choices: Collection[str]) -> str:
    """Return `value`, which must be one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} cannot be {value!r}; {suggest(value, choices)}")
    return value


def precision(dtype: DTypeLike) -> np.dtype[Any]:
    """Return `dtype`, which must be float32 or float64."""
    try:
        resolved = np.dtype(dtype)
    except (TypeError, ValueError):
        resolved = np.dtype(object)
    if resolved not in (np.float32, np.float64):
        raise InputError(f"dtype must be float32 or float64, not {dtype!r}")
    return resolved


def by_name(name: str, value: Mapping[str, _Value], least: int = 1) -> dict[str, _Value]:
    """Return a copy of a dict by name, which must have at least `least` entries."""
    if not isinstance(value, Mapping):
        raise InputError(f"{name} must be a dict by name, not {type(value).__name__}")
    if len(value) < least:
        raise InputError(f"{name} has {len(value)} entries, but needs at least {least}")
    return dict(zip(as_names(name, list(value)), value.values(), strict=True))


def wald_levels(alpha: object, beta: object) -> tuple[float, float]:
    """Return the levels of a log-likelihood ratio that reject and that accept a fault."""
    false, missed = number("alpha", alpha, 0, 1, "()"), number("beta", beta, 0, 1, "()")
    if false + missed >= 1:
        raise InputError(f"alpha + beta must be below 1, but is {false + missed:g}")
    return math.log(missed) - math.log1p(-false), math.log1p(-missed) - math.log(false)


def check_keys(table: Mapping[str, object], known: Collection[str]) -> None:
    """Refuse a table of settings that has an unknown key."""
    for key in table:
        if key not in known:
            raise InputError(f"unknown key {key!r}; {suggest(key, known)}")


@contextmanager
def within(place: str, joint: str = ": ") -> Iterator[None]:
    """Say where an input error comes from, unless `place` is empty."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{place}{joint}{error}" if place else str(error)) from None
