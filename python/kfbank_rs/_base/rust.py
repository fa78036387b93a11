"""Pieces of Rust source, and names for C. A name never leaves its string."""

import math
import re

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError


def double(value: float, kind: str = "f64") -> str:
    """Return a literal that reads back as `value`. `kind` is its Rust type."""
    if math.isfinite(value):
        return repr(float(value))
    if math.isnan(value):
        return f"{kind}::NAN"
    return f"{kind}::INFINITY" if value > 0 else f"{kind}::NEG_INFINITY"


def array(values: ArrayLike, dtype: str = "float64", kind: str = "Real") -> str:
    """Return a nested array, rounded to `dtype` here so that Rust does not round it differently."""
    with np.errstate(over="ignore"):
        rounded = np.asarray(values, dtype=np.float64).astype(dtype)
    if rounded.ndim == 0:
        value = float(rounded)
        return str(rounded) if math.isfinite(value) else double(value, kind)
    return f"[{', '.join(array(part, dtype, kind) for part in rounded)}]"


def doubles(values: ArrayLike) -> str:
    """Return a flat slice of `f64`."""
    return "&" + array(np.ravel(values), kind="f64")


def variant(enum: str, setting: str) -> str:
    """Return the variant of one of the core's enums that a setting such as "log_odds" names."""
    return f"kfbank::{enum}::{setting.title().replace('_', '')}"


def thresholds(lower: float, upper: float) -> str:
    """Return the core's pair of levels for a log-likelihood ratio."""
    return f"kfbank::Thresholds {{ lower: {double(lower)}, upper: {double(upper)} }}"


def options(start: str, name: str = "options", **fields: object) -> list[str]:
    """Return the lines that make the variable `name` from `start`, and set its fields."""
    changes = [f"{name}.{field} = {value};" for field, value in fields.items()]
    return [f"let mut {name} = kfbank::{start};", *changes]


def from_slice(method: str) -> str:
    """Return a statement that fills `out` from a method of `monitor` that returns a slice."""
    return from_iterator(f"{method}().iter().copied")


def from_iterator(method: str) -> str:
    """Return a statement that fills `out` from a method of `monitor` that returns an iterator."""
    return f"out.iter_mut().zip(monitor.{method}()).for_each(|(slot, value)| *slot = value)"


def option(value: object) -> str:
    """Return an `Option` of something whose text is already Rust."""
    return "None" if value is None else f"Some({value})"


def boolean(value: object) -> str:
    """Return `true` or `false`."""
    return "true" if value else "false"


def _escaped(text: str, form: str) -> str:
    if "\0" in text:
        raise InputError(f"the name {text!r} has a null character, which a C string cannot hold")
    data = text.encode(errors="replace").decode("latin-1")
    return re.sub(r"[^A-Za-z0-9 _.,=+-]", lambda match: form.format(ord(match[0])), data)


def rust_string(text: str) -> str:
    """Return a Rust literal of a C string."""
    return 'c"' + _escaped(text, "\\x{:02x}") + '"'


def c_string(text: str) -> str:
    """Return a C literal. Octal escapes end by themselves, which hexadecimal ones do not."""
    return '"' + _escaped(text, "\\{:03o}") + '"'
