"""The onset bank: which fault began, and at which row."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from .. import _core
from ..model._matrices import check_compatible
from .._base.names import suggest
from .._base.settings import by_name, choice, flag, number, precision, wald_levels, whole
from ..errors import InputError
from ..model import Model
from ..results import DetectorResult, Floats
from ._base import Detector
from ._design import Form
from ._onset_sizes import MAX_WINDOW, automatic_window, check_memory, table_ages

if TYPE_CHECKING:
    from .._core import AlarmFields


class OnsetBank(Detector[DetectorResult]):
    """Finds which fault of a catalogue began, and at which row.

    At each row, each fault gets a new hypothesis that it begins there. The statistic is the largest
    log-likelihood ratio of any hypothesis, and never less than the level at which one is dropped.

    Args:
        nominal: The healthy plant. It gives `x0` and `P0`.
        faults: The faulty plants by name, with the same states as `nominal`.
        alpha: With `beta`, sets the threshold to ln((1 - beta) / alpha). It is not the bank's
            false-alarm probability, since a new hypothesis starts at each row.
        beta: A hypothesis is dropped at ln(beta / (1 - alpha)).
        threshold: The level that raises an alarm, in place of the one from `alpha`.
        window: The rows that a hypothesis lives for. By default, the time that the filters take to
            settle; with no elder, also the mean time to a decision.
        elder: Whether the best hypothesis of each fault may outlive the window.
        after_alarm: `"follow"` isolates the fault and looks for the next change, recovery too;
            `"restart"` drops all hypotheses and goes on; `"stop"` ends the test.
        margin: The lead in log odds over every other fault that isolates one.
        warmup: The rows at the start in which no hypothesis is born.
        prior: Each fault's prior odds against `"nominal"`, by name or in order. By default, 1.
        form: The filters' form; see `KalmanFilter`.
        dtype: float64 or float32.
    """

    def __init__(
        self,
        nominal: Model,
        faults: Mapping[str, Model],
        alpha: float = 1e-5,
        beta: float = 1e-5,
        *,
        threshold: float | None = None,
        window: int | None = None,
        elder: bool = True,
        after_alarm: Literal["follow", "restart", "stop"] = "follow",
        margin: float = 7.0,
        warmup: int = 0,
        prior: Mapping[str, float] | Sequence[float] | None = None,
        form: Form = "scalar",
        dtype: DTypeLike = "float64",
    ):
        faults = by_name("faults", faults)
        if "nominal" in faults:
            raise InputError("no fault can be called 'nominal': that is the healthy model's name")
        models = {"nominal": nominal, **faults}
        check_compatible(models, same_states=True)
        lower, upper = wald_levels(alpha, beta)
        if threshold is not None:
            upper = number("threshold", threshold, 0, math.inf, "(]")
        elder = flag("elder", elder)
        if window is None:
            window = automatic_window(nominal, faults, elder, lower, upper)
        settings: dict[str, Any] = {
            "window": whole("window", window, 1, MAX_WINDOW),
            "elder": elder,
            "after_alarm": choice("after_alarm", after_alarm, ("follow", "restart", "stop")),
            "margin": number("margin", margin, 0),
            "warmup": whole("warmup", warmup, 0),
        }
        check_memory(nominal, len(models), settings["window"], precision(dtype))
        odds = _prior_odds(list(faults), prior)
        for name, value in odds.items():
            if value and not lower < math.log(value) < upper:
                raise InputError(
                    f"the prior odds of {name!r} are {value:g}, so its hypotheses would be dropped "
                    f"or alarm at birth; their logarithm must lie between the drop level "
                    f"{lower:.4g}, which beta sets, and the threshold {upper:.4g}"
                )
        arguments = {"nominal": nominal, "faults": faults, "alpha": alpha, "beta": beta}
        arguments |= {"threshold": upper, **settings, "prior": None if prior is None else odds}
        core_settings = settings | onset_levels(arguments)._asdict()
        core_settings["table_ages"] = table_ages(list(models.values()), settings["window"])
        self._set_up(
            models,
            arguments | {"form": form, "dtype": dtype},
            lambda design: _core.onset_bank(design, core_settings),
            shared_state=True,
        )

    @property
    def threshold(self) -> float:
        """The level of the statistic that raises an alarm."""
        return float(self._arguments["threshold"])

    @property
    def window(self) -> int:
        """The rows that a hypothesis lives for, unless it becomes the elder."""
        return int(self._arguments["window"])

    @property
    def margin(self) -> float:
        """The lead in log odds over every other fault that isolates one."""
        return float(self._arguments["margin"])

    @property
    def reference(self) -> str:
        """The model now taken to be in force: `"nominal"`, or the latest to be isolated."""
        return self._names[self._engine.status[0] or 0]

    @property
    def x(self) -> Floats:
        """The state estimate after the latest row, from the filter that hypotheses are born of."""
        return self._engine.latest("x")

    def _result(
        self, statistic: Floats, alarms: "list[AlarmFields]", outputs: dict[str, Any]
    ) -> DetectorResult:
        return DetectorResult(statistic=statistic, alarms=self._alarms(alarms), **outputs)


class Levels(NamedTuple):
    """Where a hypothesis is dropped, where it alarms, and where each fault's is born."""

    lower: float
    upper: float
    log_prior: list[float]


def onset_levels(arguments: Mapping[str, Any]) -> Levels:
    """Return the levels of the bank with these arguments, for the core and for firmware."""
    lower = wald_levels(arguments["alpha"], arguments["beta"])[0]
    odds = arguments["prior"] or dict.fromkeys(arguments["faults"], 1.0)
    log_prior = [math.log(value) if value else -math.inf for value in odds.values()]
    return Levels(lower, arguments["threshold"], log_prior)


def _prior_odds(
    faults: list[str], prior: Mapping[str, float] | Sequence[float] | None
) -> dict[str, float]:
    """Return each fault's prior odds. A weight for "nominal" divides them all."""
    given: dict[str, object] = dict.fromkeys(["nominal", *faults], 1.0)
    if isinstance(prior, Mapping):
        for name in prior.keys() - given.keys():
            raise InputError(f"prior names no fault {name!r}; {suggest(name, given)}")
        given |= prior
    elif isinstance(prior, list | tuple | np.ndarray) and np.ndim(prior) == 1:
        if len(prior) != len(faults):
            raise InputError(f"prior has {len(prior)} values, but there are {len(faults)} faults")
        given |= zip(faults, prior, strict=True)
    elif prior is not None:
        raise InputError("prior must be a dict by fault, or a list with a value for each")
    healthy = number("the prior of 'nominal'", given["nominal"], 0, ends="()")
    return {name: number(f"the prior of {name!r}", given[name], 0) / healthy for name in faults}
