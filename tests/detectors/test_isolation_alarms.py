"""When the isolation bank and the IMM raise alarms, on logs whose odds can be worked by hand."""

import pickle

import kfbank_rs as kf
import numpy as np
import pytest
from mode_cases import each_cpu_level, offsets
from numpy.testing import assert_allclose
from scipy.special import expit

KINDS = {
    "log odds": lambda modes, **options: kf.IsolationBank(modes, forgetting=0.5, **options),
    "probability": lambda modes, **o: kf.IsolationBank(modes, "probability", forgetting=0.9, **o),
    "imm": lambda modes, **options: kf.IMM(modes, dwell=20, **options),
}


@pytest.fixture(params=[(kind, dtype) for kind in KINDS for dtype in ("f8", "f4")], ids="-".join)
def build(request):
    """Levels 6 apart give 18 nats a row, so each kind follows a change within a row."""
    kind, dtype = request.param
    usual = {"confidence": 0.9, "hold": 5, "dtype": dtype}
    return lambda modes, **options: KINDS[kind](modes, **usual | options)


def summary(alarms):
    return [(alarm.onset, set(alarm.candidates), alarm.isolated) for alarm in alarms]


def test_an_alarm_waits_for_confidence_and_then_for_the_hold(monkeypatch):
    # The log odds of "high" fall by 0.5 a row to -5, then gain 0.5 a row: ln 9 is passed at row 24.
    y = [0] * 10 + [1] * 30
    for _ in each_cpu_level(monkeypatch):
        bank = kf.IsolationBank(offsets(low=0, high=1), forgetting=1, confidence=0.9, hold=4)
        result = bank.run(y)
        assert [(a.index, a.onset, a.fault, a.isolated) for a in result.alarms] == [
            (27, 10, "high", True)
        ]
        odds = np.cumsum(np.array(y) - 0.5)
        assert_allclose(result.statistic[:27], expit(odds[:27]))
        assert_allclose(result.statistic[28:], expit(-odds[28:]))
        assert result.alarms[0].statistic == pytest.approx(expit(odds[27]))


def test_each_change_and_the_repair_are_reported_once(build):
    alarms = build(offsets(a=0, b=6, c=12)).run(np.repeat([0, 6, 12, 6, 0], 30)).alarms
    assert summary(alarms) == [(30 * (i + 1), {name}, True) for i, name in enumerate("bcba")]
    assert all(4 <= alarm.index - alarm.onset <= 5 for alarm in alarms)


def test_a_blip_shorter_than_the_hold_is_ignored(build):
    result = build(offsets(a=0, b=6)).run(([0] * 20 + [6] * 3) * 5)
    assert result.mode.any()
    assert result.alarms == []


def test_the_mode_of_highest_prior_is_accepted_at_first(build):
    modes, prior = offsets(a=0, b=6), {"a": 1, "b": 2}
    assert build(modes, prior=prior).run([6] * 20).alarms == []
    assert summary(build(modes, prior=prior).run([0] * 20).alarms) == [(0, {"a"}, True)]


def test_twins_are_reported_together_and_once(build):
    # The healthy mode is in the middle, so that the tridiagonal operator favours neither twin.
    bank = build(offsets(left=6, healthy=0, right=6), prior=[1, 2, 1])
    alarms = bank.run([0] * 30 + [6] * 200 + [0] * 30).alarms
    assert summary(alarms) == [(30, {"left", "right"}, False), (230, {"healthy"}, True)]


def test_twins_are_isolated_when_a_second_sensor_comes_back(build):
    def mode(*levels):
        return kf.Model(A=0, C=[[0], [0]], Q=0, R=np.eye(2), output_offset=levels)

    modes = {"left": mode(6, -3), "healthy": mode(0, 0), "right": mode(6, 3)}
    y = np.repeat([[0, 0], [6, np.nan], [6, 3]], 30, axis=0)
    first, second = build(modes, prior=[1, 2, 1]).run(y).alarms
    assert summary([first]) == [(30, {"left", "right"}, False)]
    assert (second.index, second.fault, second.isolated) == (64, "right", True)


def test_faults_that_take_turns_are_reported_together_after_four_holds():
    bank = kf.IsolationBank(offsets(a=0, b=20, c=26), forgetting=0, confidence=0.9, hold=5)
    alarms = bank.run([0] * 30 + [20, 20, 26, 26] * 30).alarms
    assert summary(alarms) == [(30, {"b", "c"}, False)]
    assert alarms[0].index == 30 + 4 * 5 - 1


def test_a_long_gap_raises_no_alarm(build):
    modes = offsets(**{f"m{i}": 6 * i for i in range(16)})
    assert build(modes).run([0] * 30 + [np.nan] * 2000 + [0] * 30).alarms == []


def test_a_pickle_keeps_a_hold_that_is_under_way(build):
    modes, y = offsets(left=6, healthy=0, right=6), [0] * 10 + [6] * 20 + [0] * 10
    bank, alarms = build(modes, prior=[1, 2, 1]), []
    for row in y:
        bank = pickle.loads(pickle.dumps(bank))
        alarms += bank.step(row)
    assert len(alarms) == 2
    assert alarms == build(modes, prior=[1, 2, 1]).run(y).alarms
