"""The GLR against batch least squares, which uses no filter."""

import kfbank_rs as kf
import numpy as np
import pytest
from catalogue import FORMS
from numpy.testing import assert_allclose, assert_array_equal
from oracles.batch import condition
from oracles.models import by_row, random_log, random_model, varying, with_gaps
from oracles.regression import Regression, profile, response

NEVER = 1e12
CLOSE = {"rtol": 1e-7, "atol": 1e-8}
KINDS = ("state", "output", "both", "input", "state ramp", "output ramp", "input ramp")


def random_faults(rng, model):
    (m, n), inputs = model["C"].shape, model["B"].shape[1]
    sizes = {"state": n, "output": m, "input": inputs}
    faults = {}
    for kind in KINDS:
        parts = ("state", "output") if kind == "both" else kind.split()[:1]
        faults[kind] = {part: rng.normal(size=sizes[part]) for part in parts}
        faults[kind]["shape"] = "ramp" if "ramp" in kind else "step"
    return faults


def make(model, faults, **options):
    signatures = {name: kf.Signature(**fault) for name, fault in faults.items()}
    return kf.GLR(kf.Model(**model), signatures, **options)


def assert_matches_batch(model, faults, y, u, window, per_row=None, close=CLOSE, **options):
    """Check each fault by itself, since the largest would hide the others, and then all."""
    per_row = per_row or {}
    table = Regression(by_row(model, len(y), per_row), y, u).table(faults, window)
    cases = [({name: faults[name]}, table[:, [i]]) for i, name in enumerate(faults)]
    for catalogue, ratios in [*cases, (faults, table)]:
        detector = make(model, catalogue, window=window, threshold=NEVER, **options)
        statistic = detector.run(y, u, **per_row).statistic
        assert_allclose(statistic, ratios.max(axis=(1, 2)), err_msg=str(list(catalogue)), **close)


@pytest.mark.parametrize("gaps", [False, True], ids=["complete", "gaps"])
@pytest.mark.parametrize("correlated", [False, True], ids=["independent", "N"])
@pytest.mark.parametrize(("states", "channels", "window"), [(1, 1, 1), (3, 2, 7), (9, 4, 40)])
def test_the_statistic_is_the_batch_ratio(states, channels, window, correlated, gaps):
    rng = np.random.default_rng(states)
    model = random_model(rng, states, channels, correlated=correlated)
    y, u = random_log(rng, [model] * 30)
    y = with_gaps(rng, y) if gaps else y
    assert_matches_batch(model, random_faults(rng, model), y, u, window)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_and_precision(form, dtype):
    rng = np.random.default_rng(2)
    model = random_model(rng, 3, 3, correlated=True, singular=True)
    y, u = random_log(rng, [model] * 20)
    close = CLOSE if dtype is np.float64 else {"rtol": 1e-3, "atol": 1e-4}
    faults, y = random_faults(rng, model), with_gaps(rng, y)
    assert_matches_batch(model, faults, y, u, 6, close=close, form=form, dtype=dtype)


def test_an_input_bias_refuses_a_changing_b():
    glr = kf.GLR(kf.Model(A=0.5, B=1, C=1, Q=1, R=1))
    with pytest.raises(kf.InputError, match=r"'u\[0\] bias'.*B cannot change"):
        glr.run(np.zeros(3), np.zeros(3), B=[1, 2, 3])


def test_a_long_ramp_in_single_precision_alarms_as_in_double():
    model = kf.Model(A=0.5, C=1, Q=1, R=1)
    y = kf.simulate(model, 300_000, seed=1).y[:, 0] + 0.01 * np.arange(300_000)
    ramp = {"drift": kf.Signature(output=1, shape="ramp")}
    single, double = (kf.GLR(model, ramp, dtype=d).run(y).alarms for d in ("float32", "float64"))
    assert [a.index for a in single] == [a.index for a in double]


@pytest.mark.parametrize("names", ["A C G Q R N", "state_offset output_offset"])
def test_per_row_matrices(names):
    rng = np.random.default_rng(3)
    model = random_model(rng, 3, 2, correlated=True)
    per_row = varying(rng, model, 25, names.split())
    y, u = random_log(rng, by_row(model, 25, per_row))
    assert_matches_batch(model, random_faults(rng, model), with_gaps(rng, y), u, 8, per_row)


def test_an_input_bias_with_no_direct_path_starts_where_it_shows():
    rng = np.random.default_rng(4)
    model = random_model(rng, 3, 2) | {"D": np.zeros((2, 2))}
    faults = {name: f for name, f in random_faults(rng, model).items() if "input" in name}
    y, u = random_log(rng, [model] * 20)
    assert_matches_batch(model, faults, y, u, 5)


def test_a_fault_that_takes_rows_to_reach_an_output():
    rng = np.random.default_rng(5)
    chain = {"A": 0.5 * np.eye(3) + np.eye(3, k=1), "C": np.eye(1, 3)}
    model = random_model(rng, 3, 1) | chain
    y, u = random_log(rng, [model] * 20)
    assert_matches_batch(model, {"far": {"state": [0, 0, 1.0]}}, y, u, 5)


