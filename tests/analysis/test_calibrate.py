"""A calibrated detector has the false-alarm interval that was asked for."""

import copy
import math
import pickle

import kfbank_rs as kf
import numpy as np
import pytest
from kfbank_rs.errors import InputError
from oracles.run_lengths import average_interval, cusum_interval, waited_interval
from scipy.stats import chi2, norm

WHITE = kf.Model(A=0, C=0, Q=1, R=1)
TANK = kf.Model(A=0.9, C=1, Q=0.1, R=1)
WALK = kf.Model(A=1, C=1, Q=0.1, R=1, P0=0.37)
AVERAGE = kf.InnovationTest(TANK, "mean", smoothing=0.2)


def cusum(shift=1.0, **options):
    return kf.OnsetBank(WHITE, {"shift": WHITE.replace(output_offset=shift)}, **options)


@pytest.fixture(scope="module")
def tank_logs():
    """The plant is stationary, so each stretch of one log starts as its model says."""
    return kf.simulate(TANK, 7_500_000, seed=1).y.reshape(-1, 5000)


def test_the_quadrature_gives_the_published_run_lengths():
    assert cusum_interval(4) == pytest.approx(335.4, abs=0.05)
    assert cusum_interval(5) == pytest.approx(930.9, abs=0.05)
    assert average_interval(9, 1) == pytest.approx(1 / chi2.sf(9, 1))


def test_the_tabulated_chart():
    bank = kf.calibrate(cusum(), 930.9)
    found = bank.calibration
    assert bank.threshold == pytest.approx(5, abs=0.05)
    assert found.low < 5 < found.high < found.low + 0.1
    assert (found.false_alarm_interval, found.threshold, found.method) == (
        930.9,
        bank.threshold,
        "simulation",
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "detector",
    [
        kf.OnsetBank(TANK, {"noisy": TANK.replace(R=3)}, window=3, after_alarm="stop"),
        kf.GLR(TANK, window=8),
        kf.DetectionFilter(TANK, {"push": 1}, window=10),
        kf.InnovationTest(TANK),
        kf.PredictorTest(TANK, horizon=5),
    ],
    ids=lambda detector: type(detector).__name__,
)
def test_an_independent_simulation_at_ten_thousand_rows(detector, tank_logs):
    # 600 alarms here and 800 there make 15% nearly three standard errors.
    calibrated = kf.calibrate(detector, 1e4)
    assert waited_interval(calibrated, tank_logs) == pytest.approx(1e4, rel=0.15)


@pytest.mark.slow
def test_the_papers_predictor_rule(tank_logs):
    """It is ten times as slow as the others, so it gets a shorter interval."""
    calibrated = kf.calibrate(kf.PredictorTest(TANK, 5, "kl"), 1000)
    assert waited_interval(calibrated, tank_logs[:, :500]) == pytest.approx(1000, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("detector", "exact", "method"),
    [
        (kf.InnovationTest(TANK, "row"), lambda h: 1 / chi2.sf(h, 1), "exact"),
        (AVERAGE, lambda h: average_interval(h, 0.2), "splitting"),
        (cusum(window=1, elder=False), lambda h: 1 / norm.sf(h + 0.5), "splitting"),
        (cusum(5), lambda h: cusum_interval(h, 5), "splitting"),
        (cusum(0.3), lambda h: cusum_interval(h, 0.3), "asymptote"),
    ],
    ids=["row", "average", "no elder", "strong fault", "weak fault"],
)
def test_a_billion_rows_against_exact_values(detector, exact, method):
    found = kf.calibrate(detector, 1e9, effort=0.1).calibration
    assert found.method == method
    assert exact(found.low) <= 1e9 * (1 + 1e-9)
    assert exact(found.high) >= 1e9 * (1 - 1e-9)
    assert exact(found.threshold) == pytest.approx(1e9, rel=0.5)


def test_a_statistic_whose_scale_follows_its_threshold():
    # With one visible state and a horizon of 1, rows are independent, and rank 1 stands for 2.
    hidden = kf.Model(A=0.5 * np.eye(2), C=[[1, 0], [0, 0]], Q=np.eye(2), R=np.eye(2))
    test = kf.PredictorTest(hidden, horizon=1)
    assert 1 / chi2.sf(kf.calibrate(test, 200).threshold, 2) == pytest.approx(200, rel=0.05)
    log = kf.simulate(hidden, 100_000, seed=1).y
    recorded = kf.calibrate(test, 200, healthy=log)
    assert recorded.calibration.method == "healthy log"
    assert 1 / chi2.sf(recorded.threshold, 2) == pytest.approx(200, rel=0.15)


def test_an_unstable_plant_with_inputs():
    # Whatever the plant, innovations are white, and one row's GLR is half their square.
    plant = kf.Model(A=1.5, B=1, D=1, C=1, Q=1, R=1, P0=1, state_offset=3, inputs=["valve"])
    test = kf.calibrate(kf.GLR(plant, window=1), 200)
    assert 1 / chi2.sf(2 * test.threshold, 1) == pytest.approx(200, rel=0.05)


