"""What the detectors that weigh modes against each other share."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .. import _core
from .._base.arrays import Array, finite_array
from .._base.limits import MAX_BANK_BYTES
from ..model._matrices import check_compatible
from .._base.names import suggest
from .._base.settings import by_name, number, whole
from ..errors import InputError
from ..model import Model
from ..results import Floats, ModeResult, log_odds_matrix
from ._base import Detector
from ._design import Design

if TYPE_CHECKING:
    from .._core import AlarmFields

Prior: TypeAlias = Mapping[str, float] | Sequence[float] | Floats | None

FORGETTING = {"log_odds": 0.97, "probability": 0.999}
CONFIDENCE = 0.7
HOLD = 50
DWELL = 1000.0

_MOST_PARAMETERS = 64
_STATE = ("x", "P")
_PARAMETERS = ("parameter_mean", "parameter_covariance", "parameter_map")


class ModeDetector(Detector[ModeResult]):
    """Gives the probability of each mode, and alarms once a new mode is confident and has held."""

    _OUTPUTS = ("probability", "log_probability", "mode", *_STATE, *_PARAMETERS)

    def _set_up_modes(
        self,
        arguments: dict[str, Any],
        build: Callable[[Design, dict[str, Any]], _core.Engine],
    ) -> None:
        """Check the arguments that all such detectors have, and build the core."""
        modes = arguments["modes"]
        shared = mode_settings(modes, *(arguments[key] for key in ("prior", "confidence", "hold")))
        table = _parameter_table(list(modes), arguments["parameters"])
        by_mode = dict(zip(modes, table.tolist(), strict=True)) if table.size else None
        arguments |= shared | {"parameters": by_mode}
        settings = shared | {"parameters": table.ravel().tolist()}
        self._set_up(modes, arguments, lambda design: build(design, settings))
        same_states = len({mode.n_states for mode in modes.values()}) == 1
        self._absent = (() if same_states else _STATE) + (() if table.size else _PARAMETERS)

    @property
    def modes(self) -> tuple[str, ...]:
        """The modes' names, in the order of every output."""
        return self._names

    @property
    def probability(self) -> Floats:
        """Each mode's probability after the latest row."""
        return self._engine.latest("probability")

    @property
    def log_probability(self) -> Floats:
        """Their logarithms, which stay exact where a probability underflows."""
        return self._engine.latest("log_probability")

    @property
    def log_odds(self) -> Floats:
        """The matrix whose entry [i, j] is the log odds of mode i against mode j."""
        return log_odds_matrix(self.log_probability)

    @property
    def mode(self) -> int:
        """The most probable mode's place in `modes`."""
        return int(self._engine.latest("mode"))

    @property
    def x(self) -> Floats | None:
        """The mixed state estimate, or `None` if the modes differ in their number of states."""
        return self._latest("x")

    @property
    def P(self) -> Floats | None:
        """The covariance of `x`, with the spread of the modes' estimates."""
        return self._latest("P")

    @property
    def parameter_mean(self) -> Floats | None:
        """The mean of the modes' parameters, if they have any."""
        return self._latest("parameter_mean")

    @property
    def parameter_covariance(self) -> Floats | None:
        """Their covariance."""
        return self._latest("parameter_covariance")

    @property
    def parameter_map(self) -> Floats | None:
        """The parameters of the most probable mode."""
        return self._latest("parameter_map")

    def _latest(self, output: str) -> Floats | None:
        return None if output in self._absent else self._engine.latest(output)

    def _result(
        self, statistic: Floats, alarms: "list[AlarmFields]", outputs: dict[str, Any]
    ) -> ModeResult:
        return ModeResult(statistic=statistic, alarms=self._alarms(alarms), **outputs)


def checked_modes(modes: Mapping[str, Model], *, same_states: bool) -> dict[str, Model]:
    """Return a copy of `modes`, which must describe the same data."""
    checked = by_name("modes", modes)
    check_compatible(checked, same_states=same_states)
    return checked


