"""Small inputs of the kinds that Kalman libraries get wrong, with answers worked by hand."""

import kfbank_rs as kf
import numpy as np
import pytest
from catalogue import FORMS
from numpy.testing import assert_allclose

pytestmark = pytest.mark.parametrize("form", FORMS)

SCALAR = {"A": 1, "C": 1, "Q": 0, "R": 1, "x0": 0, "P0": 1}
PAIR = {"A": np.eye(2), "C": [[1, 0]], "Q": np.zeros((2, 2)), "R": 1, "x0": [0, 0]}


def test_one_missing_channel_leaves_the_other_in_use(form):
    model = kf.Model(**PAIR | {"C": np.eye(2), "R": [[1, 0.5], [0.5, 1]], "P0": np.eye(2)})
    result = kf.KalmanFilter(model, form=form).run([[2, np.nan]])
    assert_allclose(result.x, [[1, 0]], atol=1e-14)
    assert_allclose(result.loglik, [-np.log(4 * np.pi) / 2 - 1])


def test_integer_arrays_are_not_truncated(form):
    one = np.array([[1]])
    model = kf.Model(A=one, C=one, Q=0 * one, R=one, x0=np.array([0]), P0=one)
    assert_allclose(kf.KalmanFilter(model, form=form).run(one).x, [[0.5]])


def test_singular_covariances(form):
    Q = [[0.25, 0.5], [0.5, 1]]
    model = kf.Model(**PAIR | {"Q": Q, "P0": np.zeros((2, 2))})
    result = kf.KalmanFilter(model, form=form).run([np.nan, np.nan])
    assert_allclose(result.P, [np.zeros((2, 2)), Q], atol=1e-14)
    assert_allclose(result.loglik, [0, 0])


def test_a_vague_start_does_not_collapse_in_single_precision(form):
    model = kf.Model(**SCALAR | {"P0": 1e8})
    result = kf.KalmanFilter(model, form=form, dtype=np.float32).run([0, 2])
    # A square root of 1e4 that falls to 1 keeps about three of its seven digits.
    assert result.x[1].item() == pytest.approx(1, abs=2e-3)
    assert result.P[1].item() == pytest.approx(0.5, abs=2e-3)


def test_two_uneven_steps_equal_one_long_step(form):
    steps = [7, 0.5, 1.5]  # No step leads into row 0, so the first must go unused.
    A = [[[1, t], [0, 1]] for t in steps]
    Q = [[[t**3, 1.5 * t**2], [1.5 * t**2, 3 * t]] for t in steps]
    model = kf.Model(**PAIR | {"P0": np.zeros((2, 2))})
    result = kf.KalmanFilter(model, form=form).run([np.nan] * 3, A=A, Q=Q)
    assert_allclose(result.P[-1], [[8, 6], [6, 6]])


def test_the_first_row_has_no_prediction(form):
    model = kf.Model(**SCALAR | {"A": 0.5, "x0": 4})
    assert_allclose(kf.KalmanFilter(model, form=form).run([0]).x, [[2]])


def test_a_far_outlier_has_a_finite_log_likelihood(form):
    result = kf.KalmanFilter(kf.Model(**SCALAR | {"P0": 0}), form=form).run([60])
    assert_allclose(result.loglik, [-1800 - np.log(2 * np.pi) / 2])


@pytest.mark.parametrize("variance", [1e-30, 1e30])
def test_a_determinant_beyond_the_range_of_floats(form, variance):
    model = kf.Model(**SCALAR | {"C": np.zeros((20, 1)), "R": variance * np.eye(20)})
    result = kf.KalmanFilter(model, form=form).run(np.zeros((1, 20)))
    assert_allclose(result.loglik, [-10 * np.log(2 * np.pi * variance)])


def test_a_covariance_that_overflows_is_an_error(form):
    model = kf.Model(**SCALAR | {"A": 1e10})
    with pytest.raises(kf.NumericalError):
        kf.KalmanFilter(model, form=form).run([np.nan] * 100)


@pytest.mark.parametrize("states", [8, 9])
@pytest.mark.parametrize(("dtype", "start"), [("float32", 1e9), ("float64", 1e26)])
def test_a_vast_start_leaves_no_variance_negative(form, states, dtype, start):
    eye = np.eye(states)
    for factor in np.linspace(1, 3, 40):
        model = kf.Model(A=eye, C=eye, Q=1e-8 * eye, R=1e-6 * eye, P0=start * factor * eye)
        P = kf.KalmanFilter(model, form=form, dtype=dtype).run(np.zeros((5, states))).P
        assert (np.diagonal(P, axis1=1, axis2=2) >= 0).all()
