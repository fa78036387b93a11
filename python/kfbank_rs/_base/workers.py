"""Running independent units of work on threads or on the caller's executor."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, Executor, ThreadPoolExecutor, wait
from contextlib import contextmanager
from threading import Event
from typing import TypeVar

from ..errors import InputError
from .settings import whole

_Unit = TypeVar("_Unit")
_Outcome = TypeVar("_Outcome")

_MOST_WORKERS = 1024
# Not every system lets Ctrl-C break into a wait.
_WAIT_SECONDS = 0.1


def thread_count(workers: int | None, executor: Executor | None) -> int:
    """Check the choice of workers, and return the number of threads to use with no executor."""
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}; "
            "for a Dask client, give client.get_executor()"
        )
    if workers is None:
        allowed = getattr(os, "sched_getaffinity", None)
        return len(allowed(0)) if allowed else os.cpu_count() or 1
    if executor is not None:
        raise InputError("give workers or executor, but not both")
    return whole("workers", workers, 1, _MOST_WORKERS)


def map_units(
    work: Callable[[_Unit, Event | None], _Outcome],
    units: Sequence[_Unit],
    threads: int,
    executor: Executor | None,
    label: str | None,
) -> list[_Outcome]:
    """Return the outcome of each unit, in order. With a `label`, a terminal shows the progress.

    After an error or Ctrl-C no further unit starts. On threads, `work` also gets an event
    that tells it to give up; an event cannot go to another process.
    """
    pool = ThreadPoolExecutor(threads, "kfbank") if executor is None else executor
    stop = Event() if isinstance(pool, ThreadPoolExecutor) else None
    futures = []
    try:
        with _progress(label, len(units)) as advance:
            for unit in units:
                futures.append(pool.submit(work, unit, stop))
            pending = set(futures)
            while pending:
                done, pending = wait(pending, _WAIT_SECONDS, FIRST_EXCEPTION)
                for future in done:
                    future.result()
                    advance()
        return [future.result() for future in futures]
    finally:
        for future in futures:
            future.cancel()
        if stop is not None:
            stop.set()
        if executor is None:
            pool.shutdown(cancel_futures=True)


def check_stop(stop: Event | None) -> None:
    """Give up if the work has been called off."""
    if stop is not None and stop.is_set():
        raise CancelledError


@contextmanager
def _progress(label: str | None, total: int) -> Iterator[Callable[[], None]]:
    if label is None or not total or sys.stderr is None or not sys.stderr.isatty():
        yield lambda: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=total)
        yield lambda: bar.advance(task)
