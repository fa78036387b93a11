"""From a healthy log to a monitor file."""

import csv
import json
import warnings
from dataclasses import asdict
from pathlib import Path

import numpy as np
import polars as pl

from .._base.arrays import Array
from .._base.settings import number
from .._logs.dialect import Dialect
from .._logs.whole import read_whole
from ..analysis import calibrate, fit
from ..detectors import InnovationTest
from ..detectors._protocol import spec_of
from ..errors import InputError
from ..io._duration import as_row_count
from ..io._monitor import FORMAT
from ..model import Model
from ..model._fitted import ModelReport
from ..model._linear import given_arguments
from ..model._shapes import AXES
from ._atomic import check_target, write_atomically

_MOST_NUMBERS = 1 << 23


def fit_monitor(
    log: Path,
    out: Path,
    output_list: str,
    input_list: str,
    time: str | None,
    dialect: Dialect,
    interval_text: str,
    dt: float | None,
    order: int | None,
) -> ModelReport | None:
    """Write an innovation test of the model fitted to `log`, and return the model's report."""
    check_target("--out", out, [log])
    interval = _interval(interval_text, None if dt is None else number("--dt", dt, 0, ends="()"))
    outputs, inputs = _names(output_list), _names(input_list)
    if not outputs:
        raise InputError("--outputs must name at least one column")
    names = [*outputs, *inputs, *([time] if time else [])]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"the column {name!r} is named twice")

    def check(rows: int) -> None:
        if rows > (room := _MOST_NUMBERS // len(names)):
            raise InputError(
                f"{log}: fit takes at most {room:,} rows of this width; give it a part"
            )

    y, u = read_whole(log, outputs, inputs, time, dialect, warnings.warn, check)
    # With their names, so that an error says which column it means.
    model = fit(_frame(y, outputs), None if u is None else _frame(u, inputs), order=order)
    model = model.replace(dt=dt)
    # Only this model, not one read back from the file, knows which rows it was fitted to.
    detector = calibrate(InnovationTest(model), interval, y, u)
    data = {"time": time, "outputs": outputs, "inputs": inputs, **asdict(dialect)}
    lines = [
        f"format = {FORMAT}",
        "\n[data]",
        *(f"{key} = {_toml(value)}" for key, value in data.items() if value),
        "\n[detector]",
        f"kind = {_toml(spec_of(detector).KIND)}",
        f"# For a false alarm every {interval:g} rows, on average, in logs like the fitted one.",
        f"threshold = {_toml(detector.threshold)}",
        "\n[model]",
        *_model_lines(model),
    ]
    write_atomically(out, "\n".join([*lines, ""]).encode())
    return model.report


def _frame(values: Array, names: list[str]) -> pl.DataFrame:
    return pl.DataFrame(values, schema=names, orient="row")


def _names(text: str) -> list[str]:
    """Split a list as a line of CSV, so that a quoted name can hold a comma."""
    lines = csv.reader(text.splitlines(), skipinitialspace=True)
    return [name.strip() for line in lines for name in line if name.strip()]


def _interval(text: str, dt: float | None) -> float:
    try:
        value: float | str = float(text)
    except ValueError:
        value = text
    if isinstance(value, str) and dt is None:
        raise InputError(
            f"--false-alarm-interval is {text!r}; give a number of rows, or give --dt too for a "
            'duration such as "24 h"'
        )
    return as_row_count("--false-alarm-interval", value, dt)


def _model_lines(model: Model) -> list[str]:
    lines = [] if model.dt is None else [f"dt = {_toml(model.dt)}"]
    for key in AXES:
        value = given_arguments(model).get(key)
        if value is None or not np.size(value):
            continue
        rows = "".join(f"  {_toml(row)},\n" for row in value.tolist())
        lines.append(
            f"{key} = [\n{rows}]" if value.ndim == 2 else f"{key} = {_toml(value.tolist())}"
        )
    return lines


def _toml(value: object) -> str:
    """JSON's text, numbers and lists are TOML's too, but for one control character."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")
