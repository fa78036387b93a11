"""Checkpoints: a detector's state and alarms, tied to its monitor and to the rows so far.

The file is a line `kfbank checkpoint VERSION`, a line with the SHA-256 of all that follows, a line
of JSON, and the core's state.
"""

import dataclasses
import hashlib
import json
import re
import time
from pathlib import Path
from typing import Any

import numpy as np

from .._logs.log import Batch
from ..detectors import Detector
from ..detectors._protocol import engine_of
from ..errors import InputError
from ..results import Alarm
from ._atomic import write_atomically

FORMAT = 1
_SECONDS_BETWEEN_SAVES = 1.0
# Saving may take a tenth of the time, however large the state or slow the disk.
_WORK_PER_SAVE = 10


class Checkpoint:
    """Follows a run from row 0, to pick up where the file left off and to keep it current.

    A rerun reads the saved rows again, though the detector skips them. That proves the log to be
    the same, and gives the time of an onset that lies before the checkpoint.
    """

    def __init__(self, path: Path, design: dict[str, Any]) -> None:
        """Read the file, if there is one. `design` is the monitor file, as parsed."""
        self._path = path
        self._monitor = _digest(json.dumps(_canonical(design)).encode())
        self._log = hashlib.sha256()
        self._first_row = ""
        self._rows = self._saved_rows = 0
        self._alarms: list[dict[str, Any]] = []
        self._due = 0.0
        self._saved: dict[str, Any] = {}
        self._state = b""
        if path.exists():
            self._read()

    @property
    def behind(self) -> int:
        """How many of the saved rows are still to be read again."""
        return max(self._saved_rows - self._rows, 0)

    def replay(self, batch: Batch, detector: Detector[Any]) -> list[Alarm]:
        """Take saved rows. After the last, restore the detector and return the saved alarms."""
        self._hash(batch)
        # The first row alone tells a live stream at once that it has not begun from the start.
        if self._first_row != self._saved["first_row"]:
            raise self._other_log("the first row differs")
        if self.behind:
            return []
        if self._log.hexdigest() != self._saved["log"]:
            raise self._other_log(f"the first {self._rows} rows differ")
        try:
            engine_of(detector).load(self._state)
            self._alarms = self._saved["alarms"]
            return [_alarm(fields) for fields in self._alarms]
        except (InputError, TypeError, KeyError) as error:
            raise self._refusal(f"its state cannot be restored ({error})") from None

    def record(self, batch: Batch, alarms: list[Alarm], detector: Detector[Any]) -> None:
        """Take rows that the detector has just run, and save if it is time to."""
        self._hash(batch)
        self._alarms += map(dataclasses.asdict, alarms)
        if time.monotonic() >= self._due:
            self._save(detector)

    def finish(self, detector: Detector[Any]) -> None:
        """Save at the end of the log."""
        if self.behind:
            raise self._other_log(f"it has {self._saved_rows} rows, and this log {self._rows}")
        if self._rows > self._saved_rows:
            self._save(detector)

    def _hash(self, batch: Batch) -> None:
        """Hash row by row, so that it does not matter where batches end."""
        table = np.column_stack([part for part in (batch.y, batch.u, batch.dt) if part is not None])
        # NaN has many bit patterns, and a log holds no infinity.
        table = np.ascontiguousarray(np.where(np.isnan(table), np.inf, table), "<f8")
        self._first_row = self._first_row or _digest(table[0].tobytes())
        self._log.update(table.data)
        self._rows += len(table)

    def _save(self, detector: Detector[Any]) -> None:
        began = time.monotonic()
        fields = {
            "monitor": self._monitor,
            "rows": self._rows,
            "first_row": self._first_row,
            "log": self._log.hexdigest(),
            "alarms": self._alarms,
        }
        body = json.dumps(fields).encode() + b"\n" + engine_of(detector).save()
        head = f"kfbank checkpoint {FORMAT}\n{_digest(body)}\n"
        write_atomically(self._path, head.encode() + body)
        self._saved_rows, now = self._rows, time.monotonic()
        self._due = now + max(_SECONDS_BETWEEN_SAVES, _WORK_PER_SAVE * (now - began))

    def _read(self) -> None:
        with self._path.open("rb") as file:
            head = re.fullmatch(rb"kfbank checkpoint (\d+)\n", file.readline(40))
            if not head:
                raise self._refusal("this is not a checkpoint, or it is damaged")
            if int(head[1]) != FORMAT:
                raise self._refusal(
                    f"its format is {int(head[1])}, but this version of kfbank reads {FORMAT}"
                )
            checksum, body = file.readline(65), file.read()
        if checksum != f"{_digest(body)}\n".encode():
            raise self._refusal("the checkpoint is damaged: its checksum does not match")
        text, _, self._state = body.partition(b"\n")
        try:
            fields = json.loads(text)
            self._saved = {key: fields[key] for key in ("monitor", "first_row", "log", "alarms")}
            self._saved_rows = int(fields["rows"])
        except (ValueError, TypeError, KeyError):
            raise self._refusal("the checkpoint is damaged: a field is missing") from None
        if self._saved["monitor"] != self._monitor:
            raise self._refusal("this checkpoint is of another monitor")

    def _other_log(self, cause: str) -> InputError:
        return self._refusal(
            f"this checkpoint is of another log: {cause}. A rerun needs the log from its start"
        )

    def _refusal(self, cause: str) -> InputError:
        return InputError(f"{self._path}: {cause}. To start afresh, remove it or name another file")


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _canonical(value: object, ordered: bool = False) -> object:
    """Drop what does not change a monitor: 1.0 for 1, and the order of all keys but faults."""
    if isinstance(value, dict):
        keys = value if ordered else sorted(value)
        return {key: _canonical(value[key], key == "faults") for key in keys}
    if isinstance(value, list):
        return [_canonical(entry) for entry in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _alarm(fields: dict[str, Any]) -> Alarm:
    alarm = Alarm(**fields)
    return dataclasses.replace(alarm, candidates=tuple(alarm.candidates or ()) or None)
