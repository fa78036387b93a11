"""The innovation test: its statistics, its rates on healthy data, its alarms and their shares."""

import kfbank_rs as kf
import numpy as np
import pytest
from catalogue import FORMS
from numpy.testing import assert_allclose, assert_array_equal
from oracles.innovation import alarm_rows, mean_statistic, size_statistic
from oracles.models import by_row, random_log, random_model, varying, with_gaps
from oracles.regression import Regression
from scipy.stats import chi2

TESTS = ("row", "size", "mean", "both")
CLOSE = {"rtol": 1e-7, "atol": 1e-8}
PLANT = kf.Model(
    A=[[0.9, 0.1], [0, 0.7]],
    C=[[1, 0], [0, 1], [1, 1]],
    Q=0.01 * np.eye(2),
    R=[[1, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 1]],
    outputs=["flow", "level", "heat"],
)


def white_noise(R):
    """A model whose innovations are the measurements, with covariance R."""
    return kf.Model(A=0, C=np.zeros((len(R), 1)), Q=0, R=R, P0=0)


def expected_statistic(test, white, smoothing, threshold):
    if test == "row":
        seen = (~np.isnan(white)).sum(axis=1)
        levels = chi2.isf(chi2.sf(threshold, white.shape[1]), seen.clip(1))
        return np.nansum(white**2, axis=1) * threshold / levels
    size, mean = size_statistic(white, smoothing), mean_statistic(white, smoothing)
    return {"size": size, "mean": mean, "both": np.maximum(size, mean)}[test]


def assert_matches_batch(model, y, u, per_row=None, close=CLOSE, **options):
    white = Regression(by_row(model, len(y), per_row), y, u).innovations()
    for test in TESTS:
        detector = kf.InnovationTest(kf.Model(**model), test, smoothing=0.3, **options)
        expected = expected_statistic(test, white, 0.3, detector.threshold)
        assert_allclose(
            detector.run(y, u, **per_row or {}).statistic, expected, err_msg=test, **close
        )
    return detector


@pytest.mark.parametrize("correlated", [False, True], ids=["independent", "N"])
@pytest.mark.parametrize(("states", "channels"), [(1, 1), (3, 2), (9, 5)])
def test_the_statistics_on_and_off_the_steady_path(states, channels, correlated):
    rng = np.random.default_rng(states)
    model = random_model(rng, states, channels, correlated=correlated)
    y, u = random_log(rng, [model] * 130)
    assert assert_matches_batch(model, with_gaps(rng, y, 60, 68), u).steady


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_and_precision_with_per_row_matrices(form, dtype):
    rng = np.random.default_rng(0)
    model = random_model(rng, 3, 3, correlated=True)
    per_row = varying(rng, model, 25)
    y, u = random_log(rng, by_row(model, 25, per_row))
    close = CLOSE if dtype is np.float64 else {"rtol": 1e-3, "atol": 1e-3}
    assert_matches_batch(model, with_gaps(rng, y), u, per_row, close, form=form, dtype=dtype)


def test_the_squared_distance_is_what_meets_the_threshold():
    detector = kf.InnovationTest(white_noise(np.eye(2)), "row", false_alarm_rate=0.01)
    assert detector.threshold == pytest.approx(9.21034, abs=1e-5)
    assert detector.step([1, 1]) == ()
    (alarm,) = detector.step([3, 1])
    assert (alarm.index, alarm.fault, alarm.magnitude) == (1, None, None)
    assert alarm.statistic == pytest.approx(10)
    assert alarm.shares == pytest.approx({"y[0]": 0.9, "y[1]": 0.1})


