"""What filters and detectors return."""

from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ._plots import Panel, draw, mark_row, probabilities

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

__all__ = [
    "Alarm",
    "Calibration",
    "DetectionResult",
    "DetectorResult",
    "FilterResult",
    "GLRResult",
    "ModeResult",
    "ParticleResult",
    "PredictorResult",
    "Result",
    "SPRTResult",
]

Floats: TypeAlias = NDArray[np.floating[Any]]


@dataclass(frozen=True, kw_only=True, repr=False)
class Alarm:
    """A report that something has changed. A field that does not apply is `None`."""

    index: int
    """The row that raised it, counted from the detector's first row."""
    onset: int | None = None
    """The first row that the change is thought to show in."""
    fault: str | None = None
    """The most likely fault or mode."""
    statistic: float
    """The evidence, on the scale of the detector's statistic."""
    candidates: tuple[str, ...] | None = None
    """The faults still in question, best first."""
    isolated: bool | None = None
    """Whether only one fault is still in question."""
    magnitude: float | None = None
    """The estimated size of the fault."""
    magnitude_std: float | None = None
    """The standard deviation of that estimate."""
    shares: dict[str, float] | None = field(default=None, hash=False)
    """Each channel's share of the alarm. They sum to 1."""

    def __repr__(self) -> str:
        hidden = ("candidates", "isolated") if self.isolated else ()
        values = {f.name: getattr(self, f.name) for f in fields(self) if f.name not in hidden}
        shown = (f"{name}={_short(value)}" for name, value in values.items() if value is not None)
        return f"Alarm({', '.join(shown)})"


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """How `calibrate` chose a detector's threshold."""

    false_alarm_interval: float
    """The mean number of healthy rows to a false alarm that was asked for."""
    threshold: float
    """The estimate of the threshold that gives it."""
    low: float
    """The lower end of a 95% confidence interval for that threshold."""
    high: float
    """Its upper end."""
    method: str
    """`"exact"`, `"simulation"`, `"splitting"`, `"asymptote"`, `"bound"` or `"healthy log"`."""


def _short(value: object) -> str:
    if isinstance(value, dict):
        return f"{{{', '.join(f'{key!r}: {share:.2g}' for key, share in value.items())}}}"
    return f"{value:.6g}" if isinstance(value, float) else repr(value)


def _named(label: str, values: Floats | None) -> dict[str, Floats]:
    return {} if values is None else {label: values}


