"""What every kind of log is read into, and how its columns are found by name."""

import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import polars as pl
from numpy.typing import NDArray

from .._base.names import suggest
from ..errors import InputError
from .dialect import Dialect
from .grid import Grid
from .text import UNDECODED

MISSING = ("", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none")

# The names of the columns to read, or what chooses them from those that the log has.
Wanted: TypeAlias = Sequence[str] | Callable[[Sequence[str]], Sequence[str]]

_CODE_PAGES = (*(f"cp{page}" for page in range(1250, 1259)), "cp874", "cp932", "cp936", "cp949")


@dataclass(frozen=True, eq=False)
class Cells:
    """Some rows of the wanted columns: untrimmed text, or numbers."""

    path: Path
    columns: dict[str, pl.Series]
    lines: NDArray[np.intp]
    """The line of the file, counted from 1, on which each row begins."""
    fraction: float | None
    separator: str | None
    """None in a file that has rows but no lines."""
    _texts: dict[str, pl.Series] = field(default_factory=dict, init=False)
    _grids: dict[str, Grid | None] = field(default_factory=dict, init=False)

    def place(self, row: int, column: str) -> str:
        """Say where a cell is, to begin a message."""
        unit = "line" if self.separator else "row"
        return f"{self.path}, {unit} {self.lines[row]}, column {column!r}"

    def text(self, column: str) -> pl.Series:
        """Return a column as trimmed text."""
        if column not in self._texts:
            cells = self.columns[column]
            text = cells.cast(pl.String).fill_null("")
            is_float = cells.dtype.is_float()
            self._texts[column] = (
                text.str.strip_suffix(".0") if is_float else text.str.strip_chars()
            )
        return self._texts[column]

    def grid(self, column: str) -> Grid | None:
        """Return a column of text as a grid, if it is one and needs no trimming."""
        if column not in self._grids:
            cells = self.columns[column]
            grid = Grid.of(cells) if cells.dtype == pl.String else None
            self._grids[column] = grid if grid and grid[0] == grid[0].strip() else None
        return self._grids[column]

    def only(self, rows: NDArray[np.bool_]) -> "Cells":
        """Return the marked rows."""
        columns = {name: column.filter(pl.Series(rows)) for name, column in self.columns.items()}
        return replace(self, columns=columns, lines=self.lines[rows])


def matches(header: Sequence[str], wanted: Sequence[str]) -> dict[str, list[int]]:
    """Return the places of each wanted name. Bytes that are not UTF-8 come as surrogates."""
    exact: dict[str, list[int]] = {}
    loose: dict[str, list[int]] = {}
    for i, label in enumerate(header):
        exact.setdefault(label.strip(), []).append(i)
        loose.setdefault(_folded(label), []).append(i)
        # A code page need not be guessed if in one of them the label is the very name wanted.
        if UNDECODED in readable(label):
            raw = label.encode(errors="surrogateescape")
            for reading in {_folded(raw.decode(page, "replace")) for page in _CODE_PAGES}:
                loose.setdefault(reading, []).append(i)
    # Letter case is let pass, unless it is what tells two wanted columns apart, as t and T.
    folded = {name: _folded(name) for name in wanted}
    keys = list(folded.values())
    return {
        name: exact.get(name.strip()) or (loose.get(key, []) if keys.count(key) == 1 else [])
        for name, key in folded.items()
    }


def positions(
    where: str, header: Sequence[str], wanted: Sequence[str], dialect: Dialect
) -> dict[str, int]:
    """Return the one place of each wanted name."""
    places = matches(header, wanted)
    for name, found in places.items():
        if len(found) > 1:
            raise InputError(
                f"{where}: columns {found[0] + 1} and {found[1] + 1} are both {name!r}"
            )
        if not found:
            labels = [readable(label).strip()[:80] for label in header]
            garbled = not name.isascii() and any(UNDECODED in label for label in labels)
            undecoded = (
                f"the header is not {dialect.encoding or 'UTF-8'}; {dialect.encoding_advice}"
            )
            hint = undecoded if garbled else suggest(name, labels)
            raise InputError(f"{where}: there is no column {name!r}; {hint}")
    return {name: found[0] for name, found in places.items()}


def readable(text: str) -> str:
    """Make text that may hold undecoded bytes fit to print."""
    return text.encode(errors="surrogateescape").decode(errors="replace")


def _folded(name: str) -> str:
    return "".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())
