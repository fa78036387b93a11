"""For each kind of detector, the Rust that builds it with fixed sizes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ... import detectors
from ..._base.settings import wald_levels
from ...detectors import Detector
from ...detectors._onset import onset_levels as onset_levels
from ...detectors._signature import resolve
from ..._base.literals import array, boolean, option, real
from ...detectors._memory import Parts
from ...detectors._plan import Plan, from_iterator, from_slice
from ...detectors._onset_tables import settled_tables

Arguments = dict[str, Any]
# With more models than this, only the nominal model's tables are measured.
_MOST_REFERENCES = 32


def _doubles(values: Any) -> str:
    return "&" + array(np.ravel(values), kind="f64")


def _double(value: float) -> str:
    return real(value, "f64")


def _form(arguments: Arguments) -> str:
    return f"kfbank::Form::{arguments['form'].title()}"


def _options(start: str, name: str = "options", **fields: object) -> list[str]:
    return [
        f"let mut {name} = kfbank::{start};",
        *(f"{name}.{k} = {v};" for k, v in fields.items()),
    ]


def _sprt(detector: Detector[Any], arguments: Arguments, parts: Parts) -> Plan:
    lower, upper = wald_levels(arguments["alpha"], arguments["beta"])
    levels = f"kfbank::Thresholds {{ lower: {_double(lower)}, upper: {_double(upper)} }}"
    decided = "monitor.decision().map_or(-1.0, |end| u8::from(end.is_fault).into())"
    return Plan(
        "kfbank::Sprt<Real, Shape>",
        [f"Monitor::new(&models[0], &models[1], {levels}, {_form(arguments)})"],
        2 * parts.filter(),
        38,
        {"decision": (1, f"out.fill({decided})")},
    )


def _onset(detector: Detector[Any], arguments: Arguments, parts: Parts) -> Plan:
    count, window = len(detector._models), arguments["window"]
    follows = arguments["after_alarm"] == "follow" and count <= _MOST_REFERENCES
    tables = (settled_tables(detector, reference) for reference in range(count if follows else 1))
    ages = max((len(own["peak"]) for table in tables for own in table or ()), default=0)
    lower, upper, log_prior = onset_levels(arguments)
    options = _options(
        "OnsetOptions::default()",
        thresholds=f"kfbank::Thresholds {{ lower: {_double(lower)}, upper: {_double(upper)} }}",
        elder=boolean(arguments["elder"]),
        after_alarm=f"kfbank::AfterAlarm::{arguments['after_alarm'].title()}",
        margin=_double(arguments["margin"]),
        warmup=arguments["warmup"],
        log_prior=_doubles(log_prior),
        form=_form(arguments),
    )
    return Plan(
        f"kfbank::FixedOnsetBank<Real, STATES, OUTPUTS, INPUTS, {count}, {window}, {ages}>",
        [*options, "Monitor::new(&models, &options)"],
        parts.onset(count, window, ages),
        60,
        {"x": (parts.n, from_iterator("state"))},
    )


def _mode_options(arguments: Arguments, name: str = "options") -> list[str]:
    return _options(
        "ModeOptions::default()",
        name,
        prior=_doubles(arguments["prior"]),
        confidence=_double(arguments["confidence"]),
        hold=arguments["hold"],
        form=_form(arguments),
    )


def _modes(detector: Detector[Any], arguments: Arguments, parts: Parts) -> Plan:
    count, mixing = len(detector._models), "transition" in arguments
    if mixing:
        kind, law = "Imm", _doubles(arguments["transition"])
    else:
        method = arguments["method"].title().replace("_", "")
        kind = "IsolationBank"
        law = f"kfbank::Forgetting::{method}({_double(arguments['forgetting'])})"
    readable = {"probability": (count, "monitor.write_probabilities(out)")}
    if "x" not in detector._absent:
        readable["x"] = (parts.n, "monitor.write_state(out)")
    if arguments["parameters"]:
        table = np.array(list(arguments["parameters"].values()))
        fill = f"monitor.write_parameter_mean(&{array(table.ravel(), arguments['dtype'])}, out)"
        readable["parameter_mean"] = (table.shape[1], fill)
    return Plan(
        f"kfbank::{kind}<Real, Shape, Const<{count}>>",
        [*_mode_options(arguments), f"Monitor::new(&models, {law}, &options)"],
        parts.modes(count, mixing=mixing),
        50,
        readable,
    )


def _glr(detector: Detector[Any], arguments: Arguments, parts: Parts) -> Plan:
    faults, window = arguments["faults"], arguments["window"]
    lines = ["let signatures = ["]
    for name, fault in faults.items():
        *vectors, ramp, lags = resolve(name, fault, detector.model)
        state, output = (f"&{array(vector, arguments['dtype'])}.into()" for vector in vectors)
        lines.append(f"    signature({state}, {output}, {boolean(ramp)}, {boolean(lags)})?,")
    helper = [
        "type Column<const N: usize> = kfbank::nalgebra::SVector<Real, N>;",
        "let signature = |state: &Column<STATES>, output: &Column<OUTPUTS>, ramp, state_lags| {",
        "    let mut signature = kfbank::Signature::new(Shape {}, state, output)?;",
        "    (signature.ramp, signature.state_lags) = (ramp, state_lags);",
        "    Ok::<_, kfbank::Error>(signature)",
        "};",
    ]
    options = _options(
        "GlrOptions::default()",
        threshold=_double(arguments["threshold"]),
        margin=_double(arguments["margin"]),
        form=_form(arguments),
    )
    return Plan(
        f"kfbank::Glr<Real, Shape, Const<{len(faults)}>, Const<{window}>>",
        [*helper, *lines, "];", *options, "Monitor::new(&models[0], &signatures, &options)"],
        parts.glr(len(faults), window),
        50,
        {"x": (parts.n, from_iterator("state")), "fault": (len(faults), from_slice("faults"))},
    )


def _detection(detector: Any, arguments: Arguments, parts: Parts) -> Plan:
    directions, window = arguments["directions"].values(), arguments["window"]
    count = len(directions)
    listed = ", ".join("&" + array(direction, arguments["dtype"]) for direction in directions)
    options = _options(
        "DetectionOptions::default()",
        threshold=_double(arguments["threshold"]),
        quiet=option(arguments["quiet"]),
        weighted=boolean(arguments["weighted"]),
        gain=_doubles(detector._gain),
    )
    methods = {"fault": "faults", "fault_std": "fault_deviations", "score": "scores"}
    return Plan(
        f"kfbank::DetectionFilter<Real, Shape, Const<{count}>, Const<{window}>>",
        [*options, f"Monitor::new(&models[0], &[{listed}], &options)"],
        parts.detection(count, window),
        45,
        {"x": (parts.n, from_slice("state"))}
        | {name: (count, from_slice(method)) for name, method in methods.items()},
    )


def _innovation(detector: Detector[Any], arguments: Arguments, parts: Parts) -> Plan:
    symptom = f"kfbank::Symptom::{arguments['test'].title()}"
    options = _options(
        f"InnovationOptions::new({symptom}, {_double(arguments['threshold'])})",
        smoothing=_double(arguments["smoothing"]),
        quiet=arguments["quiet"],
        form=_form(arguments),
    )
    return Plan(
        "kfbank::InnovationTest<Real, Shape>",
        [*options, "Monitor::new(&models[0], &options)"],
        parts.innovation(),
        38,
        {"shares": (parts.m, "{ out.fill(0.0); " + from_slice("shares") + " }")},
    )


def _test(arguments: Arguments, states: int) -> tuple[list[str], int, int]:
    """Return the lines that set a predictor `test`, and the room for its window and points."""
    if arguments["rule"] == "kl":
        rule = f"Divergence {{ fault_probability: {_double(arguments['fault_probability'])} }}"
        points = 64 if states == 1 else max(128 // states, 4) * states
    else:
        rule = f"ChiSquare {{ false_alarm_rate: {_double(arguments['false_alarm_rate'])} }}"
        points = 0
    threshold = arguments.get("threshold")
    lines = _options(
        "PredictorOptions::default()",
        "test",
        horizon=tuple(arguments["horizon"]),
        rule=f"kfbank::Rule::{rule}",
        threshold=option(None if threshold is None else _double(threshold)),
    )
    return lines, arguments["horizon"][1] + 1, points


def _predictor(detector: Detector[Any], arguments: Arguments, parts: Parts) -> Plan:
    lines, span, points = _test(arguments, parts.n)
    return Plan(
        f"kfbank::PredictorTest<Real, Shape, Const<{span}>, Const<{points}>>",
        [*lines, f"Monitor::new(&models[0], &test, {arguments['quiet']}, {_form(arguments)})"],
        parts.predictor(span, points),
        100 if points else 75,
        {
            "x": (parts.n, from_slice("state")),
            "prediction": (parts.n, "monitor.write_prediction(out)"),
        },
    )


def _particles(detector: Detector[Any], arguments: Arguments, parts: Parts) -> Plan:
    count, particles = len(detector._models), arguments["particles"]
    lines, span, points = _test(arguments, parts.n) if "horizon" in arguments else ([], 0, 0)
    options = _options(
        "ParticleOptions::default()",
        modes="modes",
        seed=arguments["seed"],
        test=option("test" if lines else None),
        penalty=_double(arguments["penalty"]),
    )
    sizes = ", ".join(f"Const<{size}>" for size in (count, particles, span, points))
    last = f"Monitor::new(&models, {_doubles(arguments['transition'])}, &options)"
    return Plan(
        f"kfbank::ParticleBank<Real, Shape, {sizes}>",
        [*lines, *_mode_options(arguments, "modes"), *options, last],
        parts.particles(count, particles, span, points),
        53 + (0 if not span else 55 if points else 30),
        {"probability": (count, from_slice("probabilities")), "x": (parts.n, from_slice("state"))},
    )


PLANS: dict[type, Callable[[Any, Arguments, Parts], Plan]] = {
    detectors.SPRT: _sprt,
    detectors.OnsetBank: _onset,
    detectors.IsolationBank: _modes,
    detectors.IMM: _modes,
    detectors.GLR: _glr,
    detectors.DetectionFilter: _detection,
    detectors.InnovationTest: _innovation,
    detectors.PredictorTest: _predictor,
    detectors.ParticleBank: _particles,
}
