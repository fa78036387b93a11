"""The detection filter: faults of known direction and any time course."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .. import _core
from ..model._matrices import check_compatible
from .._base.settings import by_name, flag, number, whole, window_length
from ..errors import InputError, NumericalError
from ..model import Model
from ..results import Alarm, DetectionResult, Floats
from ._base import Detector
from ._design import Design, PerRow
from ._detection_design import fixed_gain
from ._signature import as_vector

if TYPE_CHECKING:
    from .._core import AlarmFields


class DetectionFilter(Detector[DetectionResult]):
    """Estimates faults that enter the state along known directions, whatever their time course.

    Each fault has its own alarm, on the sum of its latest estimates. The statistic is the largest
    of those sums, in standard deviations.

    Args:
        model: The healthy plant.
        directions: By name, what a fault of size 1 adds to the step into a row.
        poles: The poles of the state's error. By default, the gain is that of least variance.
        weighted: Whether the estimates weight the channels by the innovation's covariance, which
            makes them less noisy than the paper's.
        window: The estimates in each sum.
        threshold: The standard deviations of a sum that raise an alarm.
        quiet: The rows in a row under half the threshold after which a fault can alarm again. By
            default, the window.
        dtype: float64 or float32.

    Raises:
        InputError: A fault never shows, cannot be told from the others, or cannot be followed by
            a stable filter.
    """

    _OUTPUTS = ("fault", "fault_std", "score", "x")

    def __init__(
        self,
        model: Model,
        directions: Mapping[str, ArrayLike],
        *,
        poles: ArrayLike | None = None,
        weighted: bool = False,
        window: int = 40,
        threshold: float = 5.0,
        quiet: int | None = None,
        dtype: DTypeLike = "float64",
    ):
        check_compatible({"nominal": model}, same_states=True)
        vectors = {
            name: as_vector(f"the direction of {name!r}", direction, model.n_states).tolist()
            for name, direction in by_name("directions", directions).items()
        }
        if len(vectors) > (most := min(model.n_outputs, model.n_states)):
            raise InputError(
                f"fault {list(vectors)[most]!r} cannot be told apart from those before it: "
                f"{model.n_outputs} channels and {model.n_states} states separate at most {most}"
            )
        window = window_length("window", window, len(vectors) * (model.n_states + 3))
        settings = {
            "weighted": flag("weighted", weighted),
            "window": window,
            "threshold": number("threshold", threshold, 0, math.inf, "(]"),
            "quiet": window if quiet is None else whole("quiet", quiet, 1),
        }

        def build(design: Design) -> _core.Engine:
            core = settings | {"names": list(vectors), "directions": list(vectors.values())}
            engine = _core.detection_filter(design, core | {"gain": []})
            try:
                with np.errstate(over="raise"):
                    entries = [
                        np.linalg.matrix_power(model.A, (index or 1) - 1) @ vector
                        for index, vector in zip(engine.status, vectors.values(), strict=True)
                    ]
                    gain = fixed_gain(model, list(vectors), np.column_stack(entries), poles)
            except FloatingPointError:
                raise NumericalError(
                    "the filter's design overflows; use units that bring the model's numbers "
                    "closer together"
                ) from None
            self._gain = [] if gain is None else gain.ravel().tolist()
            return (
                _core.detection_filter(design, core | {"gain": self._gain})
                if self._gain
                else engine
            )

        arguments = {"model": model, "directions": vectors, "poles": None, **settings}
        self._set_up({"nominal": model}, arguments | {"dtype": dtype}, build)
        self._arguments["poles"] = None if poles is None else np.array(poles)
        self._names = tuple(vectors)

    @property
    def threshold(self) -> float:
        """The level of the statistic that raises an alarm."""
        return float(self._arguments["threshold"])

    @property
    def window(self) -> int:
        """The estimates in each sum."""
        return int(self._arguments["window"])

    @property
    def indices(self) -> dict[str, int]:
        """Each fault's detectability index: the rows from its entry to the first that shows it."""
        return {name: i or 1 for name, i in zip(self._names, self._engine.status, strict=True)}

    @property
    def lag(self) -> int:
        """The rows by which `x` is behind: the largest index, less one."""
        return max(self.indices.values()) - 1

    @property
    def fault(self) -> Floats:
        """The latest estimate of each fault, or NaN where a gap has hidden it."""
        return self._engine.latest("fault")

    @property
    def fault_std(self) -> Floats:
        """The standard deviations of those estimates, infinite for the hidden ones."""
        return self._engine.latest("fault_std")

    @property
    def score(self) -> Floats:
        """The sum of each fault's latest estimates, in standard deviations of that sum."""
        return self._engine.latest("score")

    @property
    def x(self) -> Floats:
        """The estimate of the state as it was `lag` rows ago, which the faults do not bias."""
        return self._engine.latest("x")

    def _changes(self, rows: int, per_row: Mapping[str, PerRow]) -> list[tuple[int, str, Any]]:
        changes = super()._changes(rows, per_row)
        for _, matrix, _ in changes:
            if matrix in "AC" and self.lag:
                raise InputError(
                    f"{matrix} cannot change by row where a detectability index is above 1: "
                    "it decides when and where a fault shows"
                )
            if matrix == "C" and self._arguments["poles"] is not None:
                raise InputError("C cannot change by row with given poles: their gain is for one C")
        return changes

    def _alarms(self, alarms: "list[AlarmFields]") -> list[Alarm]:
        # No fault leaks into another's estimate, so each alarm is isolated.
        return [
            replace(alarm, candidates=(str(alarm.fault),), isolated=True)
            for alarm in super()._alarms(alarms)
        ]

    def _result(
        self, statistic: Floats, alarms: "list[AlarmFields]", outputs: dict[str, Any]
    ) -> DetectionResult:
        return DetectionResult(statistic=statistic, alarms=self._alarms(alarms), **outputs)
