"""The GLR on real and simulated plants, its usual catalogue, and its settings."""

import kfbank_rs as kf
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from paths import EXAMPLES
from scipy import stats

TANKS = kf.Model(
    A=[[0.9, 0], [0.1, 0.8]],
    B=[[0.5], [0]],
    C=np.eye(2),
    Q=0.01 * np.eye(2),
    R=0.04 * np.eye(2),
    outputs=["upper", "lower"],
    inputs=["pump"],
)
SENSORS = {"upper": kf.Signature(output=[1, 0]), "lower": kf.Signature(output=[0, 1])}


def tank_log(rows, seed):
    u = np.sin(0.1 * np.arange(rows))
    return kf.simulate(TANKS, u=u, seed=seed).y, u


def test_the_nile_fell_in_1899():
    year, flow = np.loadtxt(EXAMPLES / "nile.csv", delimiter=",", skiprows=1).T
    model = kf.Model(A=1, C=1, Q=0, R=15099, x0=1000, P0=1e6)
    result = kf.GLR(model).run(flow)
    (alarm,) = result.alarms
    assert year[alarm.onset] == 1899

    # With a constant level, the size is a difference of two means.
    precision = 28 / 15099 + 1 / 1e6
    before = (flow[:28].sum() / 15099 + 1000 / 1e6) / precision
    after = flow[28 : alarm.index + 1]
    assert alarm.magnitude == pytest.approx(after.mean() - before)
    assert alarm.magnitude_std == pytest.approx(np.sqrt(1 / precision + 15099 / len(after)))
    assert result.fault[-1, 0] == pytest.approx(flow[28:].mean() - before)


@pytest.mark.slow
def test_the_aircraft_s_damper_is_named_six_rows_after_its_onset():
    plant, runs = kf.scenarios.aircraft(), 500
    faults = {name: kf.Signature(state=F) for name, F in plant.directions.items()}
    detector, alarms = kf.GLR(plant.nominal, faults, window=40, threshold=14), []
    for seed in range(runs):
        log = plant.simulate(seed)
        detector.reset()
        alarms.append(detector.run(log.y, log.u, keep=()).alarms[0])
    assert np.median([alarm.index - 82 for alarm in alarms]) == 6
    right = np.mean([alarm.fault == "damper" and alarm.index >= 82 for alarm in alarms])
    assert right == pytest.approx(0.99, abs=3 * np.sqrt(0.99 * 0.01 / runs))


def test_one_hypothesis_is_half_a_chi_square_on_healthy_data():
    y, u = tank_log(20_000, 0)
    statistic = kf.GLR(TANKS, {"upper": SENSORS["upper"]}, window=1).run(y, u).statistic
    assert stats.kstest(2 * statistic, stats.chi2(1).cdf).pvalue > 1e-3


def test_false_alarms_are_within_the_union_bound():
    rows, threshold = 200_000, 9
    y, u = tank_log(rows, 1)
    alarms = kf.GLR(TANKS, SENSORS, window=10, threshold=threshold).run(y, u, keep=()).alarms
    one = rows * stats.chi2(1).sf(2 * threshold)
    assert stats.poisson(one).ppf(1e-3) <= len(alarms) <= stats.poisson(2 * 10 * one).isf(1e-3)


def test_the_errors_of_a_clear_fault_s_size_match_its_deviation():
    scores = []
    for seed in range(300):
        y, u = tank_log(60, seed)
        y[50:, 1] += 4
        (alarm,) = kf.GLR(TANKS, SENSORS, threshold=30).run(y, u).alarms
        scores.append((alarm.magnitude - 4) / alarm.magnitude_std)
    assert stats.kstest(scores, "norm").pvalue > 1e-3


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("shape", ["step", "ramp"])
def test_a_lasting_fault_gives_one_alarm_and_is_taken_out_of_the_state(shape, dtype):
    rows = 5000
    y, u = tank_log(rows, 2)
    healthy = kf.KalmanFilter(TANKS).run(y, u)
    bias = 2.0 * (np.arange(rows) - 99).clip(0, 1 if shape == "step" else None)
    y[:, 0] += bias
    faults = {"upper": kf.Signature(output=[1, 0], shape=shape)}
    result = kf.GLR(TANKS, faults, threshold=18, dtype=dtype).run(y, u)
    assert [(alarm.onset, alarm.fault) for alarm in result.alarms] == [(100, "upper")]
    # The upper level wanders by 0.1 / (1 - 0.9) = 1 over the root of the rows averaged.
    tolerance = 4 * np.sqrt(3 / rows)
    assert result.fault[-1, 0] == pytest.approx(bias[-1], abs=tolerance)
    assert_allclose(result.x[-1], healthy.x[-1], atol=tolerance)


