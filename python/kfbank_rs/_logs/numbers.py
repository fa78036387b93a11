"""Numbers as people write them: with either decimal mark, and perhaps with digits in groups."""

from collections.abc import Sequence
from decimal import Decimal

import numpy as np
import polars as pl

from .._base.arrays import Array
from ..errors import InputError
from .cells import MISSING, Cells
from .dialect import Dialect

_OTHER = {".": ",", ",": "."}
_SIGN, _EXPONENT = "^[-+−]?", r"([eEdD][-+−]?[0-9]+)?$"
_SPACERS = " '’\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}"
_RESPELLING = {
    mark: dict.fromkeys(_SPACERS + other, "") | {mark: ".", "−": "-", "d": "e", "D": "e"}
    for mark, other in _OTHER.items()
}
# 1,234 is a little over one in Berlin, and over a thousand in Boston.
_EITHER = _SIGN + "[1-9][0-9]{0,2}[.,][0-9]{3}$"


def _whole(spacers: str) -> str:
    return f"{_SIGN}([0-9]*|[1-9][0-9]{{0,2}}([{_SPACERS}{spacers}][0-9]{{3}})+)"


class Numbers:
    """Reads one log's numbers. Its decimal mark is declared, or else the first that it shows."""

    def __init__(self, dialect: Dialect) -> None:
        self.dialect = dialect
        self._declared = self.mark = dialect.decimal
        self.quick: set[str] = set()
        """The columns that are known to hold numbers."""

    def learn(self, cells: Cells, names: Sequence[str]) -> None:
        """Look for the decimal mark in these rows, if it is not yet known."""
        if self.mark:
            return
        texts = [cells.text(name) for name in names if cells.columns[name].dtype == pl.String]
        if not texts:
            return
        text = pl.concat(texts)
        text = text.filter(text.str.contains("[0-9][.,]|[.,][0-9]"))
        either = text.str.contains(_EITHER)
        for mark, other in _OTHER.items():
            shown = text.str.contains(f"{_whole(other)}[{mark}][0-9]*{_EXPONENT}")
            shown |= text.str.contains(f"{_SIGN}[1-9][0-9]{{0,2}}([{other}][0-9]{{3}}){{2,}}$")
            if (shown & ~either).any():
                self.mark = mark
                return
        # Semicolons are the sign of a country where 1.234 may be a whole number.
        if cells.separator != ";" and (either & text.str.contains(".", literal=True)).any():
            self.mark = "."

    def plain(self, text: pl.Series) -> pl.Series:
        """Respell trimmed cells as Python would write them. What is no sure number becomes null."""
        mark = self.mark or "."
        other = _OTHER[mark]
        sure = text.str.contains(f"{_whole(other)}([{mark}][0-9]*)?{_EXPONENT}")
        if not self._declared:
            in_doubt = text.str.contains(_EITHER)
            sure &= ~(in_doubt & text.str.contains(other if self.mark else "", literal=True))
        respelled = text.str.replace_many(_RESPELLING[mark])
        return pl.select(pl.when(sure).then(respelled)).to_series()

    def exact(self, cell: str) -> Decimal:
        """Return a cell that was read as a number, with all of its digits."""
        return Decimal(cell.translate(str.maketrans(_RESPELLING[self.mark or "."])))

    def read(self, column: pl.Series) -> Array:
        """Return a column's values, with NaN for all that is not a number."""
        if column.dtype != pl.String:
            return column.cast(pl.Float64).to_numpy()
        # Most cells need no more than this.
        quick = column.str.replace(",", ".", literal=True) if self.mark == "," else column
        values = quick.cast(pl.Float64, strict=False).to_numpy(writable=True)
        if self.mark != ".":
            values[column.str.contains(".", literal=True).fill_null(False).to_numpy()] = np.nan
        odd = np.flatnonzero(np.isnan(values))
        if len(odd):
            text = column.gather(odd).str.strip_chars()
            if not text.str.to_lowercase().is_in(MISSING).all():
                values[odd] = self.plain(text).cast(pl.Float64, strict=False).to_numpy()
        return values

    def column(self, cells: Cells, name: str, *, gaps: bool) -> Array:
        """Return a column's values, which may be missing only if `gaps`."""
        values = self.read(cells.columns[name])
        self.quick.add(name)
        odd = ~np.isfinite(values)
        if not odd.any():
            return values
        rest = cells.only(odd)
        text = rest.text(name)
        missing = text.str.to_lowercase().is_in(MISSING).to_numpy()
        if gaps and missing.all():
            return values
        row = int(np.argmin(missing)) if gaps else 0
        cell = text[row] if len(text[row]) <= 40 else text[row][:40] + "..."
        if missing[row]:
            cause = "an input cannot be missing"
        elif np.isinf(values[odd][row]):
            cause = f"{cell!r} is not a finite number"
        else:
            hint = "; a missing value is empty or NA" if gaps else ""
            cause = self.doubt(cell) or f"{cell!r} is not a number{hint}"
        raise InputError(f"{rest.place(row, name)}: {cause}")

    def doubt(self, cell: str) -> str | None:
        """Explain a cell that was not read, if it would be a number with some decimal mark."""
        text = pl.Series([cell])
        if text.str.contains(_EITHER)[0]:
            return (
                f"{cell!r} may have a decimal mark or a thousands separator; name the log's "
                f"decimal mark with {self.dialect.setting('decimal', ',', '.')}"
            )
        if self.mark and np.isfinite(Numbers(Dialect(_OTHER[self.mark])).read(text)[0]):
            declared = f"{self.dialect.setting('decimal', self.mark)} says"
            source = declared if self._declared else "other cells show"
            return (
                f"{cell!r} is not a number, since {source} that the decimal mark is {self.mark!r}"
            )
        return None
