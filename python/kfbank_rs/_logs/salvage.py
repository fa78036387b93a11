"""Keeping the good rows that arrive with a bad one, since a live run owes their alarms."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import TypeVar

from ..errors import InputError

_Rows = TypeVar("_Rows")
_Parsed = TypeVar("_Parsed")


def up_to_error(
    rows: _Rows, parse: Callable[[_Rows], _Parsed], halves: Callable[[_Rows], Sequence[_Rows]]
) -> Iterator[_Parsed]:
    """Yield the parsed rows. If they are refused, yield those before the bad one, then raise."""
    try:
        parsed = parse(rows)
    except InputError:
        with suppress(InputError):
            for half in halves(rows):
                yield from up_to_error(half, parse, halves)
        raise
    yield parsed
