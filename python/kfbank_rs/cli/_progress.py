"""A progress bar for one log, shown only on a terminal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

# Takes the rows so far, and their share of the log if its length is known.
Advance: TypeAlias = Callable[[int, float | None], None]


@contextmanager
def progress_bar(wanted: bool) -> Iterator[Advance | None]:
    """Draw on standard error, and leave nothing behind."""
    if not (wanted and sys.stderr.isatty()):
        yield None
        return
    from rich import progress
    from rich.console import Console

    with progress.Progress(
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TextColumn("{task.fields[rows]:,} rows"),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=5,
    ) as bar:
        task = bar.add_task("", total=None, rows=0)

        def advance(rows: int, fraction: float | None) -> None:
            bar.update(task, rows=rows, completed=fraction, total=None if fraction is None else 1)

        yield advance
