"""The outcome of a run over logs, as a table, JSON or CSV."""

import csv
import io
import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from ..errors import InputError

_MOST_SHARES = 3
_CSV_COLUMNS = (
    "index",
    "time",
    "onset",
    "onset_time",
    "fault",
    "statistic",
    "candidates",
    "isolated",
    "magnitude",
    "magnitude_std",
    "shares",
)
# What makes a spreadsheet take a cell for a formula. Some split cells at semicolons.
_FORMULA = re.compile(r"(^|;)(?=[ \"]*[=+\-@＝＋－＠])")


@dataclass(frozen=True)
class Report:
    """What a monitor found in a log."""

    rows: int
    alarms: list[dict[str, Any]]
    """The fields of each `Alarm`, and its `time` and `onset_time`."""
    warnings: list[str]

    def to_json(self) -> str:
        """Return the report as one line of JSON."""
        return json.dumps({"rows": self.rows, "alarms": self.alarms}, allow_nan=False)

    def to_table(self) -> str:
        """Return a line for each alarm, and a count."""
        return f"{_aligned(self.cells())}\n\n{self.summary}" if self.alarms else self.summary

    def to_csv(self) -> str:
        """Return a header, and a line for each alarm."""
        return _as_csv(_CSV_COLUMNS, self.alarms)

    def cells(self, most: int | None = None) -> list[dict[str, str]]:
        """Return the first alarms as text for people, by column title."""
        return [_cells(alarm) for alarm in self.alarms[:most]]

    @property
    def summary(self) -> str:
        """How many alarms in how many rows."""
        return f"{_counted(len(self.alarms), 'alarm')} in {_counted(self.rows, 'row')}"


@dataclass(frozen=True)
class Reports:
    """What a monitor found in each of many logs, or why it could not."""

    logs: list[tuple[str, Report | InputError]]

    def to_json(self) -> str:
        """Return an entry for each log, as one line of JSON."""
        entries = [
            {"log": name, "rows": found.rows, "alarms": found.alarms, "error": None}
            if isinstance(found, Report)
            else {"log": name, "rows": None, "alarms": None, "error": str(found)}
            for name, found in self.logs
        ]
        return json.dumps({"logs": entries}, allow_nan=False)

    def to_table(self) -> str:
        """Return a line for each alarm, and counts."""
        good = [found for _, found in self.logs if isinstance(found, Report)]
        rows = [{"log": printable(alarm["log"])} | _cells(alarm) for alarm in self.alarms]
        total = _counted(sum(found.rows for found in good), "row")
        summary = f"{_counted(len(rows), 'alarm')} in {total} of {_counted(len(good), 'log')}"
        if failed := len(self.logs) - len(good):
            summary += f"; {_counted(failed, 'log')} failed"
        return f"{_aligned(rows)}\n\n{summary}" if rows else summary

    def to_csv(self) -> str:
        """Return a header, and a line for each alarm."""
        return _as_csv(("log", *_CSV_COLUMNS), self.alarms)

    @property
    def alarms(self) -> list[dict[str, Any]]:
        """The alarms of the good logs, each with the name of its `log`."""
        good = [(name, found) for name, found in self.logs if isinstance(found, Report)]
        return [{"log": name} | alarm for name, found in good for alarm in found.alarms]


def _as_csv(columns: Sequence[str], alarms: Iterable[dict[str, Any]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows([_csv_cell(alarm[column]) for column in columns] for alarm in alarms)
    return text.getvalue().removesuffix("\n")


def _csv_cell(value: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run."""
    if isinstance(value, dict | tuple):
        value = json.dumps(value, ensure_ascii=False)
    return _FORMULA.sub(r"\1'", printable(value)) if isinstance(value, str) else value


def _aligned(rows: list[dict[str, str]]) -> str:
    """Lay out rows under their titles, without the columns that are empty."""
    columns = [
        [title, *(row[title] for row in rows)]
        for title in rows[0]
        if any(row[title] for row in rows)
    ]
    widths = [max(map(len, column)) for column in columns]
    lines = zip(*columns, strict=True)
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def printable(text: str) -> str:
    """Escape control characters, so that text from a file cannot steer the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _cells(alarm: dict[str, Any]) -> dict[str, str]:
    rivals = [name for name in alarm["candidates"] or () if name != alarm["fault"]]
    cells = {
        "row": alarm["index"],
        "time": alarm["time"],
        "onset row": alarm["onset"],
        "onset time": alarm["onset_time"],
        "fault": alarm["fault"],
        "statistic": f"{alarm['statistic']:.6f}",
        "magnitude": _rounded(alarm["magnitude"]),
        "std": _rounded(alarm["magnitude_std"]),
        "shares": _largest(alarm["shares"] or {}),
        "other candidates": ", ".join(rivals),
    }
    return {title: "" if cell is None else printable(str(cell)) for title, cell in cells.items()}


def _rounded(value: float | None) -> str | None:
    return None if value is None else f"{value:.6g}"


def _largest(shares: dict[str, float]) -> str:
    """List the leading channels only, so that an alarm on a wide plant still fits a line."""
    ranked = sorted(shares.items(), key=lambda item: -item[1])
    shown = [f"{channel} {share:.0%}" for channel, share in ranked[:_MOST_SHARES]]
    return ", ".join(shown) + (", ..." if len(ranked) > _MOST_SHARES else "")


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"
