"""Dates and times of day in their usual spellings, as microseconds."""

import re
from collections.abc import Callable

import polars as pl

from .._base.arrays import Array
from ..errors import InputError
from .dialect import Dialect
from .grid import Grid
from .stamps import read_dates, read_times_of_day

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:length]: number for number, name in enumerate(_MONTHS.split(), 1) for length in (3, 4, 9)
}
_CLOCK = (
    r"(?<hour>\d{1,6}):(?<minute>[0-5]\d)(?::(?<second>[0-5]\d(?:[.,]\d+)?))?\s*(?<half>[ap]m)?"
)
_ZONE = r"\s*(?:z|utc|gmt)?(?:(?<east>[+-]\d\d):?(?<east_minutes>[0-5]\d)?)?"
_DATE = (
    r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?<a>\d{1,4}|[a-z]{3,9})(?<mark>[-/. ]) ?(?<b>\d{1,2}|[a-z]{3,9})[-/., ] ?(?<c>\d{1,4})"
    rf"(?:(?:t|,?\s+){_CLOCK}{_ZONE})?$"
)
# ISO 8601's forms with no separators, and with no day.
_SHORT = {
    r"^(\d{4})(\d\d)(\d\d)[t_ ](\d\d):?(\d\d):?(\d\d)": "${1}-${2}-${3}t${4}:${5}:${6}",
    r"^(\d{4}-\d\d)$": "${1}-01",
}
_PLAIN = re.compile(
    r"(\d+)([-/.])\d+\2(\d+)(?:([ T])\d+:\d\d(:\d\d(?:\.\d+)?)?(Z|[+-]\d\d:\d\d)?)?"
)


def read_clock(text: pl.Series, grid: Grid | None = None) -> Array:
    """Read times of day, or hours, minutes and seconds since a start. Others become NaN."""
    if (times := read_times_of_day(text, grid)) is not None:
        return times
    parts = text.str.to_lowercase().str.extract_groups(f"^{_CLOCK}$").struct.unnest()
    return parts.select(_since_midnight()).to_series().cast(pl.Float64).to_numpy()


class Dates:
    """Reads one log's dates. Their order is declared, or else the first that the log shows."""

    def __init__(self, dialect: Dialect) -> None:
        self._dialect = dialect
        self._order = dialect.date_order

    def read(self, text: pl.Series, place: Callable[[int], str], grid: Grid | None = None) -> Array:
        """Return the time since 1970, with NaN for what is no date.

        `grid` holds the same cells as `text`, and is the quickest to read.
        """
        if (plain := read_dates(text, grid, self._order)) is not None:
            return plain
        # Next come dates with no leading zeros: one pattern is still faster than the general way.
        if pattern := self._pattern(text[0]):
            dates = text.str.to_datetime(pattern, time_unit="us", strict=False, cache=False)
            times = dates.dt.epoch("us").cast(pl.Float64).to_numpy()
            # That parser takes a year of two digits for one in the first century.
            if (times > -3e16).all():
                return times
        return self._general(text, place)

    def _pattern(self, cell: str) -> str | None:
        if not (match := _PLAIN.fullmatch(cell)):
            return None
        first, mark, last, joint, seconds, zone = match.groups()
        if len(first) == 4:
            pattern = mark.join(("%Y", "%m", "%d"))
        elif len(last) == 4 and self._order in ("dmy", "mdy"):
            pattern = mark.join(("%d", "%m", "%Y") if self._order == "dmy" else ("%m", "%d", "%Y"))
        else:
            return None
        if joint:
            pattern += f"{joint}%H:%M" + (":%S%.f" if seconds else "")
        return pattern + {None: "", "Z": "Z"}.get(zone, "%:z")

    def _general(self, text: pl.Series, place: Callable[[int], str]) -> Array:
        spelled = text.str.to_lowercase()
        for short, full in _SHORT.items():
            spelled = spelled.str.replace(short, full)
        parts = spelled.str.extract_groups(_DATE).struct.unnest()
        a, b, c = (_integer(key) for key in "abc")
        named_a, named_b = (
            pl.col(key).replace_strict(_MONTH_NUMBERS, default=None, return_dtype=pl.Int64)
            for key in "ab"
        )
        long_a, long_c = (pl.col(key).str.contains(r"^\d{4}$") for key in "ac")
        open_order = a.is_not_null() & b.is_not_null() & ~long_a
        if self._order is None:
            self._learn(parts.with_row_index().filter(open_order), text, place)
        year_first = long_a | (a.is_not_null() & ~long_c & pl.lit(self._order == "ymd"))
        month_first = named_a.is_not_null() | (open_order & pl.lit(self._order == "mdy"))
        year = pl.when(year_first).then(a).otherwise(c)
        century = pl.when(year < 69).then(2000).when(year < 100).then(1900).otherwise(0)
        month = (
            pl.when(month_first).then(pl.coalesce(named_a, a)).otherwise(pl.coalesce(named_b, b))
        )
        day = pl.when(year_first).then(c).when(month_first).then(b).otherwise(a)
        date = pl.format("{}-{}-{}", year + century, month, day).str.to_date(
            "%Y-%m-%d", strict=False
        )
        if self._order == "ymd":
            date = pl.when(~(open_order & long_c)).then(date)
        clock = pl.when(pl.col("hour").is_null()).then(0).when(_integer("hour") <= 24)
        west = pl.col("east").str.starts_with("-")
        minutes = _integer("east").abs() * 60 + _integer("east_minutes").fill_null(0)
        offset = pl.when(west).then(-minutes).otherwise(minutes).fill_null(0) * 60_000_000
        times = date.cast(pl.Int64) * 86_400_000_000 + clock.then(_since_midnight()) - offset
        return parts.select(times).to_series().cast(pl.Float64).to_numpy()

    def _learn(self, parts: pl.DataFrame, text: pl.Series, place: Callable[[int], str]) -> None:
        """Settle the order from dates such as 31/01/2024, or refuse those that leave it open."""
        a, b = _integer("a"), _integer("b")
        full = pl.col("c").str.len_chars() == 4
        # Where dots part a date, the day comes first.
        day_first = (a > 12) | (pl.col("mark") == ".")
        telling = parts.filter(full & (day_first | (b > 12)))
        if len(telling):
            self._order = "mdy" if telling.select(b > 12).item(0, 0) else "dmy"
        elif len(unsure := parts.filter(~full | (a != b))):
            row = unsure["index"][0]
            raise InputError(
                f"{place(row)}: the order of day, month and year in {text[row]!r} is unclear; give "
                f"it with {self._dialect.setting('date_order', 'dmy', 'mdy', 'ymd')}"
            )


def _integer(key: str) -> pl.Expr:
    return pl.col(key).cast(pl.Int64, strict=False)


def _since_midnight() -> pl.Expr:
    hour, half = _integer("hour"), pl.col("half")
    on_dial = hour % 12 + (half == "pm").cast(pl.Int64) * 12
    hours = pl.when(half.is_null()).then(hour).when(hour <= 12).then(on_dial)
    second = pl.col("second").str.replace(",", ".").cast(pl.Float64, strict=False).fill_null(0)
    return (hours * 60 + _integer("minute")) * 60_000_000 + (second * 1e6).round().cast(pl.Int64)
