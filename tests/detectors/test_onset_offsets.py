"""The onset bank's steady path in vector lanes, where hypotheses are offsets from one filter.

Scalar code keeps a state for each hypothesis, and `test_onset_reference.py` holds it to whole
filters. So it serves as the reference here, on logs too long for those.
"""

import pickle
from itertools import pairwise

import kfbank_rs as kf
import numpy as np
import pytest
from kfbank_rs._core import cpu_levels
from kfbank_rs.scenarios import navigation
from numpy.testing import assert_allclose, assert_array_equal
from oracles.models import random_model, with_fault
from paths import SAMPLES

ROWS = 2400
PLANT = navigation()
pytestmark = pytest.mark.parametrize("level", [cpu for cpu in cpu_levels() if cpu != "scalar"])


def on(level, monkeypatch, build):
    monkeypatch.setenv("KFBANK_CPU", level)
    return build()


def random_case(seed):
    """Faint faults, so that hypotheses live long; in a log with a fault and a gap."""
    rng = np.random.default_rng(seed)
    size = [(1, 1), (2, 1), (3, 3), (4, 4), (5, 2), (8, 1), (9, 2), (13, 9)][seed % 8]
    nominal = random_model(rng, *size, inputs=seed % 3 + 1)
    faults = {}
    for name in rng.permutation(["A", "B", "C", "D", "Q", "R", "state_offset"])[: seed % 3 + 1]:
        change = with_fault(rng, nominal, name)[name] - nominal[name]
        faults[str(name)] = kf.Model(**nominal | {name: nominal[name] + change * 0.15})
    nominal, u = kf.Model(**nominal), rng.normal(size=(ROWS, seed % 3 + 1))
    schedule = {0: nominal, 1500: next(iter(faults.values())), 1900: nominal}
    y = np.array(kf.simulate(schedule, ROWS, u=u, seed=seed).y)
    y[1000, 0] = np.nan
    options = {
        "window": int(rng.choice([1, 3, 8, 15, 40, 300])),
        "elder": bool(seed % 5),
        "after_alarm": ["restart", "follow", "restart", "stop"][seed // 2 % 4],
        "threshold": 8.0,
    }
    return (lambda **more: kf.OnsetBank(nominal, faults, **options | more)), y, u


def in_pieces(bank, y, u, cuts):
    edges = [0, *cuts, len(y)]
    results = [bank.run(y[a:b], None if u is None else u[a:b]) for a, b in pairwise(edges)]
    statistic = np.concatenate([result.statistic for result in results])
    return statistic, [alarm for result in results for alarm in result.alarms]


def assert_agree(statistic, alarms, expected, tolerance=1e-8):
    assert_allclose(statistic, expected.statistic, rtol=tolerance, atol=tolerance)
    assert [(a.index, a.fault) for a in alarms] == [(a.index, a.fault) for a in expected.alarms]


@pytest.mark.parametrize("seed", range(24))
def test_offsets_agree_with_states_however_the_log_is_cut(level, monkeypatch, seed):
    build, y, u = random_case(seed)
    scalar, bank = on("scalar", monkeypatch, build), on(level, monkeypatch, build)
    whole = bank.run(y, u)
    assert_agree(whole.statistic, whole.alarms, scalar.run(y, u))
    assert_allclose(bank.x, scalar.x, rtol=1e-8, atol=1e-8)
    # Pieces of 20 rows go row by row, and longer ones in stretches.
    for cuts in (range(20, ROWS, 20), np.sort(np.random.default_rng(seed).choice(ROWS, 15))):
        bank.reset()
        statistic, alarms = in_pieces(bank, y, u, cuts)
        assert_array_equal(statistic, whole.statistic)
        assert alarms == whole.alarms


@pytest.mark.parametrize("seed", range(8, 20))
def test_saved_offsets_resume_on_any_level(level, monkeypatch, seed):
    build, y, u = random_case(seed)
    expected = on(level, monkeypatch, build).run(y, u)
    for cut in (701, 998, 1550):
        bank = on(level, monkeypatch, build)
        first = bank.run(y[:cut], u[:cut])
        for other in cpu_levels():
            monkeypatch.setenv("KFBANK_CPU", other)
            rest = pickle.loads(pickle.dumps(bank)).run(y[cut:], u[cut:])
            statistic = np.concatenate([first.statistic, rest.statistic])
            assert_agree(statistic, first.alarms + rest.alarms, expected, 1e-8 * (other != level))


@pytest.mark.parametrize("seed", range(8))
def test_single_precision(level, monkeypatch, seed):
    build, y, u = random_case(seed)
    # With no drop level and no threshold, rounding cannot tip a decision.
    calm = {"beta": 1e-300, "threshold": 1e9, "elder": False, "window": 15}
    expected = on("scalar", monkeypatch, lambda: build(**calm)).run(y, u)
    bank = on(level, monkeypatch, lambda: build(**calm, dtype="float32"))
    whole = bank.run(y, u)
    assert_agree(whole.statistic, whole.alarms, expected, 2e-3)
    bank.reset()
    assert_array_equal(in_pieces(bank, y, u, range(20, ROWS, 20))[0], whole.statistic)


@pytest.mark.parametrize("spike", [1e4, 1e9, 1e30, 1e140])
def test_a_spike_leaves_no_more_trace_than_in_scalar_code(level, monkeypatch, spike):
    # The fault's filter forgets far more slowly than the reference does.
    nominal = kf.Model(A=0.99, C=1, Q=1, R=0.01)
    y = np.array(kf.simulate(nominal, ROWS, seed=1).y)
    y[1200] = spike

    def build():
        return kf.OnsetBank(nominal, {"noisy": nominal.replace(R=100)}, after_alarm="restart")

    result = on(level, monkeypatch, build).run(y)
    assert_agree(result.statistic, result.alarms, on("scalar", monkeypatch, build).run(y), 1e-7)


@pytest.mark.parametrize(
    "change",
    [
        {"Q": 1e12},
        {"R": 1e14},
        {"R": 1e-12},
        {"C": 0.0},
        {"A": 1.0, "C": 0.0, "P0": 1.0},
        {"A": 1.0, "Q": 0.0, "P0": 1.0},
        {"A": 1.5, "P0": 1.0},
        {"A": 0.0},
        {"output_offset": 1e8},
    ],
    ids=str,
)
def test_extreme_faults(level, monkeypatch, change):
    nominal = kf.Model(A=0.9, C=1, Q=1e-3, R=1)
    y = kf.simulate(nominal, 1200, seed=2).y

    def build():
        faults = {"fault": nominal.replace(**change)}
        return kf.OnsetBank(nominal, faults, beta=1e-300, window=20, after_alarm="restart")

    result = on(level, monkeypatch, build).run(y)
    assert_agree(result.statistic, result.alarms, on("scalar", monkeypatch, build).run(y))


@pytest.mark.parametrize(("bad", "text"), [(np.inf, "row 1300"), (1e200, "row 1300")])
def test_a_bad_row_in_a_stretch_is_named_and_undone(level, monkeypatch, bad, text):
    y = np.array(kf.simulate(PLANT.nominal, ROWS, seed=3).y)
    bank = on(level, monkeypatch, lambda: kf.OnsetBank(PLANT.nominal, PLANT.faults))
    expected = bank.run(y)
    bank.reset()
    bank.run(y[:600])
    broken = y[600:].copy()
    broken[700, 1] = bad
    with pytest.raises(kf.InputError, match=text):
        bank.run(broken)
    assert_array_equal(bank.run(y[600:]).statistic, expected.statistic[600:])


def test_a_slow_filter_far_from_zero_has_no_bias(level, monkeypatch):
    barometer = kf.Model(A=1, C=1, Q=1e-4, R=1, x0=101_325, P0=1)
    faults = {"drift": barometer.replace(Q=4e-4), "noisy": barometer.replace(R=2)}
    y = kf.simulate(barometer, 50_000, seed=1).y
    exact = on("scalar", monkeypatch, lambda: kf.OnsetBank(barometer, faults)).run(y)
    errors = {}
    for cpu in ("scalar", level):
        monkeypatch.setenv("KFBANK_CPU", cpu)
        result = kf.OnsetBank(barometer, faults, dtype="float32").run(y)
        errors[cpu] = np.abs(result.statistic - exact.statistic).mean()
    assert errors[level] < 2 * errors["scalar"]


def test_a_fault_that_grows_in_a_state_it_cannot_see(level, monkeypatch):
    noise = np.diag([1.0, 0.0])
    nominal = kf.Model(A=np.diag([0.9, 1]), C=[[1, 1]], Q=noise, R=1, x0=[0, 20], P0=noise)
    fault = nominal.replace(A=np.diag([0.9, 1.01]), C=[[1, 0]])
    y = kf.simulate({0: nominal, 5000: fault, 5020: nominal}, 5200, seed=1).y
    bank = on(
        level, monkeypatch, lambda: kf.OnsetBank(nominal, {"f": fault}, window=20, elder=False)
    )
    assert [(a.index, a.fault) for a in bank.run(y).alarms] == [(5000, "f"), (5020, "nominal")]


def test_offsets_in_format_1_still_load(level, monkeypatch):
    sample = pickle.loads((SAMPLES / "OnsetBank" / "offsets-1.pickle").read_bytes())
    faults = {"0001": PLANT.faults["0001"]}
    expected = on("scalar", monkeypatch, lambda: kf.OnsetBank(PLANT.nominal, faults)).run(
        sample["y"]
    )
    for cpu in ("scalar", level):
        bank = on(cpu, monkeypatch, lambda: pickle.loads(sample["bank"]))
        assert_allclose(bank.run(sample["y"][400:]).statistic, expected.statistic[400:], atol=1e-8)
