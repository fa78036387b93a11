"""The detection filter in noise: its error bars, scores and alarms, and the paper's aircraft."""

import kfbank_rs as kf
import numpy as np
import pytest
from kfbank_rs.scenarios import aircraft
from numpy.testing import assert_allclose, assert_array_equal
from oracles.detection import delayed, healthy_logs, plant_with_indices
from oracles.models import with_gaps
from oracles.sampling import assert_mean


@pytest.mark.parametrize(
    ("variance", "weighted", "expected"),
    [
        (0.1, False, [0.7146, 0.4457]),
        (0.1, True, [0.6837, 0.4246]),
        (1e-4, False, [0.0247, 0.0141]),
    ],
)
def test_the_spread_on_the_aircraft_is_the_stated_one(variance, weighted, expected):
    plant, rows = aircraft(variance), 100_000
    log = kf.simulate(plant.nominal, u=np.zeros((rows, 1)), seed=1)
    result = kf.DetectionFilter(plant.nominal, plant.directions, weighted=weighted).run(
        log.y, log.u
    )
    assert_allclose(result.fault_std[-1], expected, rtol=0, atol=5e-5)
    for errors, std in zip(result.fault[1000:].T, result.fault_std[-1], strict=True):
        assert_mean((errors**2).reshape(-1, 500).mean(axis=1), std**2, rounding=0)


@pytest.mark.slow
@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(
    "options", [{}, {"weighted": True}, {"poles": [0.2, 0.3, 0.4]}, {"dtype": np.float32}], ids=str
)
def test_errors_and_scores_have_unit_variance_at_every_row(options, gaps):
    rng, runs, rows = np.random.default_rng(5), 1000, 70
    plant, directions, _ = plant_with_indices(rng, 6, 3, [2, 1], correlated=True)
    model, u = kf.Model(**plant), rng.normal(size=(rows, 2))
    holes = with_gaps(rng, np.zeros((rows, 3)), 35, 50) if gaps else 0
    detector = kf.DetectionFilter(model, directions, window=8, **options)
    results = []
    for y in healthy_logs(rng, plant, u, runs):
        detector.reset()
        results.append(detector.run(y + holes, u))

    available = np.isfinite(results[0].fault_std)
    assert available.mean() > 0.7
    for name, scale in (("fault", results[0].fault_std[available]), ("score", 1)):
        values = np.array([getattr(result, name)[available] for result in results]) / scale
        # An estimate that is left out of an empty window leaves the score at zero.
        values = values[:, values.any(axis=0)]
        assert values.shape[1] > 0.9 * available.sum()
        assert_allclose(values.mean(axis=0), 0, atol=4.5 / np.sqrt(runs), err_msg=name)
        assert_allclose(values.var(axis=0), 1, atol=4.5 * np.sqrt(2 / runs), err_msg=name)


def test_the_score_allows_for_the_correlation_between_rows():
    # The estimate is y[k] - y[k-1], so in a window's sum all measurement noise but two cancels.
    q, r, window = 0.01, 1.0, 25
    model = kf.Model(A=1, C=1, Q=q, R=r, P0=1)
    y = kf.simulate(model, 200, seed=1).y
    result = kf.DetectionFilter(model, {"leak": [1]}, window=window).run(y)
    expected = (y[window:] - y[:-window]) / np.sqrt(window * q + 2 * r)
    assert_allclose(result.score[window + 1 :], expected[1:], atol=1e-9)
    assert_allclose(result.fault_std[2:], np.sqrt(q + 2 * r))
    assert_array_equal(result.statistic, np.abs(result.score[:, 0]))


def bursts(spans, **options):
    """The alarms of a plant with indices 1 and 2, for faults (column, first, end, size)."""
    A = np.array([[0.5, 0, 0], [0, 0.5, 1], [0, 0, 0.5]])
    model = kf.Model(
        A=A, B=np.eye(3)[:, [0, 2]], C=np.eye(2, 3), Q=np.eye(3) / 100, R=np.eye(2) / 100
    )
    signals = np.zeros((600, 2))
    for column, first, end, size in spans:
        signals[first:end, column] = size
    y = kf.simulate(model, u=signals, seed=3).y
    detector = kf.DetectionFilter(model, {"near": [1, 0, 0], "far": [0, 0, 1]}, **options)
    return detector.run(y, np.zeros_like(signals))


