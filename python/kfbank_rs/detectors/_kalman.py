"""The plain Kalman filter."""

from typing import TYPE_CHECKING, Any

from numpy.typing import DTypeLike

from .. import _core
from ..model import Model
from ..results import FilterResult, Floats
from ._base import Recursion
from ._design import Form, PerRow

if TYPE_CHECKING:
    from .._core import AlarmFields


class KalmanFilter(Recursion[FilterResult]):
    """A Kalman filter with missing channels, inputs, correlated noise and per-row matrices.

    Args:
        model: The plant.
        form: How the covariance is held. `"scalar"` is the fastest and `"vector"` the textbook's;
            `"potter"`, `"bierman"` and `"carlson"` hold a factor, and survive ill-conditioning.
        dtype: The precision of all arithmetic and outputs: float64 or float32.
    """

    _OUTPUTS = ("x", "P", "innovation")

    def __init__(self, model: Model, *, form: Form = "scalar", dtype: DTypeLike = "float64"):
        arguments = {"model": model, "form": form, "dtype": dtype}
        self._set_up({"nominal": model}, arguments, _core.kalman_filter)

    def step(self, y: object, u: object = None, **matrices: PerRow) -> None:
        """Take one row. The arguments are those of `run`, without the row axis."""
        if matrices or self._engine.step(y, u) is False:
            self._step(y, u, matrices)

    @property
    def x(self) -> Floats:
        """The state estimate after the latest row."""
        return self._engine.latest("x")

    @property
    def P(self) -> Floats:
        """The covariance of `x`."""
        return self._engine.latest("P")

    @property
    def innovation(self) -> Floats:
        """The latest row less its prediction, with NaN for each missing channel."""
        return self._engine.latest("innovation")

    @property
    def loglik(self) -> float:
        """The latest row's log-likelihood, given the rows before it."""
        return self._engine.statistic

    def _result(
        self, statistic: Floats, alarms: "list[AlarmFields]", outputs: dict[str, Any]
    ) -> FilterResult:
        return FilterResult(loglik=statistic, **outputs)
