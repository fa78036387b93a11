"""The five forms of the Kalman filter against independent references."""

from functools import cache

import kfbank_rs as kf
import numpy as np
import pytest
from catalogue import FORMS
from numpy.testing import assert_allclose, assert_array_equal
from oracles.batch import exact_update
from oracles.kalman import kalman
from oracles.models import MATRICES, by_row, random_log, random_model, varying, with_gaps
from oracles.statespace import statsmodels_filter
from statsmodels.datasets import nile

each_form = pytest.mark.parametrize("form", FORMS)
SIZES = [(1, 1), (2, 1), (2, 5), (3, 2), (4, 4), (5, 2), (6, 3), (7, 1), (8, 4), (9, 3), (17, 9)]


def assert_same(result, expected, tolerance=1e-8):
    for name, values in expected._asdict().items():
        assert_allclose(getattr(result, name), values, rtol=tolerance, atol=tolerance, err_msg=name)


def gappy_case(seed, size, rows=40, **kind):
    rng = np.random.default_rng([seed, *size])
    model = random_model(rng, *size, **kind)
    y, u = random_log(rng, [model] * rows)
    return rng, model, with_gaps(rng, y), u


@cache
def solved(oracle, seed, size, **kind):
    _, model, y, u = gappy_case(seed, size, **kind)
    return kf.Model(**model), y, u, oracle([model] * len(y), y, u)


@each_form
@pytest.mark.parametrize("singular", [False, True])
@pytest.mark.parametrize("size", SIZES, ids=str)
def test_agrees_with_statsmodels(form, size, singular):
    model, y, u, expected = solved(statsmodels_filter, 1, size, singular=singular)
    result = kf.KalmanFilter(model, form=form).run(y, u)
    assert_same(result, expected)
    assert_array_equal(np.isnan(result.innovation), np.isnan(y))


@each_form
@pytest.mark.parametrize("singular", [False, True])
@pytest.mark.parametrize("size", SIZES, ids=str)
def test_correlated_noise(form, size, singular):
    model, y, u, expected = solved(kalman, 2, size, singular=singular, correlated=True)
    assert_same(kf.KalmanFilter(model, form=form).run(y, u), expected)


@each_form
def test_process_noise_that_is_wholly_the_measurement_noise(form):
    # The innovations form of a fitted model: w[k+1] = v[k], so the joint covariance is singular.
    rng, model, y, u = gappy_case(3, (4, 2))
    model |= {"G": 0.2 * rng.normal(size=(4, 2)), "Q": model["R"], "N": model["R"]}
    result = kf.KalmanFilter(kf.Model(**model), form=form).run(y, u)
    assert_same(result, kalman([model] * len(y), y, u))


@each_form
@pytest.mark.parametrize("size", [(3, 2), (10, 4)], ids=str)
def test_per_row_matrices_agree_with_statsmodels(form, size):
    rng, model, y, u = gappy_case(4, size)
    per_row = varying(rng, model, len(y), [name for name in MATRICES if name != "N"])
    result = kf.KalmanFilter(kf.Model(**model), form=form).run(y, u, **per_row)
    assert_same(result, statsmodels_filter(by_row(model, len(y), per_row), y, u))


@each_form
@pytest.mark.parametrize("names", [*([name] for name in MATRICES), MATRICES], ids="+".join)
def test_per_row_matrices_hold_for_their_call_only(form, names):
    rng, model, y, u = gappy_case(5, (4, 3), rows=30, correlated=True)
    per_row = varying(rng, model, 10, names)
    expected = kalman([model] * 10 + by_row(model, 10, per_row) + [model] * 10, y, u)

    kalman_filter = kf.KalmanFilter(kf.Model(**model), form=form)
    for start, matrices in [(0, {}), (10, per_row), (20, {})]:
        rows = slice(start, start + 10)
        result = kalman_filter.run(y[rows], u[rows], **matrices)
        assert_same(result, expected._make(field[rows] for field in expected))


def test_a_per_row_cross_covariance_on_a_model_without_one():
    _, model, y, u = gappy_case(6, (3, 2), correlated=True)
    plain = kf.Model(**{name: value for name, value in model.items() if name != "N"})
    result = kf.KalmanFilter(plain).run(y, u, N=np.array([model["N"]] * len(y)))
    assert_same(result, kalman([model] * len(y), y, u))


@cache
def settling_case(size, correlated):
    rng = np.random.default_rng(7)
    model = random_model(rng, *size, correlated=correlated)
    y, u = random_log(rng, [model] * 300)
    y = with_gaps(rng, y, 150, 160)
    return model, y, u, kalman([model] * 300, y, u)


@each_form
@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("size", [(3, 2), (11, 3)], ids=str)
def test_enters_leaves_and_regains_the_steady_path(form, size, correlated):
    model, y, u, expected = settling_case(size, correlated)
    kalman_filter = kf.KalmanFilter(kf.Model(**model), form=form)
    for start, stop, steady in [(0, 2, False), (2, 150, True), (150, 160, False), (160, 300, True)]:
        result = kalman_filter.run(y[start:stop], u[start:stop])
        assert_same(result, expected._make(field[start:stop] for field in expected))
        assert kalman_filter.steady == steady


