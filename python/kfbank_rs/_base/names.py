"""Lists of names: checking them, and helping with one that is misspelt."""

import difflib
from collections import Counter
from collections.abc import Iterable, Mapping, Set

from ..errors import InputError

_MOST_LISTED = 20


def as_names(argument: str, value: object) -> tuple[str, ...]:
    """Return `value` as a tuple of distinct names. One string is one name."""
    if isinstance(value, str):
        value = [value]
    # A set has no order, so it could not say which name goes with which column.
    if not isinstance(value, Iterable) or isinstance(value, Set | Mapping):
        raise InputError(f"{argument} must be a list of names, not {type(value).__name__}")
    names = list(value)
    for name in names:
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"{argument} must be a list of names, but holds {name!r}")
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"{argument} holds the name {name!r} more than once")
    return tuple(str(name) for name in names)


def suggest(name: object, known: Iterable[object]) -> str:
    """Return the end of a message about an unknown name: the nearest one, or else all of them."""
    choices = [str(choice) for choice in known]
    folded = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    if nearest:
        return f"did you mean {folded[nearest[0]]!r}?"
    if not choices:
        return "there are none to choose from"
    listed = ", ".join(repr(choice) for choice in choices[:_MOST_LISTED])
    return f"the choices are {listed}{', ...' if len(choices) > _MOST_LISTED else ''}"