def test_later_faults_and_recoveries_are_further_changes():
    y, u = tank_log(1000, 3)
    y[200:600, 0] += 3
    y[400:, 1] -= 2
    y[800:, 1] -= 3
    result = kf.GLR(TANKS, SENSORS, threshold=18).run(y, u)
    changes = [(200, "upper", 3), (400, "lower", -2), (600, "upper", -3), (800, "lower", -3)]
    assert [(alarm.onset, alarm.fault) for alarm in result.alarms] == [c[:2] for c in changes]
    for alarm, (*_, size) in zip(result.alarms, changes, strict=True):
        assert alarm.magnitude == pytest.approx(size, abs=4 * alarm.magnitude_std)
    expected = [[0, 0], [3, 0], [3, -2], [0, -2], [0, -5]]
    assert_allclose(result.fault[199::200], expected, atol=4 / np.sqrt(200))


def test_faults_that_look_alike_are_all_candidates():
    y, u = tank_log(60, 4)
    y[50:, 0] += 4
    faults = SENSORS | {"nearly upper": kf.Signature(output=[1, 0.01])}
    alarm = kf.GLR(TANKS, faults).run(y, u).alarms[0]
    assert (set(alarm.candidates), alarm.isolated) == ({"upper", "nearly upper"}, False)


@pytest.mark.parametrize("scale", [-1e-6, 1e6])
def test_a_direction_s_scale_only_sets_the_unit_of_the_size(scale):
    y, u = tank_log(100, 5)
    y[50:, 0] += 2
    plain, scaled = (
        kf.GLR(TANKS, {"f": kf.Signature(output=[s, 0])}).run(y, u) for s in (1, scale)
    )
    assert_allclose(scaled.statistic, plain.statistic, rtol=1e-9)
    assert scaled.alarms[0].magnitude * scale == pytest.approx(plain.alarms[0].magnitude)


def test_a_dead_channel_s_bias_is_never_reported():
    y, u = tank_log(100, 6)
    y[:, 0] = np.nan
    result = kf.GLR(TANKS, {"upper": SENSORS["upper"]}).run(y, u)
    assert_array_equal(result.statistic, 0)


def test_the_usual_catalogue_is_a_bias_on_each_sensor_and_actuator():
    faults = kf.Signature.biases(TANKS)
    names = list(faults)
    assert all(part in name for part, name in zip(["upper", "lower", "pump"], names, strict=True))

    rows = 300
    u = np.sin(0.1 * np.arange(rows))
    y = kf.simulate(TANKS, u=u - 3.0 * (np.arange(rows) >= 100), seed=7).y
    result = kf.GLR(TANKS, threshold=60).run(y, u)
    by_hand = [*SENSORS.values(), kf.Signature(state=[0.5, 0])]
    expected = kf.GLR(TANKS, dict(zip(names, by_hand, strict=True)), threshold=60).run(y, u)
    assert_allclose(result.statistic, expected.statistic, rtol=1e-9)
    assert [(alarm.onset, alarm.fault) for alarm in result.alarms] == [(101, names[2])]
    assert result.fault[-1, 2] == pytest.approx(-3, abs=4 * 0.2 / np.sqrt(200))
    assert f"fault[{names[2]}]" in result.to_frame()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({}, "state.*output"),
        ({"state": [0, 0]}, "zero|0"),
        ({"state": [1, np.nan]}, "state.*finite"),
        ({"output": ["a", "b"]}, "output"),
        ({"state": np.eye(2)}, r"state.*\(2, 2\)"),
        ({"state": [1, 0], "input": [1]}, "input"),
        ({"output": [1, 0], "shape": "rampp"}, "shape.*did you mean 'ramp'"),
        ({"state": [1, 0, 0]}, r"leak.*state|state.*leak"),
        ({"output": 1}, r"leak.*output|output.*leak"),
        ({"input": [1, 0]}, r"leak.*input|input.*leak"),
    ],
)
def test_a_bad_signature_is_named(arguments, words):
    with pytest.raises(kf.InputError, match=words):
        kf.GLR(TANKS, {"leak": kf.Signature(**arguments)})


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("threshold", value) for value in (0, -1, np.nan, "14")),
        *(("window", value) for value in (0, 2.5, 10**12, True)),
        *(("margin", value) for value in (-1, np.nan)),
        *(("faults", value) for value in ({}, [SENSORS["upper"]], {"a": TANKS}, {"a": [1, 0]})),
        ("form", "plain"),
        ("dtype", int),
        ("model", "tanks"),
    ],
)
def test_a_bad_setting_is_named(name, value):
    with pytest.raises(kf.InputError, match=f"(?i){name.removesuffix('s')}"):
        kf.GLR(**{"model": TANKS, name: value})
