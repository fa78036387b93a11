"""The simulator follows the model's equations, in its means and in its noise."""

import re

import numpy as np
import pytest
from kfbank_rs.errors import InputError, NumericalError
from kfbank_rs.model import Model
from kfbank_rs.scenarios import navigation, simulate
from numpy.testing import assert_allclose, assert_array_equal

SCALAR = Model(A=0.5, C=1, Q=3, R=1)


def assert_covariance(samples, expected):
    """Compare the second moment of independent zero-mean rows, to five standard errors."""
    expected = np.array(expected, dtype=float)
    variances = np.diag(expected)
    error = np.sqrt((np.outer(variances, variances) + expected**2) / len(samples))
    assert (np.abs(samples.T @ samples / len(samples) - expected) <= 5 * error).all()


def test_the_model_of_a_row_makes_the_step_into_it():
    first = Model(A=0.5, B=1, C=1, D=10, Q=0, R=1e-30, x0=4, P0=0)
    second = first.replace(A=2, B=3, C=-1, D=0, state_offset=1, output_offset=100, x0=999)
    run = simulate({0: first, 2: second}, u=[1, 2, 3, 4], seed=0)
    # By hand: 0.5·4 + 1 = 3, then 2·3 + 3·2 + 1 = 13, then 2·13 + 3·3 + 1 = 36.
    assert_array_equal(run.x.ravel(), [4, 3, 13, 36])
    assert_allclose(run.y.ravel(), [14, 23, 87, 64])
    assert_array_equal(run.mode, [0, 0, 1, 1])
    assert_array_equal(run.u, [[1], [2], [3], [4]])


def test_the_noises_have_their_joint_covariance():
    Q, N, R = [[2, 0.5], [0.5, 1]], [[0.6, 0], [-0.3, 0.4]], [[1, 0.3], [0.3, 2]]
    model = Model(A=[[0.5, 0.2], [0, 0.7]], C=[[1, 1], [0, 2]], G=[[1, 0], [1, 2]], Q=Q, N=N, R=R)
    run = simulate(model, 100_000, seed=1)
    w = np.linalg.solve(model.G, (run.x[1:] - run.x[:-1] @ model.A.T).T).T
    v = run.y - run.x @ model.C.T
    assert_covariance(np.hstack([w, v[:-1]]), np.block([[model.Q, model.N], [model.N.T, model.R]]))


def test_across_a_change_n_pairs_the_new_q_with_the_old_r():
    even, odd = Model(A=0, C=0, Q=1, R=4, N=-0.5), Model(A=0, C=0, Q=9, R=1, N=2.5)
    run = simulate([(even, 1), (odd, 1)] * 1500, seed=2)
    assert_covariance(np.hstack([run.x[1::2], run.y[::2]]), [[9, 2.5], [2.5, 4]])
    assert_covariance(np.hstack([run.x[2::2], run.y[1:-1:2]]), [[1, -0.5], [-0.5, 1]])


def test_noise_that_is_wholly_shared():
    run = simulate(Model(A=0, C=0, Q=4, R=1, N=2), 50, seed=3)
    assert_allclose(run.x[1:], 2 * run.y[:-1], rtol=1e-12)


def test_singular_covariances_keep_the_state_on_their_line():
    line = [[0.25, 0.5], [0.5, 1]]
    x = simulate(Model(A=np.eye(2), C=[[1, 0]], Q=line, P0=line, R=1), 100, seed=4).x
    assert_allclose(x[:, 1], 2 * x[:, 0], atol=1e-12)
    assert x.std() > 0.1


def test_row_zero_is_stationary():
    rng, model = np.random.default_rng(5), SCALAR.replace(state_offset=1)
    assert_covariance(np.vstack([simulate(model, 1, seed=rng).x for _ in range(1000)]) - 2, [[4]])


def test_a_seed_fixes_the_rows_before_a_change():
    fault = SCALAR.replace(R=9)
    by_row = simulate({30: fault, 0: SCALAR}, 50, seed=6)
    by_count = simulate([(SCALAR, 30), (SCALAR, 0), (fault, 20)], seed=6)
    assert_array_equal(by_row.y, by_count.y)
    assert_array_equal(by_count.mode, [0] * 30 + [2] * 20)
    assert_allclose(by_row.y[:30], simulate(SCALAR, 30, seed=6).y)
    assert not np.allclose(by_row.y[:30], simulate(SCALAR, 30, seed=7).y)


def test_no_rows():
    assert simulate(SCALAR, 0).y.shape == (0, 1)


def test_overflow_names_its_row():
    with pytest.raises(NumericalError, match="overflows at row 1024"):
        simulate(Model(A=2, C=1, Q=0, R=1, x0=1, P0=0), 2000)


@pytest.mark.parametrize(
    ("schedule", "options", "message"),
    [
        (SCALAR, {}, "rows is needed"),
        (SCALAR, {"rows": -1}, "rows must be an integer"),
        (SCALAR, {"rows": 2.5}, "rows must be an integer"),
        (SCALAR, {"rows": 2, "seed": "x"}, "seed must be"),
        (SCALAR, {"rows": 2, "u": [1, 2]}, "no inputs"),
        (SCALAR.replace(B=1), {"rows": 2}, "u is needed"),
        (SCALAR.replace(B=1), {"rows": 3, "u": [1, 2]}, "needs shape (3, 1)"),
        (SCALAR.replace(B=1), {"u": [1, None]}, "u[1, 0] is nan"),
        (SCALAR.replace(A=1), {"rows": 2}, "P0 is needed"),
        ({1: SCALAR}, {"rows": 2}, "a model for row 0"),
        ({0: SCALAR, 5: SCALAR}, {"rows": 5}, "changes at row 5"),
        ({0: SCALAR, 1: "fault"}, {"rows": 5}, "must be a Model"),
        ([SCALAR], {"rows": 2}, "pairs"),
        ([(SCALAR, 2)], {"rows": 3}, "adds up to 2"),
        ([(SCALAR.replace(R=0.01), 2), (SCALAR.replace(N=1), 2)], {}, "N at row 2 is too large"),
    ],
)
def test_bad_requests(schedule, options, message):
    with pytest.raises(InputError, match=re.escape(message)):
        simulate(schedule, **options)


def test_the_navigation_catalogue():
    plant = navigation()
    assert list(plant.faults) == [f"{i:04b}" for i in range(1, 16)]
    assert_array_equal(plant.nominal.C, [[1, 0, 0, 0, 1], [0, 1, 0, 1, 0]])
    assert plant.faults["0110"] == plant.nominal.replace(C=[[1, 0, 0, 0, 0], [0, 0, 0, 1, 0]])