@pytest.mark.parametrize("correlated", [False, True], ids=["independent", "N"])
def test_onto_the_steady_path_off_it_and_back(correlated):
    rng = np.random.default_rng(6)
    model = random_model(rng, 2, 2, correlated=correlated)
    faults = {name: f for name, f in random_faults(rng, model).items() if name in KINDS[2:5]}
    y, u = random_log(rng, [model] * 150)
    y = with_gaps(rng, y, 70, 74)
    expected = Regression([model] * 150, y, u).table(faults, 9).max(axis=(1, 2))

    detector = make(model, faults, window=9, threshold=NEVER)
    for start, stop, steady in [(0, 3, False), (3, 70, True), (70, 74, False), (74, 150, True)]:
        statistic = detector.run(y[start:stop], u[start:stop]).statistic
        assert_allclose(statistic, expected[start:stop], **CLOSE)
        assert detector.steady == steady


def faulty_log(seed, events, rows, gaps):
    """A random plant and its log, with faults added as (kind, onset, size)."""
    rng = np.random.default_rng(seed)
    model = random_model(rng, 3, 3, correlated=True)
    faults = random_faults(rng, model)
    y, u = random_log(rng, [model] * rows)
    for kind, onset, size in events:
        y += size * response([model] * rows, faults[kind], onset)[1]
    return model, faults, with_gaps(rng, y) if gaps else y, u


@pytest.mark.parametrize("gaps", [False, True], ids=["complete", "gaps"])
@pytest.mark.parametrize("kind", KINDS)
def test_an_alarm_carries_the_batch_solution(kind, gaps):
    model, faults, y, u = faulty_log(7, [(kind, 50, 0.5 if "ramp" in kind else 3)], 70, gaps)
    batch = Regression([model] * 70, y, u)
    table = batch.table(faults, 12)
    row = np.flatnonzero(table.max(axis=(1, 2)) >= 14)[0]
    best = table[row].max(axis=1)
    ranked = [KINDS[i] for i in np.argsort(-best) if best[i] > best.max() - 3]
    onset = table[row, best.argmax()].argmax()
    fit = batch.fit(row, faults[ranked[0]], onset)

    alarm = make(model, faults, window=12, margin=3).run(y, u).alarms[0]
    assert (alarm.index, alarm.onset, alarm.fault) == (row, onset, ranked[0])
    assert (list(alarm.candidates), alarm.isolated) == (ranked, len(ranked) == 1)
    found = [alarm.statistic, alarm.magnitude, alarm.magnitude_std]
    assert_allclose(found, fit, **CLOSE)


@pytest.mark.parametrize("gaps", [False, True], ids=["complete", "gaps"])
@pytest.mark.parametrize("kind", KINDS)
def test_after_an_alarm_the_size_and_the_state_follow_the_batch_solution(kind, gaps):
    model, faults, y, u = faulty_log(8, [(kind, 40, 1 if "ramp" in kind else 5)], 70, gaps)
    fault, models = faults[kind], [model] * 70
    result = make(model, {kind: fault}, window=10, threshold=20).run(y, u)
    (alarm,) = result.alarms
    assert_array_equal(result.fault[: alarm.index], 0)
    plain = kf.KalmanFilter(kf.Model(**model)).run(y, u)
    assert_allclose(result.x[: alarm.index], plain.x[: alarm.index], **CLOSE)

    batch = Regression(models, y, u)
    on_state, on_output = response(models, fault, alarm.onset)
    for row in (alarm.index, alarm.index + 1, 69):
        size = batch.fit(row, fault, alarm.onset).size
        assert_allclose(result.fault[row], size * profile(fault, alarm.onset, 70)[row], **CLOSE)
        healthy, *_ = condition(models[: row + 1], (y - size * on_output)[: row + 1], u)
        assert_allclose(result.x[row], healthy + size * on_state[row], **CLOSE)


@pytest.mark.parametrize("gaps", [False, True], ids=["complete", "gaps"])
def test_a_second_fault_is_fitted_to_the_first_one_s_recursive_residuals(gaps):
    model, faults, y, u = faulty_log(9, [("state", 35, 6), ("output", 55, 4)], 70, gaps)
    faults = {name: faults[name] for name in ("state", "output")}
    result = make(model, faults, window=8).run(y, u)
    first, second = result.alarms[:2]
    assert (first.fault, second.fault) == ("state", "output")

    batch = Regression([model] * 70, y, u)
    batch.accept(first.index, faults["state"], first.onset)
    between = slice(first.index + 1, second.index + 1)
    expected = batch.table(faults, 8)[between, :, between].max(axis=(1, 2))
    assert_allclose(result.statistic[between], expected, **CLOSE)
    fit = batch.fit(second.index, faults["output"], second.onset)
    assert_allclose([second.statistic, second.magnitude, second.magnitude_std], fit, **CLOSE)
