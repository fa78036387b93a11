"""Turning whatever holds numbers into a float64 array, and refusing what does not."""

import numbers
import sys
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError

Array: TypeAlias = NDArray[np.float64]

_KINDS = {"c": "complex numbers", "M": "dates", "m": "durations", "V": "records"}


def real_array(name: str, value: object) -> Array:
    """Return `value` as float64, with NaN for what is masked or null. Copies only to convert."""
    try:
        array = np.asarray(_unmasked(name, value))
    except InputError:
        raise
    except (ValueError, RecursionError):
        raise InputError(f"{name} is not rectangular: its rows differ in length") from None
    kind = array.dtype.kind
    if kind in "fiub":
        return array.astype(np.float64, copy=False)
    if kind == "O":
        cells = [_number(name, cell) for cell in array.flat]
        return np.array(cells, dtype=np.float64).reshape(array.shape)
    raise InputError(f"{name} must hold real numbers, not {_KINDS.get(kind, 'text')}")


def finite_array(name: str, value: object) -> Array:
    """Return `value` as float64, refusing anything missing or infinite."""
    array = real_array(name, value)
    finite = np.isfinite(array)
    if not finite.all():
        where = tuple(int(i) for i in np.argwhere(~finite)[0])
        entry = f"{name}{list(where)}" if where else name
        raise InputError(f"{name} must be finite, but {entry} is {array[where]}")
    return array


def contiguous(array: Array) -> Array:
    """Return `array` laid out as the core reads it: in C order, and aligned."""
    flags = array.flags
    return array if flags.c_contiguous and flags.aligned else array.copy(order="C")


def _unmasked(name: str, value: object) -> object:
    """Put NaN in place of masked values, whose masks `np.asarray` would drop."""
    masked = sys.modules.get("numpy.ma")
    if masked is None:
        return value
    if isinstance(value, masked.MaskedArray):
        mask = masked.getmaskarray(value)
        data = np.where(mask, None, value.data) if value.dtype.kind == "O" else value.data
        return np.where(mask, np.nan, real_array(name, data))
    nested = (list, tuple, masked.MaskedArray)
    if isinstance(value, list | tuple) and any(issubclass(t, nested) for t in {*map(type, value)}):
        return [_unmasked(name, item) for item in value]
    return value


def _number(name: str, cell: Any) -> float:
    pandas = sys.modules.get("pandas")
    if cell is None or (pandas is not None and cell is pandas.NA):
        return np.nan
    if not isinstance(cell, numbers.Real | Decimal | np.bool_):
        found = f"the text {cell!r}" if isinstance(cell, str) else type(cell).__name__
        raise InputError(f"{name} must hold real numbers, not {found}")
    try:
        return float(cell)
    except (OverflowError, ValueError):
        raise InputError(f"{name} holds a number that does not fit in a float64") from None
