"""Logs, read as batches of numbers so that memory does not grow with their length."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray

from .._base.arrays import Array
from ..errors import InputError
from . import delimited, parquet
from .cells import Cells, Wanted
from .dates import Dates
from .delimited import BLOCK_SIZE
from .dialect import Dialect
from .numbers import Numbers
from .salvage import up_to_error
from .source import open_source
from .timeline import Timeline


@dataclass(frozen=True, eq=False)
class Batch:
    """Consecutive rows of a log."""

    y: Array
    u: Array | None
    dt: Array | None
    """Each row's time since the row before, if the model takes its steps from the log."""
    lines: NDArray[np.intp]
    fraction: float | None = None
    """The share of the file read so far. A pipe has none."""

    def pieces(self, rows: int) -> Iterator["Batch"]:
        """Yield the batch, at most `rows` at a time."""
        for start in range(0, len(self.y), rows):
            yield self.part(slice(start, start + rows))

    def part(self, span: slice) -> "Batch":
        """Return some of the rows."""
        u, dt = (None if column is None else column[span] for column in (self.u, self.dt))
        return Batch(self.y[span], u, dt, self.lines[span], self.fraction)


def read_log(
    path: Path,
    outputs: Sequence[str],
    inputs: Sequence[str] = (),
    timeline: Timeline | None = None,
    block_size: int = BLOCK_SIZE,
    dialect: Dialect | None = None,
    warn: Callable[[str], None] = warnings.warn,
) -> Iterator[Batch]:
    """Yield a log's rows, having added their times to `timeline`.

    The path "-" is standard input. From a pipe, rows are yielded as soon as they are whole.
    `warn` hears of a line that was passed over, though it may have been a row.

    Raises:
        InputError: The log is broken, ambiguous or has no rows.
    """
    names = [*outputs, *inputs, *([timeline.column] if timeline else [])]
    numbers = Numbers(dialect or Dialect())
    cells = read_cells(path, names, block_size, numbers, warn)
    return parse_cells(path, cells, outputs, inputs, timeline, numbers)


def parse_cells(
    path: Path,
    parts: Iterable[Cells],
    outputs: Sequence[str],
    inputs: Sequence[str],
    timeline: Timeline | None,
    numbers: Numbers,
) -> Iterator[Batch]:
    """Yield a log's cells, which are those of the named columns, as numbers."""
    dates = Dates(numbers.dialect)

    def parse(cells: Cells) -> Batch:
        time = [timeline.column] if timeline and timeline.may_be_numbers else []
        numbers.learn(cells, [*outputs, *inputs, *time])
        y = np.column_stack([numbers.column(cells, name, gaps=True) for name in outputs])
        u = [numbers.column(cells, name, gaps=False) for name in inputs]
        dt = timeline.extend(cells, numbers, dates) if timeline else None
        return Batch(y, np.column_stack(u) if u else None, dt, cells.lines, cells.fraction)

    empty = True
    for cells in parts:
        # Spreadsheets save rows of bare separators. Only a time can tell them from real gaps.
        if timeline:
            cells = _without_empty_rows(cells, timeline.column)
        if not len(cells.lines):
            continue
        empty = False
        yield from up_to_error(cells, parse, _halves)
    if empty:
        raise InputError(f"{path}: there are no rows below the header")


def _halves(cells: Cells) -> list[Cells]:
    first = np.arange(len(cells.lines)) < len(cells.lines) // 2
    return [cells.only(first), cells.only(~first)] if first.any() else []


def read_cells(
    path: Path, names: Wanted, block_size: int, numbers: Numbers, warn: Callable[[str], None]
) -> Iterator[Cells]:
    """Yield a log's cells, whichever kind of file it is."""
    with open_source(path, numbers.dialect.encoding) as source:
        # A header may begin with the same four letters, but no control character follows them.
        if source.start != parquet.MAGIC or source.next_byte() not in (b"\x15", b""):
            yield from delimited.read_cells(path, source, names, block_size, numbers, warn)
        elif source.size is None or str(path) == "-":
            raise InputError(f"{path}: Parquet cannot be read from a pipe; give the file's path")
        else:
            yield from parquet.read_cells(path, names, block_size, numbers.dialect)


def _without_empty_rows(cells: Cells, time: str) -> Cells:
    column = cells.columns[time]
    if cells.grid(time):
        return cells
    if not column.has_nulls() and (column.dtype != pl.String or (cells.text(time) != "").all()):
        return cells
    return cells.only(np.any([(cells.text(name) != "").to_numpy() for name in cells.columns], 0))
