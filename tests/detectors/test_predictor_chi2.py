"""The chi-square rule: its statistic, and the false-alarm rate that it promises."""

import kfbank_rs as kf
import numpy as np
import pytest
from kfbank_rs._core import cpu_levels
from kfbank_rs.scenarios import navigation
from numpy.testing import assert_allclose, assert_array_equal
from oracles.models import by_row, random_log, random_model, varying, with_gaps
from oracles.predictor import Direct
from oracles.sampling import assert_mean
from scipy.stats import chi2

RATE = 0.01


def scaled(direct, k, n, rate, full_rank):
    value, rank = direct.chi_square(k, n)
    return value * chi2.isf(rate, full_rank) / chi2.isf(rate, rank) if rank else 0.0


def make_case(size, per_row=False, rows=160):
    rng = np.random.default_rng(7)
    model = random_model(rng, *size, correlated=True)
    matrices = varying(rng, model, rows) if per_row else {}
    models = by_row(model, rows, matrices)
    y, u = random_log(rng, models)
    return kf.Model(**model), matrices, Direct(models, with_gaps(rng, y, 80, 95), u)


@pytest.mark.parametrize("per_row", [False, True])
@pytest.mark.parametrize(("size", "n"), [((1, 1), 6), ((2, 3), 5), ((3, 1), 2), ((9, 2), 1)])
def test_the_statistic_is_the_scaled_chi_square(size, n, per_row, monkeypatch):
    model, matrices, direct = make_case(size, per_row)
    rank = min(size[0], size[1] * n)
    expected = [scaled(direct, k, n, RATE, rank) for k in range(len(direct.y))]
    for level in cpu_levels():
        monkeypatch.setenv("KFBANK_CPU", level)
        for dtype, tolerance in [("float64", 1e-7), ("float32", 5e-3)]:
            test = kf.PredictorTest(model, n, false_alarm_rate=RATE, dtype=dtype)
            assert test.threshold == pytest.approx(chi2.isf(RATE, rank))
            result = test.run(direct.y, direct.u, **matrices)
            assert_allclose(result.statistic, expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize(("bounds", "horizons"), [((1, 8), [1, 2, 4, 8]), ((2, 3), [2, 3])])
def test_a_range_reports_its_most_significant_horizon(bounds, horizons):
    model, _, direct = make_case((2, 1))
    share, rows = RATE / len(horizons), range(len(direct.y))
    each = np.array([[scaled(direct, k, n, share, 2) for n in horizons] for k in rows])
    test = kf.PredictorTest(model, bounds, false_alarm_rate=RATE)
    result = test.run(direct.y, direct.u)
    assert test.threshold == pytest.approx(chi2.isf(share, 2))
    assert_allclose(result.statistic, each.max(axis=1), atol=1e-7)
    assert_array_equal(np.unique(result.horizon), horizons)
    assert_allclose(
        each[rows, np.searchsorted(horizons, result.horizon)], result.statistic, atol=1e-7
    )


def test_units_do_not_matter():
    plant, scale = navigation().nominal, np.array([1e6, 1, 1e-6, 1e3, 1e-3])
    rescaled = kf.Model(
        A=plant.A * np.outer(scale, 1 / scale),
        C=plant.C / scale,
        G=plant.G * scale[:, None],
        Q=plant.Q,
        R=plant.R,
    )
    y = kf.simulate(plant, 300, seed=1).y
    first, second = (kf.PredictorTest(model).run(y).statistic for model in (plant, rescaled))
    assert_allclose(first[20:], second[20:], rtol=1e-4)


TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
PLANTS = {
    "scalar": kf.Model(A=0.98, C=1, Q=0.001, R=1),
    "precise sensor": kf.Model(A=0.98, C=1, Q=1, R=1e-6),
    "navigation": navigation().nominal,
    # The sensor sees two of three modes, and no axis lines up with the third.
    "unobservable": kf.Model(
        A=TURN @ np.diag([0.9, 0.5, 0.8]) @ TURN.T, C=[[1, 1, 0]] @ TURN.T, Q=np.eye(3), R=1
    ),
    "known state": kf.Model(A=np.diag([0.9, 0.5]), C=[[1, 1]], Q=np.diag([1, 0]), R=1),
    "correlated": kf.Model(
        **random_model(np.random.default_rng(1), 3, 2, correlated=True) | {"B": None, "D": None}
    ),
}


def flagged_shares(plant, horizon, missing=0.0, dtype="float64", rows=100_000):
    """The share of healthy rows flagged in each of 50 stretches, which are nearly independent."""
    y = np.array(kf.simulate(PLANTS[plant], rows, seed=4).y)
    y[np.random.default_rng(5).random(y.shape) < missing] = np.nan
    test = kf.PredictorTest(PLANTS[plant], horizon, false_alarm_rate=RATE, dtype=dtype)
    return test.run(y, keep=["flag"]).flag.reshape(50, -1).mean(axis=1)


@pytest.mark.parametrize("plant", PLANTS)
@pytest.mark.parametrize(
    ("horizon", "missing", "dtype"),
    [(1, 0, "float64"), (20, 0, "float64"), (20, 0, "float32"), (5, 0.3, "float64")],
)
def test_a_fixed_horizon_keeps_the_rate(plant, horizon, missing, dtype):
    assert_mean(flagged_shares(plant, horizon, missing, dtype), RATE, rounding=0)


@pytest.mark.slow
@pytest.mark.parametrize("plant", PLANTS)
@pytest.mark.parametrize("missing", [0, 0.3])
def test_a_range_stays_under_the_rate(plant, missing):
    shares = flagged_shares(plant, (2, 50), missing, rows=50_000)
    # Four tests flag at least as much as one of them, and at most their sum.
    assert_mean(shares, 5 / 8 * RATE, rounding=3 / 8 * RATE)


def test_a_window_with_nothing_measured_gives_zero():
    y = np.array(kf.simulate(PLANTS["navigation"], 200, seed=1).y)
    y[100:150] = np.nan
    statistic = kf.PredictorTest(PLANTS["navigation"], 10).run(y).statistic
    assert_array_equal(np.flatnonzero(statistic == 0), np.arange(109, 150))