@dataclass(frozen=True)
class Context:
    """Where a result's rows came from, to label them."""

    start: int
    """The index of the first row."""
    y: NDArray[np.float64]
    channels: tuple[str, ...]
    names: tuple[str, ...]
    """The detector's models or faults."""
    threshold: float | None


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """The rows of one call to `run`. An output that `keep` left out is `None`."""

    _context: Context

    _BY_CHANNEL: ClassVar[tuple[str, ...]] = ("innovation",)
    _BY_NAME: ClassVar[tuple[str, ...]] = ()

    def __len__(self) -> int:
        return len(self._context.y)

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        parts = [f"rows={len(self)}"]
        for name, value in self._fields().items():
            if isinstance(value, np.ndarray):
                parts.append(f"{name}=<{' x '.join(map(str, value.shape))}>")
            elif isinstance(value, list) and len(value) > 3:
                parts.append(f"{name}=<{len(value)}>")
            else:
                parts.append(f"{name}={value!r}")
        return f"{type(self).__name__}({', '.join(parts)})"

    def to_frame(self) -> "pd.DataFrame":
        """Return the per-row outputs as a pandas frame, indexed by row.

        A vector gives a column for each entry, such as `x[0]`, and a covariance gives its diagonal.
        """
        import pandas as pd

        start = self._context.start
        return pd.DataFrame(self._table(), pd.RangeIndex(start, start + len(self), name="row"))

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the result, and return the axes of its main panel.

        With no `ax`, a new figure shows the signals and every panel. With one, it gets the main
        panel alone. Series of very different scales each get a lane with a scale of its own. A
        long run is thinned to the least and greatest values of each few rows, anew at each zoom.
        """
        context = self._context
        signals = Panel("signals", dict(zip(context.channels, context.y.T, strict=True)))
        return draw(signals, self._panels(), context.start, self._marks(), ax)

    def _fields(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in fields(self) if not f.name.startswith("_")}

    def _columns(self, name: str) -> dict[str, NDArray[Any]]:
        """Return an output's series by label: none if it was not kept."""
        values = getattr(self, name)
        if not isinstance(values, np.ndarray):
            return {}
        if values.ndim == 1:
            return {name: values}
        if values.ndim == 3:
            return {f"{name}[{i},{i}]": values[:, i, i] for i in range(values.shape[1])}
        if name in self._BY_NAME:
            return dict(zip(self._context.names, values.T, strict=True))
        if name in self._BY_CHANNEL:
            return dict(zip(self._context.channels, values.T, strict=True))
        return {f"{name}[{i}]": column for i, column in enumerate(values.T)}

    def _table(self) -> dict[str, NDArray[Any]]:
        labelled = self._BY_NAME + self._BY_CHANNEL
        return {
            f"{name}[{label}]" if name in labelled else label: column
            for name in self._fields()
            for label, column in self._columns(name).items()
        }

    def _estimates(self, title: str, mean: str, covariance: str) -> Panel:
        """Return a panel of the output `mean`, with bands from the output `covariance`."""
        means = self._columns(mean)
        variances = zip(means, self._columns(covariance).values(), strict=False)
        return Panel(title, means, deviations={key: np.sqrt(np.abs(v)) for key, v in variances})

    def _panels(self) -> list[Panel]:
        """Return the panels to plot, the main one first."""
        return [Panel(name, self._columns(name)) for name in self._fields()]

    def _marks(self) -> list[tuple[int, int | None, str | None]]:
        return []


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
            Panel("log-likelihood", _named("log-likelihood", self.loglik)),
        ]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class DetectorResult(Result):
    """The alarms and the statistic of a detector."""

    alarms: list[Alarm]
    """The alarms of these rows, in order."""
    statistic: Floats
    """The statistic after each row."""

    def _table(self) -> dict[str, NDArray[Any]]:
        alarmed = np.zeros(len(self), dtype=bool)
        alarmed[[alarm.index - self._context.start for alarm in self.alarms]] = True
        return super()._table() | {"alarm": alarmed}

    def _panels(self) -> list[Panel]:
        return [Panel("statistic", self._columns("statistic"), self._context.threshold)]

    def _marks(self) -> list[tuple[int, int | None, str | None]]:
        return [
            (
                alarm.index,
                alarm.onset,
                f"{alarm.fault}?" if alarm.isolated is False else alarm.fault,
            )
            for alarm in self.alarms
        ]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SPRTResult(DetectorResult):
    """The rows of a sequential probability ratio test."""

    decision: str | None
    """`"nominal"` or `"fault"`, or `None` while the test goes on."""
    index: int | None
    """The row that decided it."""

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot as any result does. A decision for `"nominal"`, which is no alarm, is marked too."""
        main = super().plot(ax)
        if self.decision == "nominal" and (self.index or 0) >= self._context.start:
            mark_row(main, self.index or 0, "decided: nominal")
        return main


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ModeResult(DetectorResult):
    """The rows of a detector that weighs modes against each other."""

    probability: Floats | None
    """Each mode's probability after each row: rows by modes."""
    log_probability: Floats | None
    """Their logarithms, which stay exact where a probability underflows."""
    mode: NDArray[np.intp] | None
    """The most probable mode's place in `modes`."""
    x: Floats | None
    """The mixed state estimate. It is `None` if the modes differ in their number of states."""
    P: Floats | None
    """Its covariance, with the spread of the modes' estimates."""
    parameter_mean: Floats | None
    """The mean of the modes' parameters, if they have any: rows by parameters."""
    parameter_covariance: Floats | None
    """Their covariance."""
    parameter_map: Floats | None
    """The parameters of the most probable mode."""

    _BY_NAME = ("probability", "log_probability")

    @property
    def modes(self) -> tuple[str, ...]:
        """The modes' names."""
        return self._context.names

    @property
    def log_odds(self) -> Floats | None:
        """For each row, the matrix whose entry [i, j] is the log odds of mode i against mode j."""
        return None if self.log_probability is None else log_odds_matrix(self.log_probability)

    def _panels(self) -> list[Panel]:
        panels = [probabilities("probability", self._columns("probability"))]
        panels.append(self._estimates("parameters", "parameter_mean", "parameter_covariance"))
        return panels if any(panel.series for panel in panels) else super()._panels()


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class GLRResult(DetectorResult):
    """The rows of a generalised likelihood ratio test."""

    x: Floats | None
    """The state estimate, corrected for the faults reported so far."""
    fault: Floats | None
    """The value of each fault, from the alarms so far and the rows since: rows by faults."""

    _BY_NAME = ("fault",)

    def _panels(self) -> list[Panel]:
        reported = {name: values for name, values in self._columns("fault").items() if values.any()}
        return [*super()._panels(), Panel("fault", reported)]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class DetectionResult(DetectorResult):
    """The rows of a detection filter."""

    fault: Floats | None
    """Each fault as it was its index of rows before, or NaN where a gap hid it: rows by faults."""
    fault_std: Floats | None
    """The standard deviations of those estimates, infinite for the hidden ones."""
    score: Floats | None
    """The sum of each fault's latest estimates, in standard deviations of that sum."""
    x: Floats | None
    """The state as it was `lag` rows before, which the faults do not bias."""

    _BY_NAME = ("fault", "fault_std", "score")

    def _panels(self) -> list[Panel]:
        scores = {name: np.abs(values) for name, values in self._columns("score").items()}
        return [
            Panel("fault", self._columns("fault"), deviations=self._columns("fault_std")),
            Panel("|score|", scores or self._columns("statistic"), self._context.threshold),
        ]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PredictorResult(DetectorResult):
    """The rows of a predictor test."""

    flag: NDArray[np.bool_] | None
    """Whether each row reached the threshold."""
    horizon: NDArray[np.intp] | None
    """The horizon that decided it."""
    x: Floats | None
    """The state estimate."""
    prediction: Floats | None
    """Its prediction from `horizon` rows before, if `keep` named it."""
    prediction_covariance: Floats | None
    """The covariance of that prediction's error, if `keep` named it."""

    def _panels(self) -> list[Panel]:
        varies = self.horizon is not None and len(self) > 0 and np.ptp(self.horizon) > 0
        return [*super()._panels(), Panel("horizon", self._columns("horizon") if varies else {})]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ParticleResult(DetectorResult):
    """The rows of a particle bank."""

    probability: Floats | None
    """Each mode's probability after each row: rows by modes."""
    mode: NDArray[np.intp] | None
    """The most probable mode's place in `modes`."""
    x: Floats | None
    """The weighted mean of the particles' state estimates."""
    alarming: Floats | None
    """The share of the particles whose predictor test flagged the row."""
    effective_size: Floats | None
    """The effective sample size, before any resampling."""

    _BY_NAME = ("probability",)

    @property
    def modes(self) -> tuple[str, ...]:
        """The modes' names."""
        return self._context.names

    def _panels(self) -> list[Panel]:
        flagged = self.alarming is not None and self.alarming.any()
        panels = [
            probabilities("probability", self._columns("probability")),
            probabilities("alarming", self._columns("alarming") if flagged else {}),
            Panel("effective size", _named("effective size", self.effective_size)),
        ]
        return panels if any(panel.series for panel in panels) else super()._panels()


def log_odds_matrix(log_probability: Floats) -> Floats:
    """Return the differences along the last axis. Two impossible modes have even odds."""
    ours, theirs = log_probability[..., :, None], log_probability[..., None, :]
    odds = np.zeros(np.broadcast_shapes(ours.shape, theirs.shape), log_probability.dtype)
    np.subtract(ours, theirs, out=odds, where=ours != theirs)
    return odds
