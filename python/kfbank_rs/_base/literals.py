"""Numbers and names as Rust and C source. A name never leaves its string."""

import math
import re

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError


def real(value: float, kind: str = "Real") -> str:
    """Return a literal that reads back as `value`. `kind` is its Rust type."""
    if math.isfinite(value):
        return repr(float(value))
    return f"{kind}::{'NAN' if math.isnan(value) else 'INFINITY' if value > 0 else 'NEG_INFINITY'}"


def array(values: ArrayLike, dtype: str = "float64", kind: str = "Real") -> str:
    """Return a nested array, rounded to `dtype` here so that Rust does not round it differently."""
    with np.errstate(over="ignore"):
        rounded = np.asarray(values, dtype=np.float64).astype(dtype)
    if rounded.ndim == 0:
        value = float(rounded)
        return str(rounded) if math.isfinite(value) else real(value, kind)
    return f"[{', '.join(array(part, dtype, kind) for part in rounded)}]"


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
