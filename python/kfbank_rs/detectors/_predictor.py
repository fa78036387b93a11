"""The n-step predictor test: slow faults that a filter absorbs."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from .. import _core
from .._base.covariance import checked_covariance
from ..model._matrices import check_compatible, core_matrices, initial_state
from .._base.settings import choice, number, whole, window_length
from ..errors import InputError, NumericalError
from ..model import Model
from ..results import Floats, PredictorResult
from ._base import Detector
from ._design import Form

if TYPE_CHECKING:
    from .._core import AlarmFields

Horizon: TypeAlias = int | Sequence[int]
Rule: TypeAlias = Literal["chi2", "kl"]


class PredictorTest(Detector[PredictorResult]):
    """Compares a filter's estimate with an open-loop prediction from some rows before.

    A filter follows a drifting fault, and so hides it from its own innovations. The prediction does
    not follow it.

    Args:
        model: The healthy plant.
        horizon: The rows that the prediction runs for, or a pair (shortest, longest).
        rule: `"chi2"` tests the difference against its exact covariance, at up to four horizons of
            a range. `"kl"` is the paper's rule, whose statistic is -δ, and whose horizon adapts.
        false_alarm_rate: For `"chi2"`, the share of healthy rows to flag.
        fault_probability: For `"kl"`, the prior chance of a fault in each row.
        threshold: The level that flags a row, in place of the rule's own.
        quiet: The unflagged rows in a row after which it can alarm again. By default, 50 or the
            longest horizon.
        form: The filter's form; see `KalmanFilter`.
        dtype: float64 or float32.
    """

    _OUTPUTS = ("flag", "horizon", "x", "prediction", "prediction_covariance")
    _ON_REQUEST = ("prediction", "prediction_covariance")

    def __init__(
        self,
        model: Model,
        horizon: Horizon = 20,
        rule: Rule = "chi2",
        *,
        false_alarm_rate: float = 1e-5,
        fault_probability: float = 0.01,
        threshold: float | None = None,
        quiet: int | None = None,
        form: Form = "scalar",
        dtype: DTypeLike = "float64",
    ):
        models = {"nominal": model}
        check_compatible(models, same_states=True)
        test = predictor_settings(models, 1, horizon, rule, false_alarm_rate, fault_probability)
        if threshold is not None:
            least = 0 if rule == "chi2" else -math.inf
            test["threshold"] = number("threshold", threshold, least, math.inf, "(]")
        rows = max(50, test["horizon"][1]) if quiet is None else whole("quiet", quiet, 1)
        self._set_up(
            models,
            {"model": model, **test, "quiet": rows, "form": form, "dtype": dtype},
            lambda design: _core.predictor_test(design, test, rows),
        )

    @property
    def threshold(self) -> float:
        """The level of the statistic that flags a row."""
        return float(self._engine.latest("threshold"))

    @property
    def flag(self) -> bool:
        """Whether the latest row reached the threshold."""
        return bool(self._engine.latest("flag"))

    @property
    def horizon(self) -> int:
        """The horizon that decided the latest row."""
        return int(self._engine.latest("horizon"))

    @property
    def x(self) -> Floats:
        """The state estimate after the latest row."""
        return self._engine.latest("x")

    @property
    def prediction(self) -> Floats:
        """The prediction of that state from `horizon` rows before."""
        return self._engine.latest("prediction")

    @property
    def prediction_covariance(self) -> Floats:
        """The covariance of that prediction's error."""
        return self._engine.latest("prediction_covariance")

    def _result(
        self, statistic: Floats, alarms: "list[AlarmFields]", outputs: dict[str, Any]
    ) -> PredictorResult:
        return PredictorResult(statistic=statistic, alarms=self._alarms(alarms), **outputs)


def predictor_settings(
    models: Mapping[str, Model],
    copies: int,
    horizon: Horizon,
    rule: Rule,
    false_alarm_rate: float,
    fault_probability: float,
) -> dict[str, Any]:
    """Check the settings of a test that runs in `copies` filters of these models."""
    is_pair = isinstance(horizon, list | tuple | np.ndarray) and np.shape(horizon) == (2,)
    bounds: Any = horizon if is_pair else (horizon, horizon)
    states = max((model.n_states for model in models.values()), default=0)
    numbers = copies * (4 * states**2 + 2 * states + 32)
    shortest, longest = (window_length("horizon", bound, 2 * numbers) for bound in bounds)
    if shortest > longest:
        raise InputError(f"horizon must be (shortest, longest), but is ({shortest}, {longest})")
    if choice("rule", rule, ("chi2", "kl")) == "kl":
        for name, model in models.items():
            _require_density(name, model)
    return {
        "horizon": (shortest, longest),
        "rule": rule,
        "false_alarm_rate": number("false_alarm_rate", false_alarm_rate, 0, 1, "()"),
        "fault_probability": number("fault_probability", fault_probability, 0, 1, "()"),
        "threshold": None,
    }


def _require_density(name: str, model: Model) -> None:
    """Refuse a model whose estimate is singular at row 0, or after the step from it."""
    P0 = initial_state(model)[1]
    with np.errstate(all="ignore"):
        later = model.A @ P0 @ model.A.T + core_matrices(model)["Q"]
        later = (later + later.T) / 2
    if not np.isfinite(later).all():
        raise NumericalError(f"the covariance of model {name!r} overflows in its first step")
    for what, covariance in (("P0", P0), ("A P0 A' + G Q G'", later)):
        try:
            checked_covariance(what, covariance, definite=True)
        except InputError:
            raise InputError(
                f'rule="kl" is undefined for model {name!r}: {what} is singular, so the estimate '
                'has no density; use rule="chi2"'
            ) from None
