"""A log's time column: checked as it is read, and kept so that any row's time can be looked up."""

import bisect
import io
from collections.abc import Callable
from decimal import Decimal
from typing import IO

import numpy as np
import polars as pl

from .._base.arrays import Array
from ..errors import InputError
from .cells import MISSING, Cells
from .dates import Dates, read_clock
from .dialect import Dialect
from .grid import Grid
from .numbers import Numbers
from .text import UNDECODED

# A step this many times the usual one has lost a row. Jitter and short months stay below it.
_SKIP = 1.5
# The usual step is the median of this many, however they are batched.
_FIRST_STEPS = 1000
# An alarm, its onset and its end may each lie in a batch of their own.
_MOST_LOADED = 3
_NUMBER, _CLOCK = "a number", "a time of day"


class UnreadTimeError(InputError):
    """A cell among the times holds none, as in a row of totals."""


class _Skips:
    """Counts the steps that are too long."""

    def __init__(self, column: str) -> None:
        self._column = column
        self._early: list[tuple[Cells, Array]] = []
        self._usual = np.inf
        self._found = (0, "")

    def add(self, cells: Cells, steps: Array) -> None:
        self._early.append((cells, steps))
        if self._usual < np.inf or sum(len(steps) for _, steps in self._early) > _FIRST_STEPS:
            self._usual = self.usual_step()
            self._found, self._early = self.found(), []

    def found(self) -> tuple[int, str]:
        """Return the count, and a message about the first."""
        (count, first), limit = self._found, _SKIP * self.usual_step()
        for cells, steps in self._early:
            skips = np.flatnonzero(steps > limit)
            if len(skips) and not count:
                row = int(skips[0])
                time = cells.text(self._column)[row]
                first = f"{cells.place(row, self._column)}: time skips to {time}"
            count += len(skips)
        return count, first

    def usual_step(self) -> float:
        if self._usual < np.inf or not self._early:
            return self._usual
        steps = np.sort(np.concatenate([steps for _, steps in self._early])[1 : _FIRST_STEPS + 1])
        return float(steps[(len(steps) - 1) // 2]) if len(steps) else np.inf


class Timeline:
    """The times of the rows read so far.

    An alarm's onset can lie any distance back, and a pipe cannot be read twice. So the times go
    to `store`: a temporary file.

    `dt` is given for a model in continuous time, whose steps this column sets: it is the usual one.
    """

    def __init__(self, column: str, store: IO[bytes], dt: float | None = None) -> None:
        self.column = column
        self._dt = dt
        self._store = store
        self._starts = [0]  # of each batch in rows, and of the next one
        self._offsets = [0]  # the same in bytes of the store
        self._loaded: dict[int, pl.Series | Grid] = {}  # by batch, the last used at the end
        self._scale: str | None = None
        self._last: Array = np.empty(0)
        self._numbers = Numbers(Dialect())
        self._skips = _Skips(column)
        self._unchecked: str | None = None

    @property
    def warning(self) -> str | None:
        """What to tell the user if time skipped, or could not be checked."""
        count, first = self._skips.found()
        if not count:
            return self._unchecked
        return (
            f"{first} ({count} skip(s) in all). Each row counts as one step of "
            "the model, so add rows with empty measurements for the times left out"
        )

    @property
    def step(self) -> float | None:
        """The usual step, if there is one."""
        step = self._skips.usual_step()
        return None if step == np.inf else step / 1e6 if self.in_seconds else step

    @property
    def in_seconds(self) -> bool:
        """Whether `step` is in seconds. Numbers have no known unit."""
        return self._scale != _NUMBER

    @property
    def is_time_of_day(self) -> bool:
        """Whether the times have no date."""
        return self._scale == _CLOCK

    @property
    def may_be_numbers(self) -> bool:
        """Whether the column can still tell anything about the log's decimal mark."""
        return self._scale == _NUMBER or self._starts[-1] == 0

    def extend(self, cells: Cells, numbers: Numbers, dates: Dates) -> Array | None:
        """Check and add the times of the next rows. Return their steps, if the model takes them."""
        column, grid = cells.columns[self.column], cells.grid(self.column)
        if column.dtype == pl.String and not grid:
            column = cells.text(self.column)
        self._numbers = numbers
        readers: dict[str, Callable[[pl.Series], Array]] = {
            _NUMBER: self._numbers.read,
            _CLOCK: lambda text: read_clock(text, grid),
            "a date": lambda text: dates.read(
                text, lambda row: cells.place(row, self.column), grid
            ),
        }
        if self._starts[-1] == 0:
            self._choose_scale(cells, column, readers)
            if self._scale == _NUMBER:
                numbers.quick.add(self.column)
        steps = None
        if self._scale:
            times = readers[self._scale](column)
            differences = self._differences(cells, times)
            if self._dt is None:
                self._skips.add(cells, differences)
            else:
                steps = self._steps(times, differences, self._dt)
        else:
            bad = (column == "") | column.str.contains(UNDECODED, literal=True)
            self._refuse(cells, bad.to_numpy(), self._unread)

        packed = io.BytesIO()
        if grid:
            grid.save(packed)
        elif column.dtype == pl.String:
            column.to_frame().write_ipc(packed, compression="lz4")
        else:
            np.save(packed, column.to_numpy())
        self._store.seek(self._offsets[-1])
        self._offsets.append(self._offsets[-1] + self._store.write(packed.getvalue()))
        self._starts.append(self._starts[-1] + len(column))
        return steps

    def at(self, row: int) -> int | float | str:
        """Return a row's time: a number if the column holds numbers, or else its text."""
        batch = bisect.bisect_right(self._starts, row) - 1
        self._loaded[batch] = (
            self._loaded.pop(batch) if batch in self._loaded else self._load(batch)
        )
        if len(self._loaded) > _MOST_LOADED:
            del self._loaded[next(iter(self._loaded))]
        time: int | float | str = self._loaded[batch][row - self._starts[batch]]
        if self._scale != _NUMBER:
            return time
        # A count of nanoseconds has more digits than a float.
        exact = self._numbers.exact(time) if isinstance(time, str) else Decimal(time)
        return int(exact) if exact == exact.to_integral_value() else float(exact)

    def _load(self, batch: int) -> pl.Series | Grid:
        start, stop = self._offsets[batch : batch + 2]
        self._store.seek(start)
        packed = self._store.read(stop - start)
        if packed.startswith(np.lib.format.MAGIC_PREFIX):
            return pl.Series(np.load(io.BytesIO(packed)))
        if packed.startswith(b"ARROW"):
            return pl.read_ipc(packed).to_series()
        return Grid.load(io.BytesIO(packed))

    def _choose_scale(
        self, cells: Cells, column: pl.Series, readers: dict[str, Callable[[pl.Series], Array]]
    ) -> None:
        text = cells.text(self.column)
        for scale, read in readers.items():
            # Later dates may show which of the first one's numbers is the day.
            if np.isfinite(read(column if scale == "a date" else column[:1])[0]):
                self._scale = scale
                return
            if scale == _NUMBER and (
                column.dtype != pl.String
                or text[0].lower() in MISSING
                or self._numbers.doubt(text[0])
            ):
                self._refuse(cells, np.array([True]), self._unread, UnreadTimeError)
        what = f"{cells.place(0, self.column)}: {text[0][:40]!r} is neither a number nor a date"
        if self._dt is not None:
            raise InputError(f"{what}, so it cannot give a continuous model its steps")
        self._unchecked = f"{what}, so the order of the rows is not checked"

    def _unread(self, cell: str) -> str:
        if cell.lower() in MISSING:
            return "the time is missing"
        if UNDECODED in cell:
            dialect = self._numbers.dialect
            return f"{cell!r} is not {dialect.encoding or 'UTF-8'}; {dialect.encoding_advice}"
        if cell.lstrip("+-") == "inf":
            return "the time is not finite"
        doubt = self._numbers.doubt(cell) if self._scale in (None, _NUMBER) else None
        return doubt or f"{cell!r} is not {self._scale} like the first time"

    def _differences(self, cells: Cells, times: Array) -> Array:
        self._refuse(cells, ~np.isfinite(times), self._unread, UnreadTimeError)
        # The log's first row has no step; NaN fails every comparison below.
        with np.errstate(over="ignore"):
            steps = np.diff(times, prepend=self._last if len(self._last) else np.nan)
        self._refuse(cells, steps < 0, lambda cell: f"time runs backwards, to {cell}")
        self._refuse(cells, steps == 0, lambda cell: f"the time {cell} repeats")
        self._last = times[-1:]
        return steps

    def _steps(self, times: Array, differences: Array, dt: float) -> Array:
        if self._scale != _NUMBER:
            return differences / 1e6
        # Far from zero, a time rounds as it is read. An even log must still have even steps.
        rounding = np.spacing(np.abs(times)) + np.spacing(np.abs(times - differences))
        return np.where(np.abs(differences - dt) <= rounding, dt, differences)

    def _refuse(
        self,
        cells: Cells,
        bad: np.ndarray,
        cause: Callable[[str], str],
        kind: type[InputError] = InputError,
    ) -> None:
        if bad.any():
            row = int(np.argmax(bad))
            cell = cells.text(self.column)[row][:40]
            raise kind(f"{cells.place(row, self.column)}: {cause(cell)}")
