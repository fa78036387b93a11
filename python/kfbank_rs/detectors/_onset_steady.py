"""The steady-only onset bank: every gain a constant."""

from typing import Any

import numpy as np

from .._base.arrays import Array
from ..model._matrices import STABLE_RADIUS, core_matrices, initial_state, spectral_radius
from ..model._steady import steady_filter
from . import Detector, OnsetBank
from ..errors import InputError
from ..model import Model
from ..io._export._kinds import onset_levels
from .._base.literals import array, boolean, option
from ._memory import Parts
from ._plan import Plan, from_iterator
from ._onset_tables import Table, settled_tables

# The share of the innovation's variance that a wrong start may still add when the wait ends.
_LEFT = 0.01
_MOST_WAIT = 100_000
# The relative change at which the core, too, counts a filter as settled.
_SETTLED = {"float32": 2e-5, "float64": 1e-11}


def _wait(model: Model, error: Array) -> int:
    """Return the rows until a steady filter has forgotten a start with this covariance."""
    steady = steady_filter(model)
    if steady is None:
        raise InputError("a steady-only build needs filters that settle, and this model's does not")
    closed, weight = model.A - steady.gain @ model.C, np.linalg.solve(steady.S, model.C)
    quiet = 0
    for row in range(_MOST_WAIT):
        # An error can pass through the outputs' blind spot for as many rows as there are states.
        quiet = quiet + 1 if np.trace(model.C @ error @ weight.T) <= _LEFT else 0
        if quiet == model.n_states:
            return row + 1 - quiet
        error = closed @ error @ closed.T
    raise InputError(f"a steady-only build would wait over {_MOST_WAIT} rows for its filter")


def waits(bank: Detector[Any]) -> tuple[int, int]:
    """Return the rows with no hypotheses at the start, and after a gap of any length."""
    arguments, start = bank._arguments, initial_state(bank.model)[1]
    follows = arguments["after_alarm"] == "follow"
    recovery = 0
    for model in list(bank._models.values())[: 2 if follows else 1]:
        stable = spectral_radius(model.A) < STABLE_RADIUS
        # A gap makes the error at most as large as the state's own spread, if that has a bound.
        worst = initial_state(model.replace(P0=None))[1] if stable else start
        steady = steady_filter(model)
        recovery = max(recovery, _wait(model, worst + (steady.P if steady else 0)))
    return max(arguments["warmup"], _wait(bank.model, start), 1), recovery


def _useful_ages(table: Table, dtype: str) -> int:
    """Return the length of a table without the tail that the core fills to be sure."""
    moving = np.zeros(len(table["peak"]), dtype=bool)
    for gains in (np.array(table["k"]), np.array(table["weight"])):
        moving |= (np.abs(gains - gains[-1]) > _SETTLED[dtype] * np.abs(gains).max(axis=0)).any(
            axis=1
        )
    return min(int(np.flatnonzero(moving).max(initial=-1)) + 2, len(moving))


def check_steady(detector: Detector[Any]) -> None:
    """Refuse a detector that has no steady-only build."""
    if not isinstance(detector, OnsetBank):
        raise InputError(
            f"only an OnsetBank has a steady-only build, and this is {type(detector).__name__}"
        )
    if detector._arguments["after_alarm"] == "follow" and len(detector._models) > 2:
        raise InputError(
            'a steady-only build can follow one fault only; use after_alarm="restart" or "stop"'
        )


def steady_plan(bank: Detector[Any], parts: Parts, warmup: int, recovery: int) -> Plan:
    """Return the plan for a bank that has passed `check_steady`, given its `waits`."""
    arguments, models = bank._arguments, list(bank._models.values())
    n, m, faults = parts.n, parts.m, len(models) - 1
    lower, upper, log_prior = onset_levels(arguments)
    statics, count = [], 0

    def numbers(values: Any, *shape: int) -> str:
        nonlocal count
        count += np.size(values)
        return array(np.reshape(values, shape), arguments["dtype"])

    def motion(table: Table, model: Model, prefix: str = "") -> str:
        carry = numbers(table[prefix + "carry"], n, m) if model.N.any() else None
        return f"Motion {{ a: {numbers(table[prefix + 'a'], n, n)}, carry: {option(carry)} }}"

    def gain(table: Table, age: int) -> str:
        k, weight = numbers(table["k"][age], m, n), numbers(table["weight"][age], m)
        return f"Gain {{ k: {k}, weight: {weight}, peak: {numbers(table['peak'][age])} }}"

    def watch(reference: int) -> str:
        tables = settled_tables(bank, reference)
        if tables is None:
            raise InputError(
                "a steady-only build needs filters that settle, and one of this bank's does not"
            )
        entries = []
        for number, (model, table) in enumerate(zip(models, tables, strict=True)):
            if reference == 0:
                matrices, mixing = core_matrices(model), np.reshape(table["mixing"], (m, m))
                mixed = np.tril(mixing, -1).any()
                statics.append(
                    f"static PLANT_{number}: Plant<Real, STATES, OUTPUTS, INPUTS> = Plant {{\n"
                    f"    motion: {motion(table, model)},\n"
                    f"    b: {numbers(matrices['B'], n, parts.p)},\n"
                    f"    state_offset: {numbers(model.state_offset, n)},\n"
                    f"    h: {numbers(table['h'], m, n)},\n"
                    f"    d: {numbers(matrices['D'], m, parts.p)},\n"
                    f"    output_offset: {numbers(model.output_offset, m)},\n"
                    f"    mixing: {option(numbers(mixing, m, m) if mixed else None)},\n}};"
                )
            if number != reference:
                own = f"PLANT_{number}.motion"
                entry = motion(table, model, "entry_") if model.N.any() else own
                ages = _useful_ages(table, arguments["dtype"])
                gains = "".join(f"    {gain(table, age)},\n" for age in range(ages))
                entries.append(
                    f"Fault {{ model: {number}, plant: &PLANT_{number}, entry: &{entry}, "
                    f"log_prior: {numbers([0.0, *log_prior][number])}, gains: &[\n{gains}] }}"
                )
        own = f"plant: &PLANT_{reference}, gain: {gain(tables[reference], 0)}"
        return f"Watch {{ {own}, faults: [{', '.join(entries)}] }}"

    sizes = f"Real, STATES, OUTPUTS, INPUTS, {faults}"
    nominal, follows = watch(0), arguments["after_alarm"] == "follow"
    if follows:
        statics.append(f"static FAULTY: Watch<{sizes}> = {watch(1)};")
    fields = {
        "nominal": nominal,
        "faulty": option("&FAULTY" if follows else None),
        "x0": numbers(initial_state(models[0])[0], n),
        "lower": numbers(lower),
        "upper": numbers(upper),
        "margin": numbers(arguments["margin"]),
        "elder": boolean(arguments["elder"]),
        "after_alarm": f"kfbank::AfterAlarm::{arguments['after_alarm'].title()}",
        "warmup": warmup,
        "recovery": recovery,
    }
    body = "".join(f"    {name}: {value},\n" for name, value in fields.items())
    statics.append(f"static DESIGN: Design<{sizes}> = Design {{\n{body}}};")
    return Plan(
        f"kfbank::SteadyOnsetBank<{sizes}, {arguments['window']}>",
        ["Ok(Monitor::new(&DESIGN))"],
        parts.steady_onset(faults, arguments["window"]),
        8,
        {"x": (n, from_iterator("state"))},
        "\n\n".join(["use kfbank::tables::{Design, Fault, Gain, Motion, Plant, Watch};", *statics]),
        count * parts.real,
    )
