"""Measurements and inputs, from whatever holds them to the arrays that the core takes.

Values are not looked at here: the core meets each one anyway, and reports what is not finite.
"""

import os
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.arrays import Array, contiguous, real_array
from .._base.names import suggest
from ..errors import InputError
from ._linear import Model

_NO_INPUT: Array = np.empty(0)


@dataclass(frozen=True)
class _Columns:
    """Data whose columns have labels: a frame, a mapping, a record array, or a row of one."""

    labels: list[Any]
    get: Callable[[Any], object]
    ordered: bool = True


def as_rows(model: Model, y: object, u: object) -> tuple[Array, Array]:
    """Return `y` as rows by channels and `u` as rows by inputs, copying only to convert."""
    y, u = _pick(model, y, u, one_row=False)
    measured = _table("y", y, model.n_outputs, "channels")
    return measured, _input_rows(model, u, len(measured))


def as_row(model: Model, y: object, u: object) -> tuple[Array, Array]:
    """Return one row's `y` and `u` as vectors."""
    y, u = _pick(model, y, u, one_row=True)
    measured = _vector("y", y, model.n_outputs, "channel")
    if u is None and not model.n_inputs:
        return measured, _NO_INPUT
    _require_inputs(model, u)
    return measured, _vector("u", u, model.n_inputs, "input")


def as_inputs(model: Model, u: object, rows: int | None) -> Array:
    """Return `u` alone as rows by inputs, with `rows` rows if that is given."""
    if (columns := _columns("u", u, one_row=False)) is not None:
        u = _gather("u", columns, model.inputs, one_row=False)
    return _input_rows(model, u, rows)


def _input_rows(model: Model, u: object, rows: int | None) -> Array:
    if u is None and not model.n_inputs:
        return np.empty((rows or 0, 0))
    _require_inputs(model, u)
    inputs = _table("u", u, model.n_inputs, "inputs")
    if rows is not None and len(inputs) != rows:
        raise InputError(
            f"u has shape {inputs.shape}, but needs shape {(rows, model.n_inputs)}: "
            "one row for each row of y"
        )
    return inputs


def _require_inputs(model: Model, u: object) -> None:
    if u is None:
        names = f" ({', '.join(model.inputs)})" if model.inputs else ""
        raise InputError(f"u is needed: the model has {model.n_inputs} input(s){names}")
    # An array with no columns, as `simulate` returns for such a model, gives no input.
    if not model.n_inputs and real_array("u", u).size:
        raise InputError("u was given, but the model has no inputs; give it B or D, or leave u out")


def _table(name: str, value: object, width: int, what: str) -> Array:
    array = real_array(name, value)
    if array.ndim == 1 and (width == 1 or array.size == 0):
        array = array.reshape(array.size, width)
    if array.ndim != 2 or array.shape[1] != width:
        hint = ""
        if array.ndim == 2 and array.shape[0] == width:
            hint = "; is it transposed?"
        elif array.shape == (width,) or (array.ndim == 0 and width == 1):
            hint = "; step takes a single row"
        raise InputError(
            f"{name} has shape {array.shape}, but needs shape (rows, {width}) "
            f"(rows by {what}){hint}"
        )
    return contiguous(array)


def _vector(name: str, value: object, width: int, what: str) -> Array:
    array = real_array(name, value)
    if array.shape == (width,):
        return contiguous(array)
    if array.ndim == 0 and width == 1:
        return contiguous(array.reshape(1))
    raise InputError(
        f"{name} has shape {array.shape}, but needs shape ({width},): one value for each {what}"
    )


def _pick(model: Model, y: object, u: object, *, one_row: bool) -> tuple[object, object]:
    """Take the model's columns out of labelled data, and pass anything else through."""
    if (columns := _columns("u", u, one_row=one_row)) is not None:
        u = _gather("u", columns, model.inputs, one_row=one_row)
    if (columns := _columns("y", y, one_row=one_row)) is not None:
        if u is None and model.inputs and set(model.inputs) & set(columns.labels):
            u = _gather("y", columns, model.inputs, one_row=one_row)
            rest = [label for label in columns.labels if label not in model.inputs]
            columns = _Columns(rest, columns.get, columns.ordered)
        y = _gather("y", columns, model.outputs, one_row=one_row)
    return y, u


def _columns(name: str, value: Any, *, one_row: bool) -> _Columns | None:
    if not one_row and isinstance(value, str | os.PathLike):
        raise InputError(
            f"{name} must hold real numbers, not a file's or a column's name; read the log with "
            "pandas or polars, and give the frame or its columns"
        )
    if isinstance(value, np.ndarray | np.void):
        fields = value.dtype.names
        return _Columns(list(fields), value.__getitem__) if fields else None
    if isinstance(value, tuple) and one_row and hasattr(value, "_asdict"):
        return _Columns(list(value._asdict()), value._asdict().__getitem__)
    if value is None or isinstance(value, float | int | list | tuple):
        return None
    if isinstance(value, Mapping):
        return _Columns(list(value), value.__getitem__, ordered=False)
    pandas = sys.modules.get("pandas")
    if one_row and pandas is not None and isinstance(value, pandas.Series):
        labels = list(value.index)
        return _Columns(labels, lambda label: value.iloc[labels.index(label)])
    return _frame(name, value)


def _frame(name: str, value: Any) -> _Columns | None:
    import narwhals as nw

    try:
        frame = nw.from_native(value, pass_through=True)
    except nw.exceptions.DuplicateError:
        raise InputError(f"{name} has more than one column of the same name") from None
    if isinstance(frame, nw.LazyFrame):
        raise InputError(f"{name} is a lazy frame; collect it first")
    if not isinstance(frame, nw.DataFrame):
        return None
    return _Columns(list(frame.columns), lambda label: frame.get_column(label).to_numpy())


def _gather(
    name: str, columns: _Columns, wanted: tuple[str, ...] | None, *, one_row: bool
) -> Array:
    labels = columns.labels
    # Labels such as pandas's default 0, 1, 2 are positions, not names.
    if wanted and (not columns.ordered or any(isinstance(label, str) for label in labels)):
        for label in wanted:
            if label not in labels:
                raise InputError(f"{name} has no column {label!r}; {suggest(label, labels)}")
        labels = list(wanted)
    elif not columns.ordered:
        argument = "outputs" if name == "y" else "inputs"
        raise InputError(f"{name} is given by name, but the model does not name its {argument}")
    if not labels:
        raise InputError(f"{name} has no columns")
    parts: list[Array] = []
    for label in labels:
        if columns.labels.count(label) > 1:
            raise InputError(f"{name} has more than one column named {label!r}")
        where = f"column {label!r} of {name}"
        part = real_array(where, columns.get(label))
        if one_row and part.shape not in ((), (1,)):
            raise InputError(f"{where} has shape {part.shape}, but one row needs one value")
        if not one_row and (part.ndim != 1 or (parts and part.shape != parts[0].shape)):
            rows = len(parts[0]) if parts else "rows"
            raise InputError(f"{where} has shape {part.shape}, but needs shape ({rows},)")
        parts.append(part.reshape(()) if one_row else part)
    return np.stack(parts, axis=-1)
