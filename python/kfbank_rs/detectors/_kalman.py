"""The plain Kalman filter."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from numpy.typing import DTypeLike

from .. import _core
from .._base.settings import precision
from ..errors import InputError
from ..model import Model, NonlinearModel
from ..model._nonlinear import compiled_of, noises_of
from ..results import Floats, Result
from ..results._plots import Panel
from ._base import Latest, Recursion
from ._design import Design, Form, PerRow
from ._protocol import Spec


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FilterResult(Result):
    """The rows of a Kalman filter."""

    loglik: Floats
    """Each row's log-likelihood, given the rows before it. It is 0 where nothing was measured."""
    x: Floats | None
    """The state estimate after each row: rows by states."""
    P: Floats | None
    """Its covariance: rows by states by states."""
    innovation: Floats | None
    """Each row less its prediction: rows by channels, with NaN where `y` is missing."""

    def _panels(self) -> list[Panel]:
        return [
            self._estimates("state", "x", "P"),
            Panel("innovation", self._columns("innovation")),
            Panel("log-likelihood", {"log-likelihood": self.loglik}),
        ]


class KalmanFilter(Recursion[FilterResult]):
    """A Kalman filter with missing channels, inputs, correlated noise and per-row matrices.

    Args:
        model: The plant. A `NonlinearModel` makes this an extended or an unscented filter.
        form: How the covariance is held. `"scalar"` is the fastest and `"vector"` the textbook's;
            `"potter"`, `"bierman"` and `"carlson"` hold a factor, and survive ill-conditioning.
        dtype: The precision of all arithmetic and outputs: float64 or float32.
    """

    x = Latest[Floats]("The state estimate after the latest row.")
    P = Latest[Floats]("The covariance of `x`.")
    innovation = Latest[Floats](
        "The latest row less its prediction, with NaN for each missing channel."
    )

    _spec: "KalmanSpec"

    def __init__(
        self, model: Model | NonlinearModel, *, form: Form = "scalar", dtype: DTypeLike = "float64"
    ):
        spec = NonlinearKalmanSpec if isinstance(model, NonlinearModel) else KalmanSpec
        super().__init__(spec(model=model, form=form, dtype=precision(dtype).name))

    # With a union for its type, `model.A` would no longer pass users' type checks.
    @property
    def model(self) -> Any:
        """The plant: a `Model` or a `NonlinearModel`."""
        return self._spec.model

    def step(self, y: object, u: object = None, **matrices: PerRow) -> None:
        """Take one row. The arguments are those of `run`, without the row axis."""
        if matrices or self._engine.step(y, u) is False:
            self._step(y, u, matrices)

    @property
    def loglik(self) -> float:
        """The latest row's log-likelihood, given the rows before it."""
        return self._engine.statistic

    def _changes(self, rows: int, per_row: Mapping[str, PerRow]) -> list[tuple[int, str, Any]]:
        if isinstance(self.model, NonlinearModel):
            raise InputError(
                f"a NonlinearModel takes no {next(iter(per_row))} per row; make what changes an "
                "input, which f, h, Q and R can all read"
            )
        return super()._changes(rows, per_row)

    def _summary(self, statistic: Floats, alarms: object) -> dict[str, Any]:
        return {"loglik": statistic}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class KalmanSpec(Spec):
    model: Model | NonlinearModel

    RESULT = FilterResult
    OUTPUTS = ("x", "P", "innovation")
    IN_LANES = True

    @property
    def models(self) -> dict[str, Model]:
        return {"nominal": noises_of(self.model)}

    def build(self, design: Design) -> _core.Engine:
        return _core.kalman_filter(design)


class NonlinearKalmanSpec(KalmanSpec):
    """Its `models` hold only what a nonlinear model shares with a linear one."""

    model: NonlinearModel

    IN_LANES = False

    def design(self) -> Design:
        return replace(super().design(), states=self.model.states or ())

    def build(self, design: Design) -> _core.Engine:
        return _core.nonlinear_filter(design, compiled_of(self.model))