def mode_settings(
    modes: Mapping[str, Model], prior: Prior, confidence: float, hold: int
) -> dict[str, Any]:
    """Check the settings that every detector of modes has."""
    _check_memory(modes)
    return {
        "prior": _prior_weights(list(modes), prior).tolist(),
        "confidence": number("confidence", confidence, 0, 1, "()"),
        "hold": whole("hold", hold, 0),
    }


def transition_matrix(names: list[str], transition: ArrayLike | None, dwell: float) -> Array:
    """Return the checked matrix, or one that switches to any mode once in `dwell` rows."""
    count, leave = len(names), 1 / number("dwell", dwell, 1, ends="[]")
    if transition is None:
        spread = np.full((count, count), leave / max(count - 1, 1))
        np.fill_diagonal(spread, 1 - leave if count > 1 else 1)
        return spread
    matrix = finite_array("transition", transition)
    if matrix.shape != (count, count):
        raise InputError(
            f"transition has shape {matrix.shape}, but needs shape {(count, count)}: "
            "entry [i, j] is the chance of a step from mode i to mode j"
        )
    for i, j in np.argwhere(matrix < 0)[:1]:
        raise InputError(f"transition[{i}, {j}] is {matrix[i, j]:g}, but must be a probability")
    sums = matrix.sum(axis=1)
    for i in np.flatnonzero(np.abs(sums - 1) > 1e-6)[:1]:
        by_column = np.allclose(matrix.sum(axis=0), 1, rtol=0, atol=1e-6)
        hint = "; its columns do, so is it transposed?" if by_column else ""
        raise InputError(
            f"row {i} of transition, from {names[i]!r}, sums to {sums[i]:.9g}, but each row must "
            f"sum to 1{hint}"
        )
    return matrix.copy()


def _in_order(argument: str, names: list[str], given: Mapping[str, Any]) -> list[Any]:
    for name in given:
        if name not in names:
            raise InputError(f"{argument} names no mode {name!r}; {suggest(name, names)}")
    for name in names:
        if name not in given:
            raise InputError(f"{argument} has no entry for mode {name!r}")
    return [given[name] for name in names]


def _prior_weights(names: list[str], prior: Prior) -> Array:
    if prior is None:
        return np.ones(len(names))
    listed = _in_order("prior", names, prior) if isinstance(prior, Mapping) else prior
    weights = finite_array("prior", listed)
    if weights.shape != (len(names),):
        raise InputError(
            f"prior has shape {weights.shape}, but needs shape ({len(names)},): one for each mode"
        )
    for i in np.flatnonzero(weights < 0)[:1]:
        raise InputError(f"the prior of {names[i]!r} is {weights[i]:g}, but cannot be negative")
    if not weights.any():
        raise InputError("prior is 0 for every mode, but one must be possible")
    return weights


def _parameter_table(names: list[str], parameters: Mapping[str, ArrayLike] | None) -> Array:
    if parameters is None:
        return np.empty((len(names), 0))
    table = finite_array(
        "parameters", _in_order("parameters", names, by_name("parameters", parameters))
    )
    if table.ndim > 2 or table.size > len(names) * _MOST_PARAMETERS:
        raise InputError(
            f"parameters needs a number or a vector of at most {_MOST_PARAMETERS} for each mode"
        )
    return table.reshape(len(names), -1)


def _check_memory(modes: Mapping[str, Model]) -> None:
    size = max(mode.n_states + mode.n_outputs for mode in modes.values())
    # Each mode has about twenty matrices, with its copies in Python and in the bindings.
    needed = len(modes) * 20 * size**2 * 8
    if needed > MAX_BANK_BYTES:
        raise InputError(
            f"{len(modes)} modes of this size need {needed / 2**30:.1f} GiB, but the limit is "
            f"{MAX_BANK_BYTES / 2**30:.0f} GiB"
        )
