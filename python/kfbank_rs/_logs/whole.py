"""A log read into memory, for work that needs all of its rows at once."""

import io
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from .._base.arrays import Array
from ..errors import InputError
from .dialect import Dialect
from .log import read_log
from .timeline import Timeline

# As much jitter as leaves a step's matrices all but the same.
_UNEVEN = 0.01


def read_whole(
    path: Path,
    outputs: Sequence[str],
    inputs: Sequence[str],
    time: str | None,
    dialect: Dialect,
    warn: Callable[[str], None],
    check: Callable[[int], None],
    step: float | None = None,
) -> tuple[Array, Array | None]:
    """Return `y` and `u`. `check` hears the count of rows so far, and may raise to stop.

    `step` is the `dt` of a model in continuous time, which the log's times must keep to.
    """
    timeline = Timeline(time, io.BytesIO(), step) if time else None
    ys, us, rows = [], [], 0
    for batch in read_log(path, outputs, inputs, timeline, dialect=dialect, warn=warn):
        rows += len(batch.y)
        check(rows)
        if step and batch.dt is not None:
            uneven = np.abs(batch.dt - step) > _UNEVEN * step
            if uneven.any():
                row = uneven.argmax()
                raise InputError(
                    f"{path}: the step into row {rows - len(batch.y) + row} is {batch.dt[row]:g}, "
                    f"but the model's dt is {step:g}; kfbank detect takes logs with uneven steps"
                )
        ys.append(batch.y)
        if batch.u is not None:
            us.append(batch.u)
    if timeline and timeline.warning:
        warn(timeline.warning)
    return np.concatenate(ys), np.concatenate(us) if us else None
