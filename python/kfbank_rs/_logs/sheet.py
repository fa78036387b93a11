"""A whole log as cells, so that its columns can be looked at before they are chosen."""

import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray

from .._base.arrays import Array
from ..errors import InputError
from .cells import Cells
from .delimited import BLOCK_SIZE
from .dialect import Dialect
from .log import parse_cells, read_cells
from .numbers import Numbers
from .timeline import Timeline


@dataclass(frozen=True, eq=False)
class Sheet:
    """The cells of a log."""

    cells: Cells
    passed_over: dict[str, str]
    """Why each column that cannot be asked for by name is not among them."""


@dataclass(frozen=True, eq=False)
class Table:
    """The chosen columns of a log, as numbers."""

    path: Path
    y: Array
    u: Array | None
    timeline: Timeline | None
    lines: NDArray[np.intp] | None

    def place(self, row: int) -> str:
        """Say where a row is."""
        place = f"row {row} of {self.path}"
        details = [] if self.lines is None else [f"line {self.lines[row]}"]
        if self.timeline:
            details.append(f"time {self.timeline.at(row)}")
        return f"{place} ({', '.join(details)})" if details else place


def read_sheet(
    path: Path,
    names: Sequence[str] | None,
    dialect: Dialect,
    warn: Callable[[str], None],
    check: Callable[[Cells], None],
) -> Sheet:
    """Read the named columns, or else all. `check` sees each batch, and may raise to stop."""
    passed_over: dict[str, str] = {}

    def choose(labels: Sequence[str]) -> list[str]:
        labels = [label.strip() for label in labels]
        for number, label in enumerate(labels, 1):
            if labels.count(label) > 1 and label:
                passed_over[label] = "several columns have that name"
            # A separator at the end of a line makes no column.
            elif not label and any(labels[number:]):
                passed_over[f"column {number}"] = "it has no name"
        if not (usable := [label for label in labels if label and label not in passed_over]):
            raise InputError(f"{path}: no column has a name of its own")
        return usable

    parts = []
    for part in read_cells(path, names or choose, BLOCK_SIZE, Numbers(dialect), warn):
        check(part)
        parts.append(part)
    if not parts:
        raise InputError(f"{path}: there are no rows below the header")
    columns = {name: pl.concat(part.columns[name] for part in parts) for name in parts[0].columns}
    lines = np.concatenate([part.lines for part in parts])
    return Sheet(replace(parts[0], columns=columns, lines=lines), passed_over)


def as_table(
    cells: Cells, outputs: Sequence[str], inputs: Sequence[str], time: str | None, dialect: Dialect
) -> Table:
    """Read these columns by the rules of any other log."""
    timeline = Timeline(time, io.BytesIO()) if time else None
    names = [*outputs, *inputs, *([time] if time else [])]
    chosen = replace(cells, columns={name: cells.columns[name] for name in names})
    (batch,) = list(parse_cells(cells.path, [chosen], outputs, inputs, timeline, Numbers(dialect)))
    return Table(cells.path, batch.y, batch.u, timeline, batch.lines if cells.separator else None)
