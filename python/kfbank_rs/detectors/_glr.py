"""The generalised likelihood ratio test: steps and ramps of unknown size."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from numpy.typing import DTypeLike

from .. import _core
from ..model._matrices import check_compatible
from .._base.settings import by_name, number, precision, window_length
from ..errors import InputError
from ..model import Model
from ..results import Floats, GLRResult
from ._base import Detector
from ._design import Form, PerRow
from ._signature import Signature, resolve

if TYPE_CHECKING:
    from .._core import AlarmFields


class GLR(Detector[GLRResult]):
    """Finds steps and ramps of unknown size along known directions, and says how big they are.

    The statistic is the largest log-likelihood ratio over faults, onsets and sizes. After an alarm
    the fault is taken out of the filter's results and the test goes on, so a later alarm's
    magnitude is a further change.

    Args:
        model: The healthy plant.
        faults: The faults by name. By default, `Signature.biases(model)`.
        threshold: The log-likelihood ratio that raises an alarm.
        window: The latest rows that can be an onset.
        margin: Faults within this of the best ratio are an alarm's candidates.
        form: The filter's form; see `KalmanFilter`.
        dtype: float64 or float32.
    """

    _OUTPUTS = ("x", "fault")

    def __init__(
        self,
        model: Model,
        faults: Mapping[str, Signature] | None = None,
        *,
        threshold: float = 14.0,
        window: int = 40,
        margin: float = 7.0,
        form: Form = "scalar",
        dtype: DTypeLike = "float64",
    ):
        check_compatible({"nominal": model}, same_states=True)
        faults = Signature.biases(model) if faults is None else by_name("faults", faults)
        numbers = len(faults) * (model.n_states + model.n_outputs + 3)
        settings = {
            "threshold": number("threshold", threshold, 0, math.inf, "(]"),
            "window": window_length("window", window, numbers),
            "margin": number("margin", margin, 0),
        }
        if precision(dtype).type(min(threshold, 1)) == 0:
            # A row with no evidence would then alarm, with a size of 0 / 0.
            raise InputError(f"threshold must be positive, but {threshold:g} is 0 in float32")
        signatures = [resolve(name, fault, model) for name, fault in faults.items()]
        self._set_up(
            {"nominal": model},
            {"model": model, "faults": faults, **settings, "form": form, "dtype": dtype},
            lambda design: _core.glr(design, {**settings, "signatures": signatures}),
        )
        self._names = tuple(faults)

    @property
    def threshold(self) -> float:
        """The level of the statistic that raises an alarm."""
        return float(self._arguments["threshold"])

    @property
    def window(self) -> int:
        """The latest rows that can be an onset."""
        return int(self._arguments["window"])

    @property
    def margin(self) -> float:
        """Faults within this of the best ratio are an alarm's candidates."""
        return float(self._arguments["margin"])

    @property
    def x(self) -> Floats:
        """The state estimate after the latest row, corrected for the faults reported so far."""
        return self._engine.latest("x")

    @property
    def fault(self) -> Floats:
        """The present value of each fault, from the alarms so far and the rows since."""
        return self._engine.latest("fault")

    def _changes(self, rows: int, per_row: Mapping[str, PerRow]) -> list[tuple[int, str, Any]]:
        changes = super()._changes(rows, per_row)
        varying = sorted({matrix for _, matrix, _ in changes} & {"B", "D"})
        for name, fault in self._arguments["faults"].items():
            if varying and fault.input is not None:
                raise InputError(
                    f"fault {name!r} is a bias on an input, so {varying[0]} cannot change by row "
                    "or with dt; give its state and output directions instead"
                )
        return changes

    def _result(
        self, statistic: Floats, alarms: "list[AlarmFields]", outputs: dict[str, Any]
    ) -> GLRResult:
        return GLRResult(statistic=statistic, alarms=self._alarms(alarms), **outputs)
