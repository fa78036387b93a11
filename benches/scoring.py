"""What the scores on public data share: the path that a user takes, and the counts of its rows."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import kfbank_rs as kf
import numpy as np
from numpy.typing import NDArray

INTERVAL = 1e4
KINDS = kf.ChannelBank, kf.InnovationTest
HEADER = ("Healthy rows flagged", "False alarms", "Promised")


class Scored(NamedTuple):
    """One monitor on one log, row by row."""

    flag: NDArray[np.bool_]
    alarm: NDArray[np.bool_]
    faulty: NDArray[np.bool_]


def monitors(healthy: Any, kinds: Sequence[Any] = KINDS) -> Iterator[tuple[str, Any]]:
    """Yield each kind of monitor by name, with every default, calibrated on `healthy`."""
    with warnings.catch_warnings():
        # Every set is too short for the interval, or has wild values.
        warnings.simplefilter("ignore", UserWarning)
        model = kf.fit(healthy)
        made = [kf.calibrate(kind(model), INTERVAL, healthy) for kind in kinds]
    return ((f"`{type(monitor).__name__}`", monitor) for monitor in made)


def score(monitor: Any, y: Any, faulty: NDArray[np.bool_], start: int = 0) -> Scored:
    """Run a whole log, and keep its rows from `start` on."""
    monitor.reset()
    frame = monitor.run(y, keep=["flag"]).to_frame()[start:]
    return Scored(frame["flag"].to_numpy(), frame["alarm"].to_numpy(), faulty[start:])


def pooled(logs: Sequence[Scored]) -> Scored:
    return Scored(*map(np.concatenate, zip(*logs, strict=True)))


def healthy_cells(logs: Sequence[Scored]) -> list[str]:
    """Return the cells under `HEADER`. Alarms count only before a log's fault."""
    before = [log.alarm[: log.faulty.argmax()] if log.faulty.any() else log.alarm for log in logs]
    rows, every = np.concatenate(before), pooled(logs)
    share = every.flag[~every.faulty].mean()
    return [f"{share:.1%}", str(rows.sum()), f"{len(rows) / INTERVAL:.1f}"]
