"""A fleet of Kalman filters, with a stream in each vector lane."""

from collections.abc import Iterable
from dataclasses import dataclass
from threading import Event
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._base.arrays import contiguous, real_array
from ..detectors._copies import Copies
from ..errors import InputError
from ..model import Model
from ..results import Floats, Result
from ..results._result import from_row_zero, outputs_of
from ._streams import run_streams

_WIDEST_VECTOR = 16
_FEWEST_STREAMS = 8
# A slice shares its covariance work, so it should hold at least this many streams.
_FULL_SLICE = 64
# The multiplications in one call to the core, which Ctrl-C cannot cut short.
_MOST_WORK = 1 << 28


@dataclass(frozen=True)
class Block:
    """The outputs of one slice, streams first."""

    outputs: dict[str, Floats]
    singles: dict[int, Result | InputError]
    """The streams that the lanes could not do, whose part of `outputs` means nothing."""


def lane_slices(model: Model, y: object, u: object, threads: int) -> list[slice]:
    """Return a slice of streams for each call to the core: none if lanes do not suit the data."""
    if not isinstance(y, np.ndarray) or len(y) < _FEWEST_STREAMS or not y.size:
        return []
    if not all(
        isinstance(a, np.ndarray) and a.dtype.kind in "fiub" for a in (y, u) if a is not None
    ):
        return []
    most = _MOST_WORK // (y.shape[1] * (model.n_states + model.n_outputs + model.n_inputs) ** 2)
    if most < _FULL_SLICE:
        return []
    slices = threads * -(-len(y) // (threads * most))
    size = _WIDEST_VECTOR * -(-len(y) // (slices * _WIDEST_VECTOR))
    return [slice(start, start + size) for start in range(0, len(y), size)]


def run_lanes(
    copies: Copies[Any],
    keep: Iterable[str] | None,
    blank: Result,
    streams: tuple[NDArray[Any], NDArray[Any] | None],
    stop: Event | None,
) -> Block:
    """Filter a slice of streams. `blank`, a result of no rows, shows which outputs are wanted."""
    y = contiguous(real_array("y", streams[0]))
    u = np.empty((*y.shape[:2], 0)) if streams[1] is None else real_array("u", streams[1])
    outputs = {
        name: np.empty((*y.shape[:2], *value.shape[1:]), value.dtype)
        for name, value in outputs_of(blank).items()
        if value is not None and name != "P"
    }
    left = _core.filter_fleet(
        copies.design,
        y,
        contiguous(u),
        outputs["loglik"],
        outputs.get("x"),
        outputs.get("innovation"),
    )
    singles = run_streams(copies, keep, ((y[i], u[i]) for i in left), stop)
    return Block(outputs, dict(zip(left, singles, strict=True)))


class LaneResults:
    """Each stream's result, made from views when it is asked for."""

    def __init__(
        self,
        blocks: list[Block],
        copies: Copies[Any],
        blank: Result,
        y: NDArray[Any],
        u: NDArray[Any] | None,
    ) -> None:
        self._blocks, self._blank, self._y = blocks, blank, y
        self._size = len(blocks[0].outputs["loglik"])
        self.singles = {
            number * self._size + place: outcome
            for number, block in enumerate(blocks)
            for place, outcome in sorted(block.singles.items())
        }
        self._shared: dict[str, Any] = {}
        first = next((i for i in range(len(y)) if i not in self.singles), None)
        if first is not None and outputs_of(blank)["P"] is not None:
            # With no gaps, P does not depend on the data.
            with copies.fresh() as single:
                P = single.run(y[first], None if u is None else u[first], keep="P").P
            P.flags.writeable = False
            self._shared["P"] = P

    def __getitem__(self, stream: int) -> Result | InputError:
        if stream in self.singles:
            return self.singles[stream]
        number, place = divmod(stream, self._size)
        views = {name: array[place] for name, array in self._blocks[number].outputs.items()}
        return from_row_zero(self._blank, real_array("y", self._y[stream]), views | self._shared)
