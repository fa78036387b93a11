"""The verbs that every filter and detector shares."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Literal, Self, TypeVar

import numpy as np

from .. import _core
from ..model._data import as_row, as_rows
from ..model._matrices import check_compatible
from .._base.settings import choice, precision
from ..errors import InputError
from ..model import Model
from ..results import Alarm, Calibration, Context, DetectorResult, Floats, Result
from ._design import Design, PerRow, as_one_row, make_design, per_row_changes

if TYPE_CHECKING:
    from .._core import AlarmFields

PICKLE_FORMAT = 1

# The core writes every output as floats.
_NOT_FLOATS: dict[str, type] = {"mode": np.intp, "horizon": np.intp, "flag": bool}

_Result = TypeVar("_Result", bound=Result)
_Detection = TypeVar("_Detection", bound=DetectorResult)


class Recursion(ABC, Generic[_Result]):
    """Something that takes rows one after another, and keeps a state between them."""

    _OUTPUTS: ClassVar[tuple[str, ...]] = ()
    """The per-row outputs that `keep` can switch off."""
    _ON_REQUEST: ClassVar[tuple[str, ...]] = ()
    """Those of them that are stored only if `keep` names them."""
    _absent: tuple[str, ...] = ()
    """Those of them that this design does not have."""

    def _set_up(
        self,
        models: Mapping[str, Model],
        arguments: dict[str, Any],
        build: Callable[[Design], _core.Engine],
        *,
        shared_state: bool = False,
    ) -> None:
        """Build the core. `arguments` must make this same detector again, defaults resolved."""
        check_compatible(models, same_states=shared_state)
        arguments["dtype"] = precision(arguments["dtype"]).name
        self._arguments = arguments
        self._models = dict(models)
        self._names = tuple(models)
        self._model = _with_all_names(list(models.values()))
        self._channels = self._model.outputs or tuple(
            f"y[{channel}]" for channel in range(self._model.n_outputs)
        )
        form, dtype = arguments.get("form", "scalar"), arguments["dtype"]
        self._design = make_design(models, form, dtype, shared_start=shared_state)
        self._build = build
        self._engine = build(self._design)

    @property
    def model(self) -> Model:
        """The nominal model, or the first mode."""
        return self._model

    @property
    def rows(self) -> int:
        """The number of rows taken since the start."""
        return self._engine.rows

    @property
    def steady(self) -> bool:
        """Whether rows now take the steady path, which needs no covariance work."""
        return self._engine.steady

    def run(
        self, y: object, u: object = None, *, keep: Iterable[str] | None = None, **per_row: PerRow
    ) -> _Result:
        """Take many rows, carrying on from the present state.

        Args:
            y: Rows by channels, as an array, lists or a frame. NaN marks a missing value.
            u: Rows by inputs, if the model has any.
            keep: The optional per-row outputs to store, such as `["x"]`. By default, all.
            **per_row: Matrices for these rows only, such as `A=`, each with a leading row axis.
                Where the detector's models differ in a matrix, give a dict by model name.
                For models from `Model.from_continuous`, `dt=` is each row's time since the last.

        Raises:
            InputError: The call was refused, and nothing has changed.
        """
        kept = tuple(name for name in self._OUTPUTS if name not in self._ON_REQUEST)
        if keep is not None:
            asked = [keep] if isinstance(keep, str) or not isinstance(keep, Iterable) else keep
            always = ("statistic", "loglik", "alarms")
            names = {choice("keep", name, self._OUTPUTS + always) for name in asked}
            kept = tuple(name for name in self._OUTPUTS if name in names)
        kept = tuple(name for name in kept if name not in self._absent)
        measured, inputs = as_rows(self._model, y, u)
        changes = self._changes(len(measured), per_row) if per_row else []
        context = Context(self.rows, measured, self._channels, self._names, self._level())
        statistic, arrays, alarms = self._engine.run(measured, inputs, kept, changes)
        outputs = dict.fromkeys(self._OUTPUTS)
        for name, array in zip(kept, arrays, strict=True):
            outputs[name] = array.astype(_NOT_FLOATS[name]) if name in _NOT_FLOATS else array
        return self._result(statistic, alarms, {"_context": context, **outputs})

    def reset(self) -> None:
        """Go back to before row 0."""
        self._engine.reset()

    def _step(self, y: object, u: object, matrices: Mapping[str, PerRow]) -> "list[AlarmFields]":
        """Take one row of any kind."""
        measured, inputs = as_row(self._model, y, u)
        if matrices:
            changes = self._changes(1, as_one_row(matrices))
            return self._engine.run(measured, inputs, (), changes)[2]
        alarms = self._engine.step(np.asarray(measured), inputs if inputs.size else None)
        assert alarms is not False, "as_row makes plain floats"
        return alarms or []

    def _changes(self, rows: int, per_row: Mapping[str, PerRow]) -> list[tuple[int, str, Any]]:
        return per_row_changes(self._models, rows, per_row, at_start=self.rows == 0)

    def _level(self) -> float | None:
        """Return the threshold to draw."""
        return None

    @abstractmethod
    def _result(
        self, statistic: Floats, alarms: "list[AlarmFields]", outputs: dict[str, Any]
    ) -> _Result:
        """Return the result of a run. `outputs` are keyword arguments of its class."""

    def _replace(self, **changes: Any) -> Self:
        """Return a new detector, before row 0, with some arguments changed."""
        return type(self)(**self._arguments | changes)

    def _twin(self) -> Self:
        """Return the same design before row 0, without doing the design's work again."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _engine=self._build(self._design))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return {"format": PICKLE_FORMAT, "arguments": self._arguments, "state": self._engine.save()}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        if saved.get("format") != PICKLE_FORMAT:
            raise InputError(
                f"this {type(self).__name__} was saved in format {saved.get('format')!r}, but "
                f"this version of kfbank_rs reads format {PICKLE_FORMAT}; upgrade it"
            )
        type(self).__init__(self, **saved["arguments"])
        self._engine.load(saved["state"])

    def __repr__(self) -> str:
        model = self._model
        parts = [f"states={model.n_states}", f"channels={model.n_outputs}"]
        for name, value in self._arguments.items():
            if isinstance(value, dict):
                parts.append(
                    f"{name}={list(value)}" if len(value) <= 4 else f"{name}=<{len(value)}>"
                )
            elif isinstance(value, float):
                parts.append(f"{name}={value:.6g}")
            elif isinstance(value, str | int | tuple):
                parts.append(f"{name}={value!r}")
        return f"<{type(self).__name__} {', '.join(parts)}; after {self.rows} rows>"


