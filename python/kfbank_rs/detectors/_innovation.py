"""Tests of a filter's innovations, which need no catalogue of faults."""

import math
from typing import TYPE_CHECKING, Any, Literal

from numpy.typing import DTypeLike

from .. import _core
from ..model._matrices import check_compatible
from .._base.settings import choice, number, whole
from ..model import Model
from ..results import DetectorResult, Floats
from ._base import Detector
from ._design import Form
from ._innovation_levels import level

if TYPE_CHECKING:
    from .._core import AlarmFields


class InnovationTest(Detector[DetectorResult]):
    """Alarms when the data stops fitting the model, and says which channels are to blame.

    Each statistic has the scale of a chi-square with one degree of freedom for each channel.

    Args:
        model: The healthy plant.
        test: `"row"` tests each row alone. `"size"` tests whether innovations are too large on
            average, `"mean"` whether their mean has left zero, and `"both"` takes the larger.
        false_alarm_rate: The share of healthy rows that reach the threshold.
        threshold: The level that raises an alarm, in place of the one from that rate.
        smoothing: The weight of the latest row in the averages.
        quiet: The quiet rows in a row after which it can alarm again.
        form: The filter's form; see `KalmanFilter`.
        dtype: float64 or float32.
    """

    def __init__(
        self,
        model: Model,
        test: Literal["both", "size", "mean", "row"] = "both",
        *,
        false_alarm_rate: float = 1e-5,
        threshold: float | None = None,
        smoothing: float = 0.1,
        quiet: int = 50,
        form: Form = "scalar",
        dtype: DTypeLike = "float64",
    ):
        check_compatible({"nominal": model}, same_states=True)
        choice("test", test, ("both", "size", "mean", "row"))
        rate = number("false_alarm_rate", false_alarm_rate, 0, 0.5, "(]")
        smoothing = number("smoothing", smoothing, 1e-4, 1, "[]")
        if threshold is None:
            threshold = level(test, model.n_outputs, smoothing, rate)
        settings = {
            "test": test,
            "threshold": number("threshold", threshold, 0, math.inf, "(]"),
            "smoothing": smoothing,
            "quiet": whole("quiet", quiet, 1),
        }
        self._set_up(
            {"nominal": model},
            {"model": model, **settings, "form": form, "dtype": dtype},
            lambda design: _core.innovation_test(design, settings),
        )

    @property
    def threshold(self) -> float:
        """The level of the statistic that raises an alarm."""
        return float(self._arguments["threshold"])

    def _result(
        self, statistic: Floats, alarms: "list[AlarmFields]", outputs: dict[str, Any]
    ) -> DetectorResult:
        return DetectorResult(statistic=statistic, alarms=self._alarms(alarms), **outputs)
