"""Intervals as durations, and healthy logs as lists."""

from datetime import timedelta

import kfbank_rs as kf
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.stats import chi2

NOISE = kf.Model(A=0, C=0, Q=1, R=1, outputs=["a"])
TEST = kf.InnovationTest(NOISE, "row")
Y = np.random.default_rng(0).standard_normal(3000)
DATES = pd.date_range("2024-03-30", periods=3000, freq="2min", tz="Europe/Paris")
DRIVEN = kf.Model(A=0.9, B=1, C=1, Q=0.2, R=1, x0=50, P0=1)


def interval(*arguments):
    return kf.calibrate(*arguments).calibration.false_alarm_interval


@pytest.mark.parametrize(
    "day",
    [
        "24 h",
        "1day",
        timedelta(days=1),
        np.timedelta64(1, "D"),
        np.timedelta64(86_400 * 10**9, "ns"),
        pd.Timedelta("1D"),
    ],
    ids=repr,
)
def test_a_duration_goes_by_the_models_dt(day):
    test = kf.calibrate(kf.InnovationTest(NOISE.replace(dt=0.5), "row"), day)
    assert test.calibration.false_alarm_interval == 172_800
    assert test.threshold == pytest.approx(chi2.isf(1 / 172_800, 1))


@pytest.mark.parametrize(
    "log",
    [
        pd.DataFrame({"a": Y}, index=DATES),
        pd.Series(Y, index=DATES - DATES[0]),
        pd.DataFrame({"a": Y, "time": DATES}),
        pd.DataFrame({"a": Y}, index=DATES).drop(DATES[1000:1500]),
        pd.DataFrame({"a": Y}, index=DATES.tz_convert(None).floor("10min")),
        pl.DataFrame({"time": DATES.tz_convert(None).to_numpy(), "a": Y}),
        [pd.DataFrame({"a": Y}, index=DATES)] * 2,
    ],
    ids=["index", "elapsed", "column", "hole", "coarse", "polars", "list"],
)
def test_a_duration_goes_by_the_logs_dates(log):
    assert interval(TEST, "24 h", log) == pytest.approx(720, rel=0.002)


def test_dates_that_contradict_dt_are_reported():
    test = kf.InnovationTest(NOISE.replace(dt=2), "row")
    with pytest.warns(UserWarning, match="120 s apart, but the model's dt is 2"):
        assert interval(test, "10 min", pd.DataFrame({"a": Y}, index=DATES)) == 300


@pytest.mark.parametrize(
    ("value", "log", "message"),
    [
        ("24 h", None, "time between rows is unknown"),
        (timedelta(1), Y, "time between rows is unknown"),
        ("24 h", pd.DataFrame({"a": Y}, index=DATES[::-1]), "time between rows is unknown"),
        ("4 min", pd.DataFrame({"a": Y}, index=DATES), "is 240 s, or 2 rows of 120 s"),
        ("3 huors", None, "did you mean 'hours'"),
        (np.timedelta64(500), None, "a length and a unit"),
        (np.timedelta64("NaT", "s"), None, "a length and a unit"),
    ],
)
def test_a_duration_that_cannot_be_counted_is_refused(value, log, message):
    with pytest.raises(kf.InputError, match=message):
        kf.calibrate(TEST, value, log)


@pytest.fixture(scope="module")
def logs():
    """Each starts far from where the last one ended."""
    u = [np.random.default_rng(seed).standard_normal(200) for seed in range(30)]
    return [kf.simulate(DRIVEN, u=own, seed=100 + seed).y for seed, own in enumerate(u)], u


@pytest.mark.filterwarnings("error")
def test_calibrate_starts_each_log_afresh(logs):
    found = kf.calibrate(kf.InnovationTest(DRIVEN, "row"), 200, *logs).calibration
    assert found.low < chi2.isf(1 / 200, 1) < found.high


def test_check_model_starts_each_log_afresh(logs):
    report = kf.check_model(DRIVEN, *logs)
    assert (report.rows, report.white, report.right_size) == (6000, True, True)
    sizes = [kf.check_model(DRIVEN, y, u).size[0] for y, u in zip(*logs, strict=True)]
    assert report.size[0] == pytest.approx(np.mean(sizes))


def test_fit_noise_starts_each_log_afresh(logs):
    tuned = kf.fit_noise(DRIVEN.replace(Q=1, R=3), *logs)
    assert (tuned.Q.item(), tuned.R.item()) == pytest.approx((0.2, 1), rel=0.15)


@pytest.mark.parametrize(
    "call",
    [
        lambda y: kf.calibrate(TEST, 100, y),
        lambda y: kf.check_model(NOISE, y),
        lambda y: kf.fit_noise(NOISE, y),
    ],
)
def test_an_error_names_its_log(call):
    with pytest.raises(kf.InputError, match=r"in log 1, .*row 2"):
        call([Y, np.array([0, 1, np.inf])])