class Detector(Recursion[_Detection]):
    """The base of every detector. It is for type hints and `isinstance`, not for subclassing."""

    _calibration: Calibration | None = None

    @property
    def calibration(self) -> Calibration | None:
        """How `calibrate` chose the threshold; `None` if the detector did not come from it."""
        return self._calibration

    @property
    def statistic(self) -> float:
        """The statistic after the latest row."""
        return self._engine.statistic

    def step(self, y: object, u: object = None, **matrices: PerRow) -> tuple[Alarm, ...]:
        """Take one row, and return its alarms: mostly none.

        The arguments are those of `run`, without the row axis.
        """
        alarms: list[AlarmFields] | Literal[False] | None
        alarms = False if matrices else self._engine.step(y, u)
        if alarms is None:
            return ()
        return tuple(self._alarms(alarms or self._step(y, u, matrices)))

    def __getstate__(self) -> dict[str, Any]:
        saved = super().__getstate__()
        return saved | {"calibration": asdict(self._calibration)} if self._calibration else saved

    def __setstate__(self, saved: dict[str, Any]) -> None:
        super().__setstate__(saved)
        if "calibration" in saved:
            self._calibration = Calibration(**saved["calibration"])

    def _level(self) -> float | None:
        return getattr(self, "threshold", None)

    def _alarms(self, alarms: "list[AlarmFields]") -> list[Alarm]:
        names = self._names
        return [
            Alarm(
                index=index,
                onset=onset,
                fault=None if fault is None else names[fault],
                statistic=statistic,
                candidates=tuple(names[candidate] for candidate in candidates) or None,
                isolated=len(candidates) == 1 if candidates else None,
                magnitude=magnitude,
                magnitude_std=deviation,
                shares=None if shares is None else dict(zip(self._channels, shares, strict=True)),
            )
            for index, onset, fault, statistic, candidates, magnitude, deviation, shares in alarms
        ]


def _with_all_names(models: list[Model]) -> Model:
    """Return the first model, with the names of columns that only a later one gives."""
    first = models[0]
    missing = [side for side in ("outputs", "inputs") if getattr(first, side) is None]
    names = {side: getattr(m, side) for side in missing for m in models if getattr(m, side)}
    return first.replace(**names) if names else first
