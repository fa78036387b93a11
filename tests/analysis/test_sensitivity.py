"""The smallest step that is found in 9 runs of 10, against formulas and plain simulations."""

import copy
import pickle

import kfbank_rs as kf
import numpy as np
import pandas as pd
import pytest
from catalogue import CATALOGUE
from oracles.models import random_model
from pandas.testing import assert_frame_equal
from scipy.optimize import brentq
from scipy.signal import lfilter
from scipy.stats import ncx2

NOISE = kf.Model(A=0, C=[[0], [0]], Q=1, R=np.diag([1e-6, 400]), outputs=["fine", "rough"])
ROW_TEST = kf.InnovationTest(NOISE, "row", threshold=25)
PLANT = kf.Model(A=0.8, B=1, C=[[1], [0.5]], Q=0.3, R=np.eye(2))
FAULTS = {"bias": PLANT.replace(output_offset=[2, 0]), "noise": PLANT.replace(R=9 * np.eye(2))}
pytestmark = pytest.mark.filterwarnings("error")


def deviations(readings, channels=2):
    """Return the step that one of so many independent rows shows `ROW_TEST` 9 times in 10."""
    return brentq(lambda step: ncx2.cdf(25, channels, step**2) ** readings - 0.1, 0.01, 20)


def share_found(detector, channel, step, within, runs=300):
    """Start afresh for each run, with no saved state and no search."""
    u, found = np.zeros((400 + within, detector.model.n_inputs)), []
    for seed in range(runs):
        y = kf.simulate(detector.model, len(u), u, seed=1000 + seed).y
        y[400:, channel] += step
        detector.reset()
        alarms = [alarm.index for alarm in detector.run(y, u, keep=()).alarms]
        if min(alarms, default=400) >= 400:
            found.append(bool(alarms))
    return np.mean(found)


@pytest.mark.parametrize("within", [1, 10, 100])
def test_single_rows_have_a_closed_form(within):
    table = kf.sensitivity(ROW_TEST, within=within)
    assert (list(table), list(table.index)) == (["step", "up", "down"], ["fine", "rough"])
    expected = deviations(within) * np.array([[1e-3], [20]]) * np.ones(3)
    np.testing.assert_allclose(table, expected, rtol=0.05)


@pytest.mark.parametrize(
    "detector",
    [
        kf.InnovationTest(PLANT),
        kf.ChannelBank(PLANT),
        kf.GLR(PLANT, window=20),
        kf.OnsetBank(PLANT, FAULTS, warmup=300, after_alarm="stop"),
        kf.IMM({"nominal": PLANT, **FAULTS}, hold=10),
        kf.InnovationTest(PLANT.replace(A=1, x0=0, P0=100)),
    ],
    ids=lambda detector: type(detector).__name__,
)
def test_a_plain_simulation_finds_that_step_in_9_runs_of_10(detector):
    table = kf.sensitivity(detector, within=30)
    for channel, step in enumerate([table["up"].iloc[0], -table["down"].iloc[1]]):
        # The step has a sampling error of 2%.
        less, more = (share_found(detector, channel, step * factor, 30) for factor in (0.9, 1.1))
        assert less < 0.9 < more


@pytest.mark.parametrize("name", [name for name, entry in CATALOGUE.items() if entry.alarms])
@pytest.mark.filterwarnings("ignore:with no step")
def test_any_detector_gives_sizes_and_is_left_as_it_was(name):
    plant = kf.Model(**random_model(np.random.default_rng(1), 3, 2))
    faults = {"bias": plant.replace(output_offset=plant.output_offset + 4)}
    detector = CATALOGUE[name].build(plant, faults)
    log = kf.simulate(plant, u=np.ones((100, plant.n_inputs)), seed=0)
    detector.run(log.y, log.u)
    before = pickle.dumps(detector)
    table = kf.sensitivity(detector, within=60, healthy=log.y, u=log.u)
    assert (table > 0).all(axis=None)
    assert pickle.dumps(detector) == before


def test_the_result_repeats():
    assert_frame_equal(kf.sensitivity(ROW_TEST), kf.sensitivity(copy.deepcopy(ROW_TEST)))


def test_a_step_that_is_never_found_is_infinite():
    bank = kf.OnsetBank(NOISE, {"up": NOISE.replace(output_offset=[0, 20])})
    table = kf.sensitivity(bank, within=50)
    assert np.isfinite(table).values.tolist() == [[False] * 3, [False, True, False]]


def test_an_sprt_has_its_step_from_row_0():
    """After one row, the log ratio is 2 y - 2, and must reach ln 99."""
    noise = kf.Model(A=0, C=0, Q=1, R=1)
    test = kf.SPRT(noise, noise.replace(output_offset=2), 0.01, 0.01)
    for healthy in (None, kf.simulate(noise, 500, seed=1).y):
        up = kf.sensitivity(test, within=1, healthy=healthy)["up"].item()
        assert up == pytest.approx(np.log(99) / 2 + 1 + 1.2816, rel=0.05)


