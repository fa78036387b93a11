"""Wald's sequential probability ratio test between two models."""

from typing import TYPE_CHECKING, Any

from numpy.typing import DTypeLike

from .. import _core
from .._base.settings import wald_levels
from ..model import Model
from ..results import Floats, SPRTResult
from ._base import Detector
from ._design import Form

if TYPE_CHECKING:
    from .._core import AlarmFields


class SPRT(Detector[SPRTResult]):
    """Decides which of two models has been in force since row 0.

    The statistic is the log-likelihood ratio of the fault. It holds its value after the decision.

    Args:
        nominal: The healthy plant.
        fault: The faulty plant. Each filter starts from its own model's `x0` and `P0`.
        alpha: The chance of choosing the fault when the plant is healthy.
        beta: The chance of choosing the nominal model when the plant is faulty.
        form: The filters' form; see `KalmanFilter`.
        dtype: float64 or float32.
    """

    def __init__(
        self,
        nominal: Model,
        fault: Model,
        alpha: float = 1e-5,
        beta: float = 1e-5,
        *,
        form: Form = "scalar",
        dtype: DTypeLike = "float64",
    ):
        lower, upper = wald_levels(alpha, beta)
        self._threshold = upper
        models = {"nominal": nominal, "fault": fault}
        arguments = {**models, "alpha": alpha, "beta": beta, "form": form, "dtype": dtype}
        self._set_up(models, arguments, lambda design: _core.sprt(design, lower, upper))

    @property
    def threshold(self) -> float:
        """The level at which the fault is chosen: ln((1 - beta) / alpha)."""
        return self._threshold

    @property
    def decision(self) -> str | None:
        """`"nominal"` or `"fault"`, or `None` while the test goes on."""
        chosen = self._engine.status[0]
        return None if chosen is None else self._names[chosen]

    @property
    def index(self) -> int | None:
        """The row that decided the test."""
        return self._engine.status[1]

    def _result(
        self, statistic: Floats, alarms: "list[AlarmFields]", outputs: dict[str, Any]
    ) -> SPRTResult:
        outputs |= {"decision": self.decision, "index": self.index}
        return SPRTResult(statistic=statistic, alarms=self._alarms(alarms), **outputs)
