"""Opening text files, whichever system saved them."""

import codecs
import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from ..errors import InputError

UNDECODED = "\N{REPLACEMENT CHARACTER}"

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8-sig",
}
# With no mark, UTF-16 still has a zero byte beside each Latin letter.
_ZEROS: dict[tuple[bool, ...], str] = {
    (False, True) * 2: "utf-16-le",
    (True, False) * 2: "utf-16-be",
}


def marked_encoding(start: bytes) -> str | None:
    """Return the encoding that a file's first four bytes show, if they show one."""
    marked = next((name for marks, name in _MARKS.items() if start.startswith(marks)), None)
    return marked or _ZEROS.get(tuple(byte == 0 for byte in start[:4]))


@contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    """Open `path` as UTF-8, or as its byte-order mark says, with every line end read as "\\n".

    Bytes that cannot be decoded become `UNDECODED`, since they do no harm in a comment or in a
    column that is not read. The caller refuses them wherever they matter.
    """
    try:
        with path.open("rb") as file:
            encoding = marked_encoding(file.peek(4)) or "utf-8"
            with io.TextIOWrapper(file, encoding=encoding, errors="replace") as text:
                yield text
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from error
