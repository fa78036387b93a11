"""Maximum likelihood for the noises, and the check of a model against a log."""

import kfbank_rs as kf
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz

LEVEL = kf.Model(A=0.9, C=[[1], [0.5]], Q=0.5, R=[[1, 0.4], [0.4, 2]], outputs=["a", "b"])


@pytest.mark.parametrize(("Q", "R"), [(1, 1), (1e-4, 1e9), (1e8, 1e-2)])
def test_the_nile_from_any_guess(Q, R):
    from statsmodels.datasets import nile

    flow = nile.load().data["volume"].to_numpy()
    model = kf.fit_noise(kf.Model(A=1, C=1, Q=Q, R=R, x0=0, P0=1e7), flow)
    # Durbin and Koopman's values, for a start that is infinitely vague.
    assert_allclose([model.Q[0, 0], model.R[0, 0]], [1469.1, 15099], rtol=2e-3)


def test_with_no_state_it_is_the_sample_covariance():
    y = np.random.default_rng(1).standard_normal((200, 2)) @ [[1e3, 1e-3], [0, 2e-3]]
    guess = kf.Model(A=0, C=[[0], [0]], Q=0, R=[[1, 0.1], [0.1, 1]])
    assert_allclose(kf.fit_noise(guess, y).R, y.T @ y / 200, rtol=1e-3)
    diagonal = kf.fit_noise(guess.replace(R=np.eye(2)), y)
    assert_allclose(diagonal.R, np.diag((y**2).mean(axis=0)), rtol=1e-3)
    assert not diagonal.Q.any()


def test_a_singular_q_keeps_its_direction_with_inputs_and_gaps():
    direction = np.array([[0.25, 0.5], [0.5, 1]])
    truth = kf.Model(A=[[1, 1], [0, 0.9]], B=[[0], [1]], C=[[1, 0]], Q=direction, R=4, P0=np.eye(2))
    u = np.sin(np.arange(3000))
    y = kf.simulate(truth, 3000, u=u, seed=2).y
    y[::7] = np.nan
    model = kf.fit_noise(truth.replace(Q=50 * direction, R=0.1), y, u)
    assert_allclose(model.Q, model.Q[1, 1] * direction, rtol=1e-9)
    assert_allclose([model.Q[1, 1], model.R[0, 0]], [1, 4], rtol=0.2)


def test_hopeless_fits_are_refused():
    with pytest.raises(kf.InputError, match="too few for 4 unknowns"):
        kf.fit_noise(LEVEL, np.ones((2, 2)))
    wide = kf.Model(A=0, C=np.ones((15, 1)), Q=1, R=np.eye(15) + 1)
    with pytest.raises(kf.InputError, match="121 unknowns"):
        kf.fit_noise(wide, np.ones((50, 15)))


def test_the_check_whitens_as_the_whole_log_s_covariance_does():
    y = kf.simulate(LEVEL, 40, seed=3).y
    y[np.random.default_rng(3).random(y.shape) < 0.2] = np.nan
    states = toeplitz(0.9 ** np.arange(40)) * 0.5 / (1 - 0.81)
    covariance = np.kron(states, LEVEL.C @ LEVEL.C.T) + np.kron(np.eye(40), LEVEL.R)
    seen, white = ~np.isnan(y), y.copy()
    root = np.linalg.cholesky(covariance[np.ix_(seen.ravel(), seen.ravel())])
    white[seen] = np.linalg.solve(root, y[seen])
    report = kf.check_model(LEVEL, y)
    assert_allclose(report.size, np.nanmean(white**2, axis=0))
    assert_allclose(report.mean, np.nanmean(white, axis=0))


def test_the_check_agrees_with_the_core_under_correlated_noise_and_gaps():
    model = LEVEL.replace(N=[[0.5, -0.3]])
    y = kf.simulate(model, 4000, seed=5).y
    y[[3, 1023, 1024], 0] = y[3500, 1] = np.nan
    report, counts = kf.check_model(model, y), (~np.isnan(y)).sum(axis=0)
    # With no smoothing, the statistic is the row's chi-square, and 1 for each missing channel.
    core = kf.InnovationTest(model, "size", smoothing=1).run(y).statistic
    assert_allclose(counts @ report.size + 4, core.sum(), rtol=1e-9)


def test_the_right_model_seldom_fails():
    reports = [kf.check_model(LEVEL, kf.simulate(LEVEL, 200, seed=s).y) for s in range(200)]
    # At 2%, more than 11 of 200 has a chance of 1 in 1000.
    assert sum(not (report.white and report.right_size) for report in reports) <= 11


def test_each_kind_of_wrong_model_is_told_apart():
    y = kf.simulate(LEVEL, 3000, seed=4).y
    loud = kf.check_model(LEVEL.replace(Q=2 * LEVEL.Q, R=2 * LEVEL.R), y)
    assert (loud.white, loud.wrong_size) == (True, ("a", "b"))
    assert_allclose(loud.size, 0.5, rtol=0.1)
    assert "on 3000 rows are white, and of the wrong size" in repr(loud)
    assert "a" in kf.check_model(LEVEL.replace(A=0.2), y).not_white
    assert "b" in kf.check_model(LEVEL.replace(output_offset=[0, 1]), y).not_white
    with pytest.raises(kf.InputError, match="no measured value"):
        kf.check_model(LEVEL, y * np.nan)
