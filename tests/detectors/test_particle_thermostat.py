"""The thermostat scenario, and the particle bank on it."""

from dataclasses import replace

import kfbank_rs as kf
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

PLANT = kf.scenarios.thermostat()


@pytest.mark.parametrize("seed", range(5))
def test_the_heater_fails_at_a_command_to_turn_off_near_row_370(seed):
    log = PLANT.simulate(seed)
    onset = np.flatnonzero(log.mode)[0]
    assert abs(onset - 370) < 30
    assert_array_equal(log.mode[onset:], 1)
    assert_array_equal(log.u[onset - 2 : onset, 0], [1, 0])
    assert np.abs(log.x[:onset] - 20).max() < 1.4
    assert log.x[-1, 0] > 23


def test_the_command_has_hysteresis():
    log = PLANT.simulate(0)
    x, u = log.x[1:, 0], log.u[:, 0]
    assert_array_equal(u[1:], np.where(x < 19, 1, np.where(x > 21, 0, u[:-1])))


def test_the_loop_equals_an_open_run_with_its_commands_and_modes():
    stages = (("nominal", 100), ("stuck off", 150), ("nominal", 200), ("stuck on", 150))
    log = replace(PLANT, schedule=stages).simulate(4)
    starts = [0, *np.flatnonzero(np.diff(log.mode)) + 1]
    assert_array_equal(log.mode[starts], [0, 2, 0, 1])
    models = list(PLANT.modes.values())
    expected = kf.simulate({k: models[log.mode[k]] for k in starts}, u=log.u, seed=4)
    assert_allclose(log.x, expected.x, rtol=1e-12)
    assert_allclose(log.y, expected.y, rtol=1e-12)


@pytest.mark.parametrize("horizon", [None, (5, 50)])
@pytest.mark.parametrize("seed", range(3))
def test_the_bank_names_the_fault_within_half_a_cycle(horizon, seed):
    log = PLANT.simulate(seed)
    bank = kf.ParticleBank(PLANT.modes, dwell=200, prior=[1, 0, 0], hold=10, horizon=horizon)
    (alarm,) = bank.run(log.y, log.u).alarms
    assert alarm.candidates == ("stuck on",)
    assert 0 < alarm.index - np.flatnonzero(log.mode)[0] < 41