def test_overlapping_faults_each_raise_one_alarm_with_onset_and_size():
    result = bursts([(0, 100, 600, 1.5), (1, 200, 600, -2.0)])
    assert [(alarm.fault, alarm.onset) for alarm in result.alarms] == [("near", 101), ("far", 202)]
    for column, (alarm, size) in enumerate(zip(result.alarms, [1.5, -2.0], strict=True)):
        assert alarm.index == np.argmax(np.abs(result.score[:, column]) >= 5)
        since = result.fault[alarm.onset : alarm.index + 1, column]
        assert alarm.magnitude == pytest.approx(since.mean())
        assert abs(alarm.magnitude - size) < 4 * alarm.magnitude_std < abs(size)


def test_two_faults_can_alarm_in_one_row():
    alarms = bursts([(0, 101, 600, 50), (1, 100, 600, 50)]).alarms
    assert sorted((alarm.index, alarm.fault) for alarm in alarms) == [(102, "far"), (102, "near")]


@pytest.mark.parametrize(("quiet", "onsets"), [(None, [101, 301]), (250, [101])])
def test_a_fault_alarms_again_only_after_a_quiet_spell(quiet, onsets):
    alarms = bursts([(0, 100, 130, 2), (0, 300, 330, 2)], quiet=quiet).alarms
    assert [alarm.onset for alarm in alarms] == onsets


def test_a_healthy_aircraft_rarely_alarms():
    plant = aircraft()
    log = kf.simulate(plant.nominal, u=np.zeros((100_000, 1)), seed=2)
    result = kf.DetectionFilter(plant.nominal, plant.directions).run(log.y, log.u)
    # 200,000 scores pass five standard deviations 0.11 times on average.
    assert len(result.alarms) <= 2
    for score in result.score.T:
        assert_mean((np.abs(score) > 1.96).reshape(-1, 1000).mean(axis=1), 0.05, rounding=0)


def test_the_scenario_flies_the_paper_s_figure_3():
    plant = aircraft()
    logs = [plant.simulate(seed) for seed in range(100)]
    assert_array_equal(logs[0].x[0], [30, -1.2, -0.1, -0.002])
    assert_array_equal(np.flatnonzero(np.diff(logs[0].mode)) + 1, [82, 142])
    # The figure is one noisy flight. Its last climb rate and pitch are read to half a last digit.
    ends = np.array([log.x[200, 1:3] for log in logs])
    assert (np.abs(ends.mean(axis=0) - [-19, -0.9]) < 2 * ends.std(axis=0) + [0.5, 0.05]).all()


def test_the_aircraft_s_faults_do_not_bias_the_estimates():
    plant = aircraft(1e-4)
    detector = kf.DetectionFilter(plant.nominal, plant.directions)
    fault_errors, state_errors, first_alarms = [], [], []
    for seed in range(200):
        log = plant.simulate(seed)
        detector.reset()
        result = detector.run(log.y, log.u)
        fault_errors.append((result.fault - delayed(plant.signals, [1, 1]))[82:])
        state_errors.append((result.x - log.x)[82:])
        first_alarms.append([alarm.fault for alarm in result.alarms[:2]])
    for errors in (np.array(fault_errors), np.array(state_errors)):
        assert (np.abs(errors.mean(axis=0)) < 4.5 * errors.std(axis=0) / np.sqrt(200)).all()
    assert first_alarms.count(["damper", "gain drift"]) >= 198


@pytest.mark.parametrize(("channel", "available"), [(0, [1, 1]), (2, [0, 0]), (3, [0, 1])])
def test_a_lost_aircraft_channel_withholds_just_the_estimates_that_need_it(channel, available):
    plant = aircraft()
    log = plant.simulate(seed=1)
    log.y[100, channel] = np.nan
    result = kf.DetectionFilter(plant.nominal, plant.directions).run(log.y, log.u)
    assert_array_equal(np.isfinite(result.fault[100]), available)
    assert np.isfinite(result.fault[103:]).all()