@each_form
def test_a_covariance_that_shrinks_for_ever_is_never_frozen(form):
    # With Q = 0 the filter is a running mean, and P is 1 / (rows + 1).
    y = np.random.default_rng(8).normal(size=200_000)
    result = kf.KalmanFilter(kf.Model(A=1, C=1, Q=0, R=1, x0=0, P0=1), form=form).run(y)
    count = np.arange(2, len(y) + 2)
    assert_allclose(result.P[:, 0, 0], 1 / count, rtol=1e-8)
    assert_allclose(result.x[:, 0], np.cumsum(y) / count, atol=1e-8)


@each_form
def test_a_small_slow_state_beside_a_large_fast_one(form):
    # Judged against the largest entry of P, the small state would seem settled at once.
    scale = np.array([1e6, 1e-6])
    Q, R = np.diag([1, 1e-4] * scale**2), np.diag(scale**2)
    model = kf.Model(A=np.diag([0.1, 1]), C=np.eye(2), Q=Q, R=R, x0=[0, 0], P0=R)
    result = kf.KalmanFilter(model, form=form).run(np.zeros((3000, 2)))

    predicted, expected = 1.0, []
    for _ in range(3000):
        expected.append(predicted / (predicted + 1))
        predicted = expected[-1] + 1e-4
    assert_allclose(result.P[:, 1, 1] / scale[1] ** 2, expected, rtol=1e-8)


@pytest.fixture(scope="module")
def large_case():
    _, model, y, u = gappy_case(9, (256, 128), rows=4, correlated=True)
    return kf.Model(**model), y, u, kalman([model] * 4, y, u)


@each_form
def test_256_states_and_128_channels(form, large_case):
    model, y, u, expected = large_case
    assert_same(kf.KalmanFilter(model, form=form).run(y, u), expected)


@each_form
@pytest.mark.parametrize("size", [(3, 2), (10, 4)], ids=str)
def test_single_precision(form, size):
    _, model, y, u = gappy_case(10, size, correlated=True)
    result = kf.KalmanFilter(kf.Model(**model), form=form, dtype=np.float32).run(y, u)
    assert_same(result, kalman([model] * len(y), y, u), tolerance=1e-4)


@pytest.mark.parametrize("form", ["potter", "bierman", "carlson"])
@pytest.mark.parametrize(("dtype", "d"), [(np.float64, 1e-9), (np.float32, 1e-4)])
def test_factored_forms_survive_an_ill_conditioned_update(form, dtype, d):
    # d² vanishes beside 1, and a factored form loses only as many digits as d does.
    C, R = [[1, 1, 1], [1, 1, 1 + d]], d**2 * np.eye(2)
    model = kf.Model(A=np.eye(3), C=C, Q=np.zeros((3, 3)), R=R, x0=np.zeros(3), P0=np.eye(3))
    result = kf.KalmanFilter(model, form=form, dtype=dtype).run([[0, 0]])
    assert_allclose(result.P[0], exact_update(np.eye(3), C, R), atol=np.finfo(dtype).eps / d)


@each_form
def test_log_likelihood_of_the_nile_flow(form):
    model = kf.Model(A=1, C=1, Q=1469.1, R=15099, x0=0, P0=1e7)
    result = kf.KalmanFilter(model, form=form).run(nile.load().data["volume"].to_numpy())
    assert result.loglik.sum() == pytest.approx(-641.585578, abs=1e-6)


def test_starts_from_the_stationary_distribution_by_default():
    model = kf.Model(A=0.5, C=1, Q=3, R=1, state_offset=1)
    result = kf.KalmanFilter(model).run([np.nan])
    assert result.x.item() == pytest.approx(1 / (1 - 0.5))
    assert result.P.item() == pytest.approx(3 / (1 - 0.5**2))


@pytest.mark.parametrize("keep", [(), ("x",), ("P", "innovation")], ids=str)
def test_keep_chooses_the_stored_outputs(keep):
    _, model, y, u = gappy_case(11, (3, 2))
    expected = kalman([model] * len(y), y, u)
    result = kf.KalmanFilter(kf.Model(**model)).run(y, u, keep=keep)
    for name, values in expected._asdict().items():
        if name in (*keep, "loglik"):
            assert_allclose(getattr(result, name), values, atol=1e-8)
        else:
            assert getattr(result, name) is None


@pytest.mark.parametrize(("name", "value"), [("form", "joseph"), ("dtype", np.int32)])
def test_a_bad_option_is_named(name, value):
    with pytest.raises(kf.InputError, match=name):
        kf.KalmanFilter(kf.Model(A=0.5, C=1, Q=1, R=1), **{name: value})
