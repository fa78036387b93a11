"""Thresholds from a healthy log."""

import math

import kfbank_rs as kf
import numpy as np
import pytest
from kfbank_rs.detectors._protocol import remake
from scipy.signal import lfilter
from scipy.stats import chi2

NOISE = kf.Model(A=0, C=0, Q=1, R=1)
CHART = kf.OnsetBank(NOISE, {"up": NOISE.replace(output_offset=1)})
pytestmark = pytest.mark.filterwarnings("ignore:the healthy log has")


def healthy_threshold(detector, interval, y, u):
    found = kf.calibrate(detector, interval, y, u).calibration
    return found.threshold, found.low, found.high


def noise(seed, *shape):
    return np.random.default_rng(seed).standard_normal(shape)


@pytest.mark.filterwarnings("error")
def test_a_long_log_gives_the_tabulated_cusum_threshold():
    threshold, low, high = healthy_threshold(CHART, 930.9, noise(1, 1_000_000), None)
    assert threshold == pytest.approx(5, abs=0.1)  # 1074 alarms: a standard error of 0.03
    assert high - low == pytest.approx(2 * 1.96 / math.sqrt(1074), rel=0.4)


@pytest.mark.parametrize("rows", [500, 20_000])
def test_the_interval_covers_the_tabulated_threshold(rows):
    found = np.array([healthy_threshold(CHART, 930.9, noise(s, rows), None) for s in range(100)])
    assert ((found[:, 1] < 5) & (found[:, 2] > 5)).sum() >= 87


def test_a_short_log_warns_and_extrapolates():
    test = kf.InnovationTest(NOISE.replace(C=np.zeros((2, 1)), R=np.eye(2)), "row")
    with pytest.warns(UserWarning, match="2000 measured rows, too few"):
        _, low, high = healthy_threshold(test, 1e6, noise(2, 2000, 2), None)
    assert low < chi2.isf(1e-6, 2) < high


def test_dependence_that_the_model_lacks_is_allowed_for():
    y = lfilter([0.6], [1, -0.8], noise(3, 600_000))
    threshold, _, _ = healthy_threshold(kf.InnovationTest(NOISE), 500, y[:300_000], None)
    flagged = np.flatnonzero(kf.InnovationTest(NOISE).run(y[300_000:]).statistic >= threshold)
    starts = np.arange(1000, 290_000, 100)
    waits = flagged[np.searchsorted(flagged, starts)] - starts
    assert waits.mean() == pytest.approx(500, rel=0.2)  # 600 alarms in each half


def test_the_fitted_rows_count_as_held_out():
    """A fit to few rows predicts them better than new ones."""
    ratios = []
    for seed in range(12):
        y = lfilter([1], [1, -0.9, 0.3, -0.2], noise(seed, 1060, 6), axis=0)
        model = kf.fit(y[:60], order=8)
        logs = y[:60], model._training.as_if_new(y[:60]), y[60:]
        ratios.append([np.mean(kf.check_model(model, log).size) for log in logs])
    plain, shifted, new = np.mean(ratios, axis=0)
    assert plain < 0.85 * new
    assert shifted == pytest.approx(new, rel=0.15)


def test_the_fitted_rows_are_found_inside_another_log():
    y = lfilter([1], [1, -0.7], noise(4, 900, 2), axis=0)
    model = kf.fit(y[200:600])
    moved = model._training.as_if_new(y) - y
    assert not moved[:200].any()
    assert not moved[600:].any()
    assert moved[220:600].all()
    part = y[300:500].astype(np.float32).astype(np.float64)
    np.testing.assert_allclose(model._training.as_if_new(part) - part, moved[300:500], atol=1e-12)


def test_calibrate_is_warier_of_the_rows_that_were_fitted():
    y = lfilter([1], [1, -0.9, 0.3], noise(6, 100, 10), axis=0)
    model = kf.fit(y)
    unaware = kf.Model(**model._given)
    thresholds = [
        kf.calibrate(kf.InnovationTest(m), 1e4, healthy=y).threshold for m in (model, unaware)
    ]
    assert thresholds[0] > thresholds[1]


@pytest.mark.parametrize(
    "detector",
    [
        kf.GLR(NOISE, {"up": kf.Signature(output=[1])}),
        kf.PredictorTest(NOISE.replace(A=0.9, C=1)),
        kf.DetectionFilter(NOISE.replace(A=0.5, C=1), {"push": [1]}),
    ],
    ids=lambda detector: type(detector).__name__,
)
def test_other_detectors_wait_as_long_as_asked(detector):
    y = kf.simulate(detector.model, 200_000, seed=5).y
    threshold, _, _ = healthy_threshold(detector, 300, y[:100_000], None)
    statistic = remake(detector, threshold=math.inf).run(y[100_000:], keep=()).statistic
    flagged, starts = np.flatnonzero(statistic >= threshold), np.arange(500, 95_000, 50)
    waits = flagged[np.searchsorted(flagged, starts)] - starts
    assert waits.mean() == pytest.approx(300, rel=0.3)  # 330 alarms in each half


@pytest.mark.parametrize("y", [[], [0.0] * 20, [np.nan] * 500, [1.0, -2.0, 3.0]])
def test_a_log_with_no_peaks_is_refused(y):
    with pytest.raises(kf.InputError, match="too short"):
        healthy_threshold(CHART, 100, y, None)
