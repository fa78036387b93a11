"""The streams of a fleet that are logs on disk, which the workers read."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from threading import Event
from typing import Any

from .._base.workers import check_stop
from .._logs.dialect import Dialect, KeywordDialect, check_time_column
from ..detectors._copies import Copies
from ..errors import InputError
from ..model import Model
from ..results import Result
from ._streams import run_streams


@dataclass(frozen=True)
class LogReader:
    """How to read a fleet's logs. The model names their other columns."""

    model: Model
    time: str | None
    dialect: Dialect

    def read(self, path: Path, stop: Event | None, warnings: list[str]) -> tuple[object, object]:
        """Return a log's `y` and `u`, and add to `warnings`."""
        # Only those who read logs wait for polars to load.
        from .._logs.whole import read_whole

        model = self.model
        if model.outputs is None or (model.n_inputs and model.inputs is None):
            raise InputError(f"to read {path}, the model must name its outputs and any inputs")
        columns = model.outputs, model.inputs or (), self.time
        step = model.dt if model.continuous else None
        return read_whole(
            path, *columns, self.dialect, warnings.append, lambda _: check_stop(stop), step
        )


def log_reader(model: Model, y: object, time: str | None, **settings: Any) -> LogReader | None:
    """Check the settings for logs. Return their reader, if any stream of `y` is one."""
    streams = y.values() if isinstance(y, Mapping) else y if isinstance(y, list | tuple) else ()
    if not any(isinstance(stream, str | os.PathLike) for stream in streams):
        for name, value in ({"time": time} | settings).items():
            if value is not None:
                raise InputError(f"{name} is for reading logs, but no stream is the path of one")
        return None
    check_time_column(time, model.outputs or ())
    return LogReader(model, time, KeywordDialect(**settings))


def read_and_run(
    copies: Copies[Any],
    keep: Iterable[str] | None,
    reader: LogReader | None,
    streams: Iterable[tuple[object, object]],
    stop: Event | None,
) -> tuple[list[Result | InputError], list[str]]:
    """Return each stream's outcome, and the logs' warnings, which a worker cannot show."""
    outcomes: list[Result | InputError] = []
    warnings: list[str] = []
    for y, u in streams:
        try:
            if reader and isinstance(y, str | os.PathLike):
                if u is not None:
                    raise InputError("u was given, but the inputs of a log come from its file")
                y, u = reader.read(Path(y), stop, warnings)
        except InputError as error:
            outcomes.append(type(error)(str(error)))
        else:
            outcomes += run_streams(copies, keep, [(y, u)], stop)
    return outcomes, warnings
