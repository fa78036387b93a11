"""A log's bytes as they arrive, from a file, a pipe or standard input."""

import codecs
import io
import os
import select
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import cast

from ..errors import InputError
from .text import marked_encoding


class Source:
    """Text as UTF-8 with "\\n" line ends. Bytes that are not valid UTF-8 pass as they are."""

    def __init__(self, file: io.BufferedIOBase, encoding: str | None) -> None:
        self.file = file
        self.size: int | None = None
        """The length in bytes, unless this is a pipe."""
        with suppress(OSError):
            status = os.fstat(file.fileno())
            self.size = status.st_size if stat.S_ISREG(status.st_mode) else None
        self.start = self._unread = file.read(4)
        self._taken = 0
        self._after_return = False
        encoding = marked_encoding(self.start) or encoding
        self._decoder = codecs.getincrementaldecoder(encoding)("replace") if encoding else None
        if self.start.startswith(codecs.BOM_UTF8):
            self._decoder, self._unread, self._taken = None, self.start[3:], 3

    @property
    def fraction(self) -> float | None:
        """The share of the file read so far."""
        return min(self._taken / self.size, 1.0) if self.size else None

    def next_byte(self) -> bytes:
        """Return the byte after `start`, before anything is read."""
        byte = self.file.read(1)
        self._unread += byte
        return byte

    def read(self, size: int) -> bytes:
        """Return about `size` bytes, or what a pipe holds now. Nothing means the end."""
        while True:
            raw, self._unread = self._unread or self._arrived(size), b""
            self._taken += len(raw)
            data = raw
            if self._decoder:
                data = self._decoder.decode(raw, final=not raw).encode(errors="replace")
            if data:
                # A line is whole at its "\r". The "\n" that may follow is not waited for.
                paired = self._after_return and data.startswith(b"\n")
                self._after_return = data.endswith(b"\r")
                data = data[paired:]
            if b"\r" in data:
                data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            if data or not raw:
                return data

    def _arrived(self, size: int) -> bytes:
        data = self.file.read1(size)
        # A pipe gives little at a time, and small batches are slow. Windows cannot ask for more.
        with suppress(OSError):
            while 0 < len(data) < size and select.select([self.file], [], [], 0)[0]:
                if not (more := self.file.read1(size - len(data))):
                    break
                data += more
        return data


@contextmanager
def open_source(path: Path, encoding: str | None = None) -> Iterator[Source]:
    """Open a log. The path "-" is standard input, which is left open."""
    try:
        with nullcontext(sys.stdin.buffer) if str(path) == "-" else path.open("rb") as file:
            yield Source(cast(io.BufferedIOBase, file), encoding)
    except UnicodeError as error:
        raise InputError(f"{path}: cannot be read as {encoding}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from error