@pytest.mark.parametrize("missing", [0, 0.4])
@pytest.mark.parametrize("rate", [0.05, 1e-3])
def test_the_one_row_test_flags_the_share_of_rows_asked_for(rate, missing):
    y = kf.simulate(PLANT, 200_000, seed=1).y
    y[np.random.default_rng(1).random(y.shape) < missing] = np.nan
    detector = kf.InnovationTest(PLANT, "row", false_alarm_rate=rate)
    flagged = detector.run(y, keep=()).statistic >= detector.threshold
    seen = (~np.isnan(y)).sum(axis=1)
    assert not flagged[seen == 0].any()
    for count in np.unique(seen[seen > 0]):
        rows = flagged[seen == count]
        assert rows.mean() == pytest.approx(rate, abs=4 * np.sqrt(rate / len(rows)))


def flagged_share(test, channels, smoothing, rate, missing=0.0):
    """The share of healthy rows at the threshold, and its standard error from 50 blocks."""
    rng = np.random.default_rng(channels)
    y = rng.normal(size=(500_000, channels))
    y[rng.random(y.shape) < missing] = np.nan
    model = white_noise(np.eye(channels))
    detector = kf.InnovationTest(model, test, false_alarm_rate=rate, smoothing=smoothing)
    flagged = detector.run(y, keep=()).statistic >= detector.threshold
    blocks = flagged.reshape(50, -1).mean(axis=1)
    return blocks.mean(), blocks.std(ddof=1) / np.sqrt(50)


@pytest.mark.parametrize(("channels", "smoothing"), [(1, 0.2), (4, 0.05), (4, 0.6)])
@pytest.mark.parametrize("rate", [1e-2, 1e-3])
@pytest.mark.parametrize("test", ["size", "mean"])
def test_a_smoothed_test_flags_the_share_asked_for(test, rate, channels, smoothing):
    share, error = flagged_share(test, channels, smoothing, rate)
    assert share == pytest.approx(rate, abs=4 * error)


@pytest.mark.parametrize(("channels", "smoothing"), [(1, 0.2), (4, 0.05)])
def test_both_tests_together_flag_from_half_the_share_to_all_of_it(channels, smoothing):
    share, error = flagged_share("both", channels, smoothing, 1e-2)
    assert 0.5e-2 - 4 * error <= share <= 1e-2 + 4 * error


@pytest.mark.parametrize("test", TESTS[1:])
def test_gaps_do_not_raise_a_smoothed_test_s_rate(test):
    share, error = flagged_share(test, 3, 0.2, 1e-2, missing=0.3)
    assert 0 < share <= 1e-2 + 4 * error


@pytest.mark.parametrize("test", ["size", "mean"])
def test_with_no_smoothing_it_is_the_one_row_test(test):
    y = kf.simulate(PLANT, 100, seed=2).y
    detector = kf.InnovationTest(PLANT, test, false_alarm_rate=1e-4, smoothing=1)
    assert detector.threshold == pytest.approx(chi2.isf(1e-4, 3), rel=1e-3)
    assert_allclose(detector.run(y).statistic, kf.InnovationTest(PLANT, "row").run(y).statistic)


@pytest.mark.parametrize("quiet", [1, 4, 30])
@pytest.mark.parametrize("test", TESTS)
def test_it_re_arms_after_enough_quiet_rows(test, quiet):
    y = kf.simulate(PLANT, 4000, seed=3).y
    result = kf.InnovationTest(PLANT, test, threshold=8, smoothing=0.2, quiet=quiet).run(y)
    expected = alarm_rows(result.statistic, 8, 8 if test == "row" else (3 + 8) / 2, quiet)
    assert 5 < len(expected) < (result.statistic >= 8).sum()
    assert [alarm.index for alarm in result.alarms] == expected
    assert_array_equal([alarm.statistic for alarm in result.alarms], result.statistic[expected])


