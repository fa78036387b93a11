"""The same work on each of several logs."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from .._base.settings import within
from ..model._data import Rows

_Found = TypeVar("_Found")


def each_run(runs: Sequence[Rows], work: Callable[[Rows], _Found]) -> list[_Found]:
    """Return `work` of each log. An error says which of several it is about."""
    found = []
    for number, run in enumerate(runs):
        with within(f"in log {number}" if len(runs) > 1 else "", ", "):
            found.append(work(run))
    return found