def test_recorded_logs_with_gaps():
    logs = [kf.simulate(NOISE, 3000, seed=seed).y for seed in range(10)]
    for log in logs:
        log[:, 0] = np.nan
        log[np.arange(3000) % 10 > 0] = np.nan
        log[1000:2000] = np.nan
    frames = [pd.DataFrame(log[:, ::-1], columns=["rough", "fine"]) for log in logs]
    table = kf.sensitivity(ROW_TEST, within=50, healthy=[*frames, frames[0][:30]])
    assert table["step"]["fine"] == np.inf
    assert table["step"]["rough"] == pytest.approx(20 * deviations(5, channels=1), rel=0.08)


def test_a_held_sensor_shows_a_step_only_at_its_next_reading():
    y = kf.simulate(NOISE, 30_000, seed=2).y
    y[:, 1] = np.repeat(y[::50, 1], 50)
    assert kf.sensitivity(ROW_TEST, within=20, healthy=y)["step"]["rough"] == np.inf
    assert kf.sensitivity(ROW_TEST, within=60, healthy=y)["step"]["rough"] < 20 * deviations(1)


def test_a_coarse_or_constant_sensor_is_not_taken_for_a_held_one():
    coarse = np.round(lfilter([0.065], [1, -0.9], np.random.default_rng(3).standard_normal(30_000)))
    table = kf.sensitivity(ROW_TEST, healthy=np.column_stack([0 * coarse, coarse]))
    np.testing.assert_allclose(table["step"], [5e-3, 100], rtol=0.025)


def test_alarms_that_the_healthy_rows_raise_do_not_count():
    y = kf.simulate(NOISE, 40_000, seed=4).y
    y[::500, 0] += 1
    table = kf.sensitivity(ROW_TEST, healthy=y)
    np.testing.assert_allclose(table["step"], deviations(100) * np.array([1e-3, 20]), rtol=0.07)


@pytest.mark.parametrize("detector", [ROW_TEST, kf.GLR(NOISE)], ids=["lasting", "repeated"])
def test_a_detector_that_is_always_in_alarm_is_blind_and_says_so(detector):
    with pytest.warns(UserWarning, match="can hide a step of any size"):
        table = kf.sensitivity(detector, healthy=kf.simulate(NOISE, 1000, seed=5).y * 50)
    assert np.isinf(table).all(axis=None)


def test_a_lasting_alarm_of_one_channel_does_not_blind_a_channel_bank():
    bank, y = kf.ChannelBank(NOISE), kf.simulate(NOISE, 20_000, seed=6).y
    calm = kf.sensitivity(bank, healthy=y)["step"]
    with pytest.warns(UserWarning, match="can hide a step"):
        steps = kf.sensitivity(bank, healthy=y * [50, 1])["step"]
    assert list(steps) == [np.inf, pytest.approx(calm["rough"], rel=0.1)]


def test_a_fitted_bank_finds_its_step_in_new_logs():
    log = kf.simulate(PLANT, u=np.zeros(30_000), seed=7).y
    bank = kf.calibrate(kf.ChannelBank(kf.fit(log)), 1e4, log)
    step = kf.sensitivity(bank, within=30, healthy=log)["up"].iloc[0]
    less, more = (share_found(bank, 0, step * factor, 30) for factor in (0.9, 1.1))
    assert less < 0.9 < more


def test_typical_inputs_matter_to_a_fault_in_their_gain():
    bank = kf.OnsetBank(PLANT, {"strong": PLANT.replace(B=1.2)})
    assert kf.sensitivity(bank, within=20)["up"].iloc[0] == np.inf
    assert kf.sensitivity(bank, within=20, u=np.ones(5))["up"].iloc[0] < 10


@pytest.mark.parametrize(
    ("detector", "options", "message"),
    [
        (NOISE, {}, "needs a detector"),
        (kf.KalmanFilter(NOISE), {}, "needs a detector"),
        (ROW_TEST, {"within": 0}, "within must be a whole number"),
        (ROW_TEST, {"healthy": np.zeros((119, 2))}, "no log of 120 measured rows"),
        (ROW_TEST, {"healthy": np.full((500, 2), np.nan)}, "no log of 120 measured rows"),
        (ROW_TEST, {"healthy": [np.zeros((500, 2)), np.full((500, 2), np.inf)]}, "log 1, .*row 0"),
        (kf.InnovationTest(PLANT), {"healthy": np.zeros((500, 2))}, "u is needed"),
        (kf.InnovationTest(PLANT.replace(A=2, P0=1)), {}, "too fast to simulate"),
    ],
)
def test_bad_input_is_refused(detector, options, message):
    with pytest.raises(kf.InputError, match=message):
        kf.sensitivity(detector, **options)