def test_a_constant_level_whose_filter_has_no_steady_gain():
    level = kf.Model(A=1, C=1, Q=0, R=4, x0=1000, P0=1e6)
    bank = kf.calibrate(kf.OnsetBank(level, {"drop": level.replace(output_offset=-4)}), 200)
    assert cusum_interval(bank.threshold, 2) == pytest.approx(200, rel=0.05)


@pytest.mark.slow
def test_a_fault_that_an_integrator_absorbs():
    bank = kf.calibrate(kf.OnsetBank(WALK, {"bias": WALK.replace(output_offset=2)}), 500)
    assert bank.calibration.method == "simulation"
    logs = (kf.simulate(WALK, 1000, seed=seed).y for seed in range(700))
    assert waited_interval(bank, logs) == pytest.approx(500, rel=0.15)


def test_inputs_set_the_size_of_a_fault_in_their_gain():
    plant = WHITE.replace(D=1)
    bank = kf.OnsetBank(plant, {"gain": plant.replace(D=1.5)})
    threshold = kf.calibrate(bank, 200, u=[4.0]).threshold
    assert cusum_interval(threshold, 2) == pytest.approx(200, rel=0.05)
    with (
        pytest.warns(UserWarning, match="comes from the bound"),
        pytest.warns(UserWarning, match="with typical ones as u"),
    ):
        kf.calibrate(bank, 200, effort=0.1)


@pytest.mark.parametrize(
    ("bank", "cause"),
    [
        (kf.OnsetBank(WALK, {"gain": WALK.replace(C=0.5)}), "changes C for a state that never"),
        (cusum(8), "rarer than that at any threshold"),
        (cusum(100), "hardly moves"),
    ],
)
def test_the_bound_stands_in_where_no_threshold_gives_the_interval(bank, cause):
    with pytest.warns(UserWarning, match=cause):
        found = kf.calibrate(bank, 1000, effort=0.1).calibration
    assert (found.method, found.threshold) == ("bound", pytest.approx(math.log(1000)))


def test_the_result_is_new_repeatable_and_survives_pickling():
    used = kf.InnovationTest(TANK, quiet=7)
    used.run([1.0, 2.0])
    first, again, other = (kf.calibrate(used, 50, seed=seed) for seed in (0, 0, 1))
    assert (used.rows, used.calibration, first.rows) == (2, None, 0)
    assert "quiet=7" in repr(first)
    assert first.calibration == again.calibration != other.calibration
    for twin in (pickle.loads(pickle.dumps(first)), copy.copy(first)):
        assert (twin.calibration, twin.threshold) == (first.calibration, first.threshold)


@pytest.mark.parametrize(
    ("detector", "arguments", "message"),
    [
        (kf.SPRT(TANK, WALK), {}, "its alpha is the chance"),
        (kf.IMM({"a": TANK, "b": WALK}), {}, "IMM has no threshold.*confidence or hold"),
        (kf.KalmanFilter(TANK), {}, "needs a detector"),
        (cusum(prior=[0]), {}, "never alarms"),
        (cusum(), {"false_alarm_interval": 1e-4}, r"false_alarm_interval must lie in \[10"),
        (cusum(), {"false_alarm_interval": math.nan}, "false_alarm_interval must lie"),
        (cusum(), {"seed": -1}, "seed must be a whole number"),
        (cusum(), {"effort": 0}, "effort must lie"),
        (cusum(), {"u": [1.0]}, "the model has no inputs"),
        (kf.InnovationTest(kf.Model(A=2, C=0, Q=1, R=1, P0=1)), {}, "never settles"),
    ],
)
def test_refusals(detector, arguments, message):
    with pytest.raises(InputError, match=message):
        kf.calibrate(detector, **{"false_alarm_interval": 100} | arguments)


@pytest.fixture
def load(tmp_path):
    def load(detector, model="dt = 0.5"):
        text = f"format = 1\n[model]\nA = 0.5\nC = 1\nQ = 1\nR = 1\n{model}\n[detector]\n"
        path = tmp_path / "monitor.toml"
        path.write_text(f'{text}kind = "innovation"\ntest = "row"\n{detector}\n')
        return kf.load(path)

    return load


@pytest.mark.parametrize(
    ("value", "rows"),
    [("1e4", 1e4), ('"24 h"', 172_800), ('"1.5min"', 180), ('"1e2 days"', 17_280_000)],
)
def test_a_monitor_file_states_the_interval(load, value, rows):
    test = load(f"false_alarm_interval = {value}")
    assert test.calibration.false_alarm_interval == rows
    assert test.threshold == pytest.approx(chi2.isf(1 / rows, 1))


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("false_alarm_interval = 100\nthreshold = 9", "and threshold both set"),
        ("false_alarm_interval = 100\nfalse_alarm_rate = 0.1", "and false_alarm_rate both set"),
        ('false_alarm_interval = "24 h"', "needs dt"),
        ('false_alarm_interval = "3 m"', "unknown unit 'm'"),
        ('false_alarm_interval = "1e4"', "a number of rows, with no quotes"),
        ("false_alarm_interval = true", "must be a number"),
        ("false_alarm_intervall = 100", "false_alarm_interval"),
    ],
)
def test_a_monitor_files_mistakes(load, lines, message):
    with pytest.raises(InputError, match=rf"monitor.toml: \[detector\]: .*{message}"):
        load(lines, model="")
