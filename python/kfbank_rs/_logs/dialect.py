"""What a user can say about logs, where they cannot speak for themselves."""

import codecs
from collections.abc import Collection
from dataclasses import dataclass
from typing import ClassVar

from ..errors import InputError


@dataclass(frozen=True)
class Dialect:
    """Optional keys of [data]. What is None is taken from the log, if it leaves no doubt."""

    decimal: str | None = None
    date_order: str | None = None
    encoding: str | None = None

    _PLACE: ClassVar[str] = " in the monitor's [data]"

    def __post_init__(self) -> None:
        for key, choices in (("decimal", (".", ",")), ("date_order", ("dmy", "mdy", "ymd"))):
            value = getattr(self, key)
            if value is not None and value not in choices:
                raise InputError(f"{key} must be {' or '.join(map(repr, choices))}, not {value!r}")
        if self.encoding is not None:
            try:
                # The first refuses codecs that are not for text, the second those not for streams.
                b"a".decode(self.encoding, "replace")
                codecs.getincrementaldecoder(self.encoding)
            except (LookupError, TypeError, ValueError):
                raise InputError(
                    f'unknown encoding {self.encoding!r}; give one such as "cp1252"'
                ) from None

    def setting(self, key: str, *values: str) -> str:
        """Spell a setting, or a choice of them, as this caller has to write it."""
        return " or ".join(self._spelled(key, value) for value in values) + self._PLACE

    @property
    def encoding_advice(self) -> str:
        """What to do about bytes that cannot be decoded."""
        example = self.setting("encoding", "cp1252")
        return f"save the log as UTF-8, or name its code page, as with {example}"

    def _spelled(self, key: str, value: str) -> str:
        return f'{key} = "{value}"'


class FlagDialect(Dialect):
    """The same settings, from a command's options."""

    _PLACE = ""

    def _spelled(self, key: str, value: str) -> str:
        return f'--{key.replace("_", "-")} "{value}"'


class KeywordDialect(Dialect):
    """The same settings, from a function's arguments."""

    _PLACE = ""

    def _spelled(self, key: str, value: str) -> str:
        return f'{key}="{value}"'


def check_time_column(time: object, outputs: Collection[str]) -> None:
    """Refuse what cannot be the name of a log's column of times."""
    if time is not None and not (isinstance(time, str) and time.strip()):
        raise InputError(f"time must be the name of one column, not {time!r}")
    if time in outputs:
        raise InputError(f"{time!r} is named in both time and outputs")
