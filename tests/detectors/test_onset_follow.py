"""After an alarm, "follow" isolates the fault and goes on to report later changes."""

import kfbank_rs as kf
import numpy as np
import pytest
from kfbank_rs.scenarios import navigation
from numpy.testing import assert_allclose
from oracles.sampling import sensor_fault_logs

PLANT = navigation()
NOISE = kf.Model(A=0, C=0, Q=1, R=1)


def shifts(**levels):
    return {name: NOISE.replace(output_offset=level) for name, level in levels.items()}


def alarms_by_run(faults, ys):
    bank = kf.OnsetBank(PLANT.nominal, faults)
    for y in ys:
        bank.reset()
        yield bank.run(y).alarms


@pytest.fixture(scope="module")
def two_fault_logs():
    changes = [(800, PLANT.faults["0010"]), (1600, PLANT.nominal), (2400, PLANT.faults["0001"])]
    return sensor_fault_logs(np.random.default_rng(1), PLANT.nominal, changes, 200, 3200)


def test_reports_each_change_once_and_recoveries_too():
    bank = kf.OnsetBank(NOISE, shifts(up=4, down=-4))
    alarms, references = [], [bank.reference]
    for level in [0, 4, -4, 0]:
        alarms += bank.run([level] * 50).alarms
        references.append(bank.reference)

    found = [(a.index, a.onset, a.fault, a.isolated) for a in alarms]
    assert found == [(51, 50, "up", True), (100, 100, "down", True), (151, 150, "nominal", True)]
    assert_allclose([a.statistic for a in alarms], [16, 32, 16])
    assert references == ["nominal", "nominal", "up", "down", "nominal"]


def test_near_faults_are_listed_at_once_and_isolated_when_one_leads():
    # A row of 4 adds 8 to "high" and 7.5 to "low": the lead passes 4.8 at the tenth.
    bank = kf.OnsetBank(NOISE, shifts(low=3, high=4, down=-4), margin=4.8)
    (first,) = bank.run([-1] * 20 + [4] * 9).alarms
    assert (first.index, first.onset, first.isolated) == (21, 20, False)
    assert tuple(first.candidates) == ("high", "low")
    assert bank.reference == "nominal"

    (second,) = bank.run([4] * 50).alarms
    assert (second.index, second.onset, second.isolated) == (29, 20, True)
    assert tuple(second.candidates) == ("high",)
    assert bank.reference == "high"


def test_twins_stay_unisolated_and_the_next_change_is_still_seen():
    bank = kf.OnsetBank(NOISE, shifts(one=4, twin=4, down=-4))
    (alarm,) = bank.run([0] * 20 + [4] * 500).alarms
    assert (set(alarm.candidates), alarm.isolated) == ({"one", "twin"}, False)

    (recovery,) = bank.run([0] * 10).alarms
    assert (recovery.onset, recovery.fault) == (520, "nominal")


def test_reset_returns_to_the_nominal_reference():
    bank = kf.OnsetBank(NOISE, shifts(up=4))
    bank.run([4] * 5)
    assert bank.reference == "up"
    bank.reset()
    assert bank.reference == "nominal"


def test_the_first_alarm_is_that_of_a_bank_that_stops(two_fault_logs):
    for y in two_fault_logs[:5, 700:900]:
        following = kf.OnsetBank(PLANT.nominal, PLANT.faults).run(y)
        stopping = kf.OnsetBank(PLANT.nominal, PLANT.faults, after_alarm="stop").run(y)
        assert following.alarms[0] == stopping.alarms[0]


def test_two_faults_and_a_recovery_are_isolated_in_order(two_fault_logs):
    faults = {name: PLANT.faults[name] for name in ("0010", "0001")}
    right = [
        [alarm.fault for alarm in alarms if alarm.isolated] == ["0010", "nominal", "0001"]
        for alarms in alarms_by_run(faults, two_fault_logs)
    ]
    assert np.mean(right) >= 0.9


@pytest.mark.slow
def test_with_all_faults_the_first_alarm_after_each_change_lists_it(two_fault_logs):
    listed = [
        [
            next((truth in a.candidates for a in alarms if a.index >= start), False)
            for start, truth in [(800, "0010"), (1600, "nominal"), (2400, "0001")]
        ]
        for alarms in alarms_by_run(PLANT.faults, two_fault_logs[:60])
    ]
    assert np.mean(listed, axis=0).min() >= 0.95


@pytest.mark.slow
def test_whichever_fault_occurs_the_first_alarm_lists_it():
    rng = np.random.default_rng(2)
    listed = []
    for name, fault in PLANT.faults.items():
        ys = sensor_fault_logs(rng, PLANT.nominal, [(200, fault)], 8, 900)
        listed += [name in alarms[0].candidates for alarms in alarms_by_run(PLANT.faults, ys)]
    assert np.mean(listed) >= 0.95
