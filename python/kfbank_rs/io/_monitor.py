"""Monitor files: a model, its faults and a detector, written in TOML."""

import inspect
import os
import re
import tomllib
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from .._base.names import as_names, suggest
from .._base.settings import flag
from ..analysis import calibrate
from ..detectors import (
    GLR,
    IMM,
    SPRT,
    DetectionFilter,
    Detector,
    InnovationTest,
    IsolationBank,
    OnsetBank,
    ParticleBank,
    PredictorTest,
    Signature,
)
from ..errors import InputError
from ..model import Model
from .._logs.dialect import Dialect, check_time_column
from ._duration import as_row_count
from .._logs.text import UNDECODED, open_text

_FORMAT = 1
_MOST_CHARACTERS = 1 << 26
_INTERVAL = "false_alarm_interval"

_Table = dict[str, Any]
_Arrange = Callable[[Model, dict[str, _Table]], tuple[object, ...]]


def _need_faults(tables: dict[str, _Table]) -> None:
    if not tables:
        raise InputError("[detector]: this kind needs at least one [faults.NAME] table")


def _catalogue(nominal: Model, tables: dict[str, _Table]) -> tuple[Model, dict[str, Model]]:
    _need_faults(tables)
    return nominal, _fault_models(nominal, tables)


def _pair(nominal: Model, tables: dict[str, _Table]) -> tuple[object, ...]:
    if len(tables) != 1:
        raise InputError(
            f"[detector]: this kind needs exactly one [faults.NAME] table, not {len(tables)}"
        )
    return nominal, *_fault_models(nominal, tables).values()


def _modes(nominal: Model, tables: dict[str, _Table]) -> tuple[object, ...]:
    if "nominal" in tables:
        raise InputError("[faults.nominal]: 'nominal' is the name of [model]; rename this fault")
    _, faults = _catalogue(nominal, tables)
    return ({"nominal": nominal} | faults,)


def _signatures(nominal: Model, tables: dict[str, _Table]) -> tuple[object, ...]:
    faults = {}
    for name, table in tables.items():
        with _within(f"[faults.{name}]"):
            _check_keys(table, inspect.signature(Signature).parameters)
            faults[name] = Signature(**table)
    return nominal, faults or None


def _directions(nominal: Model, tables: dict[str, _Table]) -> tuple[object, ...]:
    _need_faults(tables)
    for name, table in tables.items():
        with _within(f"[faults.{name}]"):
            _check_keys(table, ("state",))
            if not table:
                raise InputError("state is missing; it is the fault's direction")
    return nominal, {name: table["state"] for name, table in tables.items()}


def _alone(nominal: Model, tables: dict[str, _Table]) -> tuple[object, ...]:
    for name in tables:
        raise InputError(f"[faults.{name}]: this kind of detector takes no faults")
    return (nominal,)


# Each kind's class, and how [model] and the [faults.NAME] tables, as written, become its leading
# arguments. The rest of its arguments are the keys of [detector].
_KINDS: dict[str, tuple[Callable[..., Detector[Any]], _Arrange]] = {
    "onset": (OnsetBank, _catalogue),
    "sprt": (SPRT, _pair),
    "isolation": (IsolationBank, _modes),
    "imm": (IMM, _modes),
    "particle": (ParticleBank, _modes),
    "glr": (GLR, _signatures),
    "detection": (DetectionFilter, _directions),
    "innovation": (InnovationTest, _alone),
    "predictor": (PredictorTest, _alone),
}

_DIALECT_KEYS = tuple(field.name for field in fields(Dialect))
_DATA_KEYS = ("time", "outputs", "inputs", *_DIALECT_KEYS)
_MODEL_KEYS = tuple(key for key in inspect.signature(Model).parameters if key not in _DATA_KEYS)


@dataclass(frozen=True)
class Monitor:
    """What a monitor file describes. The detector's model names the log's other columns."""

    detector: Detector[Any]
    time: str | None
    dialect: Dialect
    document: _Table
    """The file as parsed, by which a checkpoint knows its monitor."""


def load(path: str | os.PathLike[str]) -> Detector[Any]:
    """Return the detector that a monitor file describes, ready for its first row.

    Its class is the one that the file's `kind` names. Its model has the file's column names, so
    it picks its own columns from a frame.

    Raises:
        InputError: The file cannot be read or is not a valid monitor. The message names the file,
            the table and the key.
    """
    return read_monitor(Path(path)).detector


def read_monitor(path: Path) -> Monitor:
    """Read and check a monitor file."""
    with open_text(path) as file:
        text = file.read(_MOST_CHARACTERS + 1)
    with _within(str(path)):
        document = _parse(text)
        time, columns, dialect = _data(_table(document, "data", needed=False))
        nominal = _nominal(_table(document, "model"), columns)
        faults = _fault_tables(_table(document, "faults", needed=False))
        return Monitor(
            _detector(_table(document, "detector"), nominal, faults), time, dialect, document
        )


