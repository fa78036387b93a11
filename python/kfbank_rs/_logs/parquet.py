"""Parquet files, as batches of cells."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

from ..errors import InputError
from .cells import Cells, Wanted, positions
from .dialect import Dialect

MAGIC = b"PAR1"

# Dates become text, which takes many times their room.
_MOST_ROWS = 1 << 17


def read_cells(path: Path, names: Wanted, block_size: int, dialect: Dialect) -> Iterator[Cells]:
    """Yield the named columns. A read is long, since each one unpacks its row groups anew."""
    try:
        table = pl.scan_parquet(path.absolute(), glob=False, hive_partitioning=False)
        schema = table.collect_schema()
        labels = schema.names()
        if callable(names):
            names = names([label for label in labels if _is_single(schema[label])])
        step = max(block_size // len(names), 1)
        places = positions(str(path), labels, names, dialect)
        total = table.select(pl.len()).collect().item()
        table = table.select(pl.nth(sorted(set(places.values()))))
        for start in range(0, total, step):
            stop = start
            for frame in table.slice(start, step).collect().iter_slices(_MOST_ROWS):
                columns = {name: _plain(path, frame[labels[i]]) for name, i in places.items()}
                rows = stop + np.arange(len(frame))
                stop += len(frame)
                yield Cells(path, columns, rows, stop / total, None)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"{path}: cannot be read as Parquet: {cause}") from None


def _is_single(dtype: pl.DataType) -> bool:
    return not (dtype.is_nested() or dtype == pl.Binary)


def _plain(path: Path, column: pl.Series) -> pl.Series:
    """Return a column as numbers or as text."""
    if not _is_single(column.dtype):
        raise InputError(f"{path}: column {column.name!r} holds {column.dtype}, not single values")
    if column.dtype == pl.Duration:
        return column.dt.total_microseconds() / 1e6
    if column.dtype in (pl.Boolean, pl.Decimal, pl.Int128):
        return column.cast(pl.Float64)
    if column.dtype == pl.Time:
        return column.dt.to_string("%H:%M:%S%.f")
    return column if column.dtype.is_numeric() else column.cast(pl.String)
