"""The logs of `kfbank fit`: reading them, choosing their columns, and saying what was chosen."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from .._base.arrays import Array
from .._base.limits import MAX_CHANNELS
from .._logs.cells import Cells
from .._logs.roles import Roles, choose_roles
from .._logs.sheet import Table, as_table, read_sheet
from ..errors import InputError
from ._fit_options import FitOptions, names
from ._report import counted

_MOST_CELLS = 1 << 23
# Logs whose steps differ by more are not of one model.
_STEP_RATIO = 1.2


@dataclass(frozen=True)
class HealthyLogs:
    """The chosen columns of each log."""

    tables: list[Table]
    roles: Roles
    dt: float | None

    def frames(self) -> tuple[list[pl.DataFrame], list[pl.DataFrame] | None]:
        """Return `y` and `u` with their names, so that a message says which column it means."""
        y = [_frame(table.y, self.roles.outputs) for table in self.tables]
        u = [_frame(table.u, self.roles.inputs) for table in self.tables if table.u is not None]
        return y, u or None

    def describe(self) -> Iterator[str]:
        """Yield lines on what was read, chosen and left out."""
        roles, y = self.roles, np.vstack([table.y for table in self.tables])
        yield f"Read {counted(len(y), 'row')} of {counted(len(self.tables), 'log')}."
        step = f", a row every {self.dt:g} s" if self.dt else ""
        yield f"Time: {roles.time or 'no column'}{step}"
        if any(table.timeline and table.timeline.is_time_of_day for table in self.tables):
            yield "  It has no dates, so a later log must not pass midnight."
        yield f"Channels: {', '.join(roles.outputs)}"
        constant = np.fmin.reduce(y) == np.fmax.reduce(y)
        if listed := [name for name, flag in zip(roles.outputs, constant, strict=True) if flag]:
            yield f"  Constant, so any change will raise an alarm: {', '.join(listed)}"
        yield f"Inputs: {', '.join(roles.inputs) or 'none'}"
        for name, why in roles.left_out.items():
            yield f"Left out {name}: {why}."


def read_healthy(
    paths: Sequence[Path], options: FitOptions, warn: Callable[[str], None]
) -> HealthyLogs:
    """Read the logs. With `--outputs`, use the named columns and nothing else."""
    dialect, inputs, held = options.dialect, names(options.inputs), 0
    wanted = None if options.outputs is None else options.columns

    def check(cells: Cells) -> None:
        nonlocal held
        held += len(cells.lines) * len(cells.columns)
        if held > _MOST_CELLS:
            raise InputError(
                f"{cells.path}: fit takes at most {_MOST_CELLS // len(cells.columns):,} rows of "
                "this width in all; give it a part, or name fewer columns with --outputs"
            )

    sheets = [read_sheet(path, wanted, dialect, warn, check) for path in paths]
    if options.outputs is None:
        exclude = names(options.exclude)
        roles, logs = choose_roles(sheets, inputs, options.time or None, exclude, dialect, warn)
        _check_count(roles)
    else:
        roles = Roles(names(options.outputs), inputs, options.time or None)
        logs = [sheet.cells for sheet in sheets]
    tables = [as_table(cells, roles.outputs, inputs, roles.time, dialect) for cells in logs]
    seconds = _check_times(tables, warn)
    dt = options.dt or (seconds if options.outputs is None else None)
    return HealthyLogs(tables, roles, dt)


def _check_count(roles: Roles) -> None:
    if not roles.outputs:
        reasons = "".join(f"; left out {name!r}: {why}" for name, why in roles.left_out.items())
        raise InputError(f"no column of measurements was found{reasons}")
    if len(roles.outputs) > MAX_CHANNELS:
        raise InputError(
            f"there are {len(roles.outputs)} columns of numbers, but a monitor has at most "
            f"{MAX_CHANNELS} channels; choose with --outputs or --exclude"
        )


def _check_times(tables: Sequence[Table], warn: Callable[[str], None]) -> float | None:
    """Warn of skips and of logs at different rates. Return the seconds between rows, if known."""
    timelines = [(table.path, table.timeline) for table in tables if table.timeline]
    for _, timeline in timelines:
        if timeline.warning:
            warn(timeline.warning)
    steps = sorted((step, str(path)) for path, timeline in timelines if (step := timeline.step))
    if not steps:
        return None
    (least, fast), (most, slow) = steps[0], steps[-1]
    if most > _STEP_RATIO * least:
        warn(
            f"the rows of {slow} are {most / least:.3g} times as far apart as those of {fast}, "
            "but a model has one rate; fit only logs of the rate that you will monitor"
        )
    in_seconds = all(timeline.in_seconds for _, timeline in timelines)
    return steps[len(steps) // 2][0] if in_seconds else None


def _frame(values: Array, columns: list[str]) -> pl.DataFrame:
    return pl.DataFrame(values, schema=columns, orient="row")