FAULTS = {
    "bias": PLANT.replace(output_offset=[0, 0, 4]),
    "noise": PLANT.replace(R=PLANT.R + np.diag([0, 0, 24])),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_by_default_a_lasting_fault_gives_one_alarm_and_its_return_another(fault):
    schedule = [(PLANT, 500), (FAULTS[fault], 3000), (PLANT, 500), (FAULTS[fault], 500)]
    first, second = kf.InnovationTest(PLANT).run(kf.simulate(schedule, seed=4).y).alarms
    for alarm, onset in ((first, 500), (second, 4000)):
        assert onset <= alarm.index < onset + 50
        assert max(alarm.shares, key=alarm.shares.get) == "heat"


@pytest.mark.parametrize("test", TESTS[1:])
def test_an_outage_does_not_re_arm_a_smoothed_test(test):
    y = kf.simulate({0: PLANT, 100: FAULTS["bias"]}, 1000, seed=5).y
    y[400:700] = np.nan
    assert len(kf.InnovationTest(PLANT, test).run(y).alarms) == 1


def test_each_smoothed_test_sees_what_the_other_misses():
    model, rows = white_noise([[1.0]]), np.arange(200)
    for y, seeing in ((np.ones(200), "mean"), (2.0 * (-1) ** rows, "size")):
        for test in ("mean", "size", "both"):
            alarms = kf.InnovationTest(model, test, smoothing=0.05).run(y).alarms
            assert len(alarms) == (test in (seeing, "both"))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("test", "gaps"), [("row", False), ("row", True), ("size", False)])
def test_a_share_is_what_a_bias_on_that_channel_would_explain(test, form, gaps):
    rng = np.random.default_rng(6)
    model = random_model(rng, 3, 4, correlated=True)
    y, u = random_log(rng, [model] * 60)
    y[-1, 2] += 30
    if gaps:
        y[-3, 1] = y[-1, 0] = np.nan
    batch = Regression([model] * 60, y, u)
    weights = 0.8 ** np.arange(60)[::-1] if test == "size" else np.eye(60)[-1]
    expected = weights @ [batch.contributions(row) for row in range(60)]

    detector = kf.InnovationTest(kf.Model(**model), test, threshold=60, smoothing=0.2, form=form)
    (alarm,) = detector.run(y, u).alarms
    assert_allclose(list(alarm.shares.values()), expected / expected.sum(), atol=1e-7)


@pytest.mark.parametrize("test", ["size", "mean"])
def test_a_channel_keeps_its_share_through_a_gap(test):
    y = [[5.2, 0], [np.nan, 3.2]]
    threshold = {"size": 18, "mean": 12}[test]
    model = white_noise(np.eye(2))
    (alarm,) = kf.InnovationTest(model, test, threshold=threshold, smoothing=0.2).run(y).alarms
    assert alarm.index == 1
    assert alarm.shares["y[0]"] > alarm.shares["y[1]"]


@pytest.mark.parametrize("channel", range(3))
@pytest.mark.parametrize("test", TESTS)
def test_a_biased_channel_has_the_largest_share_whatever_its_place_and_unit(test, channel):
    units = np.array([1e-3, 1, 1e3])
    correlation = np.array([[1, 0.9, 0.5], [0.9, 1, 0.7], [0.5, 0.7, 1]])
    model = white_noise(correlation * np.outer(units, units))
    y = np.zeros((50, 3))
    y[:, channel] = 6 * units[channel]
    (alarm,) = kf.InnovationTest(model, test, smoothing=0.2).run(y).alarms

    # With no noise, the contributions are the squared partial correlations with that channel.
    inverse = np.linalg.inv(correlation)
    expected = inverse[channel] ** 2 / np.diag(inverse)
    assert expected.argmax() == channel
    assert_allclose(list(alarm.shares.values()), expected / expected.sum(), atol=1e-9)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("test", value) for value in ("rows", None)),
        *(("false_alarm_rate", value) for value in (0, 1, np.nan, "1e-3")),
        *(("threshold", value) for value in (0, -1, np.nan, [9])),
        *(("smoothing", value) for value in (0, 1.5, np.nan)),
        *(("quiet", value) for value in (-1, 2.5, True)),
        ("form", "plain"),
        ("dtype", int),
        ("model", "plant"),
    ],
)
def test_a_bad_setting_is_named(name, value):
    with pytest.raises(kf.InputError, match=f"(?i){name}"):
        kf.InnovationTest(**{"model": PLANT, name: value})