def _parse(text: str) -> _Table:
    if len(text) > _MOST_CHARACTERS:
        raise InputError(f"a monitor file may have at most {_MOST_CHARACTERS} characters")
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"not valid TOML: {error}") from None
    # The version comes first: a later format's new keys are not mistakes.
    version = document.get("format")
    if version is not None and (type(version) is not int or version != _FORMAT):
        raise InputError(
            f"format is {version!r}, but this version of kfbank reads format {_FORMAT}"
        )
    _check_keys(document, ("format", "data", "model", "faults", "detector"))
    if version is None:
        raise InputError(f"format is missing; begin the file with the line: format = {_FORMAT}")
    return document


def _data(table: _Table) -> tuple[str | None, dict[str, tuple[str, ...]], Dialect]:
    with _within("[data]"):
        _check_keys(table, _DATA_KEYS)
        time = table.get("time")
        columns = {key: as_names(key, table[key]) for key in table if key in ("outputs", "inputs")}
        check_time_column(time, columns.get("outputs", ()))
        _check_decoded([time or "", *(name for names in columns.values() for name in names)])
        return time, columns, Dialect(**{key: table.get(key) for key in _DIALECT_KEYS})


def _nominal(table: _Table, columns: dict[str, tuple[str, ...]]) -> Model:
    with _within("[model]"):
        arguments: _Table = table | columns
        continuous = flag("continuous", arguments.pop("continuous", False))
        _check_model_keys(table, continuous, also=("continuous",))
        for key in "ACQR":
            if key not in table:
                raise InputError(f"{key} is missing")
        if continuous and "dt" not in table:
            raise InputError("dt is missing; a continuous model needs its usual time between rows")
        return Model.from_continuous(**arguments) if continuous else Model(**arguments)


def _fault_tables(tables: _Table) -> dict[str, _Table]:
    _check_decoded(tables)
    for name, table in tables.items():
        if not isinstance(table, dict):
            raise InputError(f"[faults]: put {name} in a fault's own table, [faults.NAME]")
    return tables


def _fault_models(nominal: Model, tables: dict[str, _Table]) -> dict[str, Model]:
    """Read each table as what differs from [model], in the same kind of time."""
    continuous = nominal.continuous
    faults = {}
    for name, table in tables.items():
        with _within(f"[faults.{name}]"):
            if "continuous" in table:
                raise InputError("continuous belongs in [model], and holds for every fault")
            _check_model_keys(table, continuous is not None)
            if continuous is None:
                faults[name] = nominal.replace(**table)
            else:
                faults[name] = Model.from_continuous(**(continuous | table))
            if faults[name] == nominal:
                raise InputError("nothing differs from [model]")
    return faults


def _detector(table: _Table, nominal: Model, faults: dict[str, _Table]) -> Detector[Any]:
    with _within("[detector]"):
        options = dict(table)
        kind = options.pop("kind", None)
        if kind is None:
            raise InputError(f"kind is missing; the choices are {', '.join(map(repr, _KINDS))}")
        if not isinstance(kind, str) or kind not in _KINDS:
            raise InputError(f"unknown kind {kind!r}; {suggest(kind, _KINDS)}")
    build, arrange = _KINDS[kind]
    leading = arrange(nominal, faults)
    with _within("[detector]"):
        keys = list(inspect.signature(build).parameters)[len(leading) :]
        _check_keys(options, [*keys, _INTERVAL])
        interval = _pop_interval(options, nominal)
        if isinstance(options.get("poles"), list):
            options["poles"] = [_pole(pole) for pole in options["poles"]]
    detector = build(*leading, **options)
    with _within("[detector]"):
        return detector if interval is None else calibrate(detector, interval)


def _pop_interval(options: _Table, nominal: Model) -> float | None:
    """Take out the false-alarm interval, which is no argument of a detector's class."""
    if _INTERVAL not in options:
        return None
    for rival in ("threshold", "false_alarm_rate"):
        if rival in options:
            raise InputError(f"{_INTERVAL} and {rival} both set the threshold; give only one")
    return as_row_count(_INTERVAL, options.pop(_INTERVAL), nominal.dt)


def _pole(value: object) -> object:
    """TOML has no complex numbers, so they are written as text."""
    if not isinstance(value, str):
        return value
    try:
        return complex(re.sub(r" *([+-]) *", r"\1", value))
    except ValueError:
        raise InputError(f'poles holds {value!r}; write a complex pole as "0.5+0.2j"') from None


def _table(document: _Table, name: str, *, needed: bool = True) -> _Table:
    if needed and name not in document:
        raise InputError(f"the table [{name}] is missing")
    table = document.get(name, {})
    if not isinstance(table, dict):
        raise InputError(f"{name} must be one table, [{name}]")
    return table


def _check_model_keys(table: _Table, continuous: bool, also: Collection[str] = ()) -> None:
    for key in table:
        if key in _DATA_KEYS:
            raise InputError(f"{key} belongs in [data]")
    if continuous and "N" in table:
        raise InputError("a continuous model has no N")
    _check_keys(table, (*_MODEL_KEYS, *also))


def _check_keys(table: _Table, known: Collection[str]) -> None:
    for key in table:
        if key not in known:
            raise InputError(f"unknown key {key!r}; {suggest(key, known)}")


def _check_decoded(names: Collection[str]) -> None:
    for name in names:
        if UNDECODED in name:
            raise InputError(f"the name {name!r} is not UTF-8; save the file as UTF-8")


@contextmanager
def _within(place: str) -> Iterator[None]:
    """Say where an input error comes from."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{place}: {error}") from None
