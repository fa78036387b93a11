"""The particle bank: a Rao-Blackwellised particle filter over switching modes."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike, DTypeLike

from .. import _core
from .._base.settings import number, whole, window_length
from ..model import Model
from ..results import Floats, ParticleResult
from ._base import Detector
from ._design import Form
from ._modes import (
    CONFIDENCE,
    DWELL,
    HOLD,
    Prior,
    checked_modes,
    mode_settings,
    transition_matrix,
)
from ._predictor import Horizon, Rule, predictor_settings

if TYPE_CHECKING:
    from .._core import AlarmFields


class ParticleBank(Detector[ParticleResult]):
    """Tracks a plant that switches between modes, with a Kalman filter for each sampled history.

    The statistic and the alarms are those of an `IsolationBank`.

    Args:
        modes: The plant in each mode, by name, all with the same states.
        transition: Entry [i, j] is the chance of a step from mode i to mode j. It may be 0.
        dwell: With no `transition`, the mean number of rows between switches, each to any mode.
        particles: The number of histories.
        seed: With the row's index, it decides every random draw.
        prior: The modes' weights at row 0, by name or in order. By default, equal.
        confidence: The probability that a new mode needs to be reported.
        hold: The rows in a row for which it needs it.
        horizon: If given, each particle carries a `PredictorTest` with this horizon.
        rule: That test's rule.
        false_alarm_rate: Its rate, for `"chi2"`.
        fault_probability: Its prior chance of a fault, for `"kl"`.
        penalty: The factor on a particle's weight in each row that its test flags.
        form: The filters' form; see `KalmanFilter`.
        dtype: float64 or float32.
    """

    _OUTPUTS = ("probability", "mode", "x", "alarming", "effective_size")

    def __init__(
        self,
        modes: Mapping[str, Model],
        transition: ArrayLike | None = None,
        *,
        dwell: float = DWELL,
        particles: int = 100,
        seed: int = 0,
        prior: Prior = None,
        confidence: float = CONFIDENCE,
        hold: int = HOLD,
        horizon: Horizon | None = None,
        rule: Rule = "chi2",
        false_alarm_rate: float = 1e-5,
        fault_probability: float = 0.01,
        penalty: float = 0.1,
        form: Form = "scalar",
        dtype: DTypeLike = "float64",
    ):
        modes = checked_modes(modes, same_states=True)
        size = max(mode.n_states + mode.n_outputs for mode in modes.values())
        matrix = transition_matrix(list(modes), transition, dwell)
        own: dict[str, Any] = {
            "particles": window_length("particles", particles, 2 * size**2 + 128),
            "seed": whole("seed", seed, 0),
            "penalty": number("penalty", penalty, 0, 1, "(]"),
        }
        shared = mode_settings(modes, prior, confidence, hold)
        test = predictor_settings(
            {} if horizon is None else modes,
            own["particles"],
            1 if horizon is None else horizon,
            rule,
            false_alarm_rate,
            fault_probability,
        )
        core: dict[str, Any] = own | {
            "modes": shared | {"parameters": []},
            "transition": matrix.ravel().tolist(),
            "test": None if horizon is None else test,
        }
        arguments = {"modes": modes, "transition": matrix, **own, **shared}
        if horizon is not None:
            arguments |= {name: value for name, value in test.items() if name != "threshold"}
        self._set_up(
            modes,
            arguments | {"form": form, "dtype": dtype},
            lambda design: _core.particle_bank(design, core),
        )

    @property
    def modes(self) -> tuple[str, ...]:
        """The modes' names, in the order of every output."""
        return self._names

    @property
    def probability(self) -> Floats:
        """Each mode's probability after the latest row."""
        return self._engine.latest("probability")

    @property
    def mode(self) -> int:
        """The most probable mode's place in `modes`."""
        return int(self._engine.latest("mode"))

    @property
    def x(self) -> Floats:
        """The weighted mean of the particles' state estimates."""
        return self._engine.latest("x")

    @property
    def alarming(self) -> float:
        """The share of the particles whose test flagged the latest row."""
        return float(self._engine.latest("alarming"))

    @property
    def effective_size(self) -> float:
        """The effective sample size after the latest row, before any resampling."""
        return float(self._engine.latest("effective_size"))

    def _result(
        self, statistic: Floats, alarms: "list[AlarmFields]", outputs: dict[str, Any]
    ) -> ParticleResult:
        return ParticleResult(statistic=statistic, alarms=self._alarms(alarms), **outputs)
