"""What `evaluate` returns."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray

from .._base.arrays import Array
from .._base.settings import choice
from ..errors import InputError
from ._estimates import Estimate, mean, proportion, waiting_time
from ._tradeoff import draw_tradeoff
from ._trials import Trial

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_NO_FAULT, _NOT_ISOLATED, _MISSED = "(none)", "(not isolated)", "(missed)"
_INTERVAL = "false_alarm_interval"


class Evaluation:
    """How detectors did on simulated logs.

    In each frame, a figure such as `delay` comes with `delay_low` and `delay_high`, its 95%
    confidence interval. A figure that no run bears on is NaN, such as the delay of a fault that was
    never found.
    """

    def __init__(
        self,
        healthy: Mapping[str, list[Trial]],
        faulty: Mapping[str, Mapping[str, list[Trial]]],
        levels: Mapping[str, Array],
        names: Mapping[str, tuple[str, ...]],
    ):
        self._healthy, self._faulty, self._levels, self._names = healthy, faulty, levels, names
        self._faults = tuple(next(iter(faulty.values())))

    def to_frame(self) -> "pd.DataFrame":
        """Return the figures, with a row for each detector and fault.

        They are `detection_rate`, `delay`, `onset_error`, `isolation_rate` and
        `false_alarm_interval`. `runs` counts the fault's runs that did not alarm before the onset,
        and `false_alarms` the healthy runs that alarmed after it.
        """
        import pandas as pd

        rows = [
            {"detector": detector, "fault": fault} | _columns(self._figures(detector, fault))
            for detector in self._faulty
            for fault in self._faults or (_NO_FAULT,)
        ]
        return pd.DataFrame(rows).set_index(["detector", "fault"])

    def confusion(
        self, detector: str | None = None, bound: Literal["low", "high"] | None = None
    ) -> "pd.DataFrame":
        """Return the share of each true fault's runs by what the first isolated alarm named.

        The last two columns are the runs with alarms but no isolated one, and those with none.

        Args:
            detector: Which one, if there are several.
            bound: Gives that end of each share's interval instead.
        """
        import pandas as pd

        if detector is None and len(self._faulty) == 1:
            (detector,) = self._faulty
        detector = choice("detector", detector, self._faulty)
        part = "value" if bound is None else choice("bound", bound, ("low", "high"))
        counts = [
            Counter(t.named or (_NOT_ISOLATED if t.first else _MISSED) for t in _counted(trials))
            for trials in self._faulty[detector].values()
        ]
        seen = {*self._faults, *(name for row in counts for name in row)}
        names = [*(name for name in self._names[detector] if name in seen), _NOT_ISOLATED, _MISSED]
        return pd.DataFrame(
            [[getattr(proportion(row[n], row.total()), part) for n in names] for row in counts],
            pd.Index(self._faults, name="true"),
            pd.Index(names, name="named"),
        )

    def trials(self) -> "pd.DataFrame":
        """Return a row for each detector, fault and run, with those that were set aside.

        `onset` is the true one. `alarm`, `estimated_onset` and `statistic` are from the first
        alarm, and `named` is the fault of the first isolated one.
        """
        import pandas as pd

        rows = [
            (detector, fault, run, trial.onset)
            + ((a.index, a.onset, a.statistic) if (a := trial.first) else (None, None, None))
            + (trial.named,)
            for detector, by_fault in self._faulty.items()
            for fault, trials in by_fault.items()
            for run, trial in enumerate(trials)
        ]
        types = {"onset": int, "alarm": float, "estimated_onset": float, "statistic": float}
        frame = pd.DataFrame(rows, columns=["detector", "fault", "run", *types, "named"])
        return frame.astype(types)

    def curve(self, fault: str | None = None) -> "pd.DataFrame":
        """Return the false-alarm interval, detection rate and delay at a range of thresholds.

        It has a row for each threshold of each detector that was swept.

        Args:
            fault: The fault to show. By default, the runs of all faults together.
        """
        import pandas as pd

        rows = []
        for detector, levels in self._levels.items():
            healthy, faulty = self._healthy[detector], self._pooled(detector, fault)
            false, true = (
                np.array([trial.sweep for trial in trials]).reshape(len(trials), len(levels))
                for trials in (healthy, faulty)
            )
            for i, level in enumerate(levels):
                figures = _detections(faulty, true[:, i]) | _false_alarms(healthy, false[:, i])
                rows.append({"detector": detector, "threshold": level} | _columns(figures))
        nothing = np.empty(0, np.intp)
        columns = _columns(_detections([], nothing) | _false_alarms([], nothing))
        index = ["detector", "threshold"]
        return pd.DataFrame(rows, columns=[*index, *columns]).set_index(index)

    def plot(self, ax: "Axes | None" = None, *, fault: str | None = None) -> "Axes":
        """Plot delay against false-alarm interval: each detector as it is set, and its `curve`.

        Args:
            ax: The axes to draw on. By default, those of a new figure.
            fault: The fault to show. By default, the runs of all faults together.
        """
        if not self._faults or not all(self._healthy.values()):
            raise InputError("the plot needs faults, and healthy_rows above 0")
        points = {}
        for detector, healthy in self._healthy.items():
            faulty = self._pooled(detector, fault)
            figures = _detections(faulty, _alarm_rows(faulty))
            points[detector] = _columns(figures | _false_alarms(healthy, _alarm_rows(healthy)))
        shown = self._faults if fault is None else (fault,)
        title = f"fault: {shown[0]}" if len(shown) == 1 else f"{len(shown)} faults together"
        return draw_tradeoff(points, self.curve(fault), title, ax)

    def __repr__(self) -> str:
        lines = ["Evaluation, with 95% confidence intervals"]
        for detector, healthy in self._healthy.items():
            false = _false_alarms(healthy, _alarm_rows(healthy))
            lines.append(f"{detector}: {_interval_text(false[_INTERVAL], false['false_alarms'])}")
            table = [["fault", "runs", "detected, %", "delay", "onset error", "isolated, %"]]
            for fault in self._faults:
                figures = self._figures(detector, fault)
                table.append([fault, str(figures["runs"]), _text(figures["detection_rate"], 100)])
                table[-1] += [_text(figures["delay"]), _text(figures["onset_error"])]
                table[-1].append(_text(figures["isolation_rate"], 100))
            widths = [max(map(len, column)) for column in zip(*table, strict=True)]
            for row in table if self._faults else ():
                lines.append("  " + "  ".join(map(str.ljust, row, widths)).rstrip())
        return "\n".join(lines)

    def _pooled(self, detector: str, fault: str | None) -> list[Trial]:
        faults = self._faults if fault is None else [choice("fault", fault, self._faults)]
        return [trial for name in faults for trial in self._faulty[detector][name]]

    def _figures(self, detector: str, fault: str) -> dict[str, Any]:
        healthy, trials = self._healthy[detector], self._faulty[detector].get(fault, [])
        counted = _counted(trials)
        errors = [t.first.onset - t.onset for t in counted if t.first and t.first.onset is not None]
        right = proportion(sum(trial.named == fault for trial in counted), len(counted))
        return (
            _detections(trials, _alarm_rows(trials))
            | {"onset_error": mean(np.abs(errors))}
            | {"isolation_rate": right if fault in self._names[detector] else Estimate()}
            | _false_alarms(healthy, _alarm_rows(healthy))
        )


def _counted(trials: list[Trial]) -> list[Trial]:
    return [trial for trial in trials if not trial.first or trial.first.index >= trial.onset]


def _alarm_rows(trials: list[Trial]) -> NDArray[np.intp]:
    return np.array([trial.first.index if trial.first else trial.end for trial in trials], np.intp)


def _waits(trials: list[Trial], alarms: NDArray[np.intp]) -> tuple[NDArray[np.intp], list[int]]:
    """Return the delay of each alarm, and the rows watched in each run that had none.

    A run that alarmed before its onset is in neither.
    """
    onsets, ends = np.array([(t.onset, t.end) for t in trials], np.intp).reshape(-1, 2).T
    delays = (alarms - onsets)[(onsets <= alarms) & (alarms < ends)]
    return delays, np.maximum(ends - onsets, 0)[alarms >= ends].tolist()


def _detections(trials: list[Trial], alarms: NDArray[np.intp]) -> dict[str, Any]:
    delays, missed = _waits(trials, alarms)
    runs = len(delays) + len(missed)
    return {"runs": runs, "detection_rate": proportion(len(delays), runs), "delay": mean(delays)}


def _false_alarms(trials: list[Trial], alarms: NDArray[np.intp]) -> dict[str, Any]:
    delays, quiet = _waits(trials, alarms)
    # A run length counts the alarm's own row.
    exposure = int((delays + 1).sum()) + sum(quiet)
    return {"false_alarms": len(delays), _INTERVAL: waiting_time(len(delays), exposure)}


def _columns(figures: Mapping[str, Any]) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    for name, figure in figures.items():
        if isinstance(figure, Estimate):
            columns |= {name: figure.value, f"{name}_low": figure.low, f"{name}_high": figure.high}
        else:
            columns[name] = figure
    return columns


def _text(estimate: Estimate, scale: float = 1) -> str:
    if math.isnan(estimate.value):
        return "-"
    value, low, high = (_rounded(scale * part) for part in estimate)
    return f"{value} [{low}, {high}]"


def _rounded(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.10g}"


def _interval_text(interval: Estimate, alarms: int) -> str:
    if math.isnan(interval.value):
        return "the false-alarm interval was not measured"
    if not alarms:
        return f"no false alarm, so the interval is over {_rounded(interval.low)} rows"
    return f"a false alarm every {_text(interval)} rows, from {alarms} seen"
