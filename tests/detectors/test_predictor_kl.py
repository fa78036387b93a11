"""The paper's rule against quadrature and finite differences, and both rules on a slow push."""

from functools import cache

import kfbank_rs as kf
import numpy as np
import pytest
from kfbank_rs._core import cpu_levels
from numpy.testing import assert_allclose
from oracles.models import by_row, covariance, random_log, random_model, varying, with_gaps
from oracles.predictor import Direct, Gaussian, ball, complement, delta
from oracles.sampling import assert_mean
from scipy.special import gamma

# y, the prediction and delta, for an estimate N(0, 0.5), a predicted variance of 2 and C = R = 1.
WORKED = [(0.5, 0.2, 8.2413), (4.0, -2.0, -5.9640)]


@pytest.mark.parametrize(("y", "prediction", "expected"), WORKED)
def test_the_oracle_gives_the_worked_values(y, prediction, expected):
    one = np.eye(1)
    pair = Gaussian(np.zeros(1), one / 2), Gaussian(np.array([prediction]), 2 * one)
    assert delta(*pair, np.array([y]), one, one) == pytest.approx(expected, abs=5e-5)


@pytest.mark.parametrize("size", [1, 2, 3, 5])
def test_the_oracle_integrates_a_square_over_the_ball(size):
    points, weights = ball(size)
    volume = np.pi ** (size / 2) / gamma(size / 2 + 1)
    assert_allclose(weights @ points**2, volume / (size + 2))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(("y", "prediction", "expected"), WORKED)
def test_the_worked_values(y, prediction, expected, dtype):
    # A constant, whose prior is the prediction. Row 0 leaves N(-y, 1), so row 1 leaves N(0, 0.5).
    model = kf.Model(A=1, C=1, Q=0, R=1, x0=prediction, P0=2)
    test = kf.PredictorTest(model, 2, "kl", dtype=dtype)
    test.step(-2 * y - prediction, R=2)
    test.step(y)
    assert_allclose([test.x[0], test.prediction[0]], [0, prediction], atol=1e-6)
    assert -test.statistic == pytest.approx(expected, abs=1e-4)
    assert (test.threshold, test.flag) == (0, expected < 0)


@cache
def make_case(size, per_row=False, rows=70):
    rng = np.random.default_rng(3)
    model = random_model(rng, *size, correlated=True)
    # Noise on every state keeps the estimate's ellipsoid from going flat.
    model |= {"G": np.eye(size[0]), "Q": covariance(rng, size[0])}
    model["N"] = 0.1 * rng.uniform(-1, 1, size)
    matrices = varying(rng, model, rows) if per_row else {}
    models = by_row(model, rows, matrices)
    y, u = random_log(rng, models)
    return kf.Model(**model), matrices, Direct(models, with_gaps(rng, y, rows - 15, rows - 5), u)


@pytest.mark.parametrize(
    ("size", "per_row", "share"),
    [
        ((1, 1), False, 1e-4),
        ((1, 2), True, 1e-4),
        ((2, 2), False, 0.02),
        ((3, 2), True, 0.02),
        ((5, 2), False, 0.02),
    ],
)
def test_the_statistic_against_dense_quadrature(size, per_row, share, monkeypatch):
    """All terms but the integral are exact, so the error is a share of that."""
    model, matrices, direct = make_case(size, per_row)
    rows = np.arange(0, len(direct.y), 1 if size[0] < 5 else 5)
    expected = np.array([-direct.delta(k, 4, 0.05) for k in rows])
    integral = np.array([complement(direct.predict(k, 0), direct.predict(k, 4)) for k in rows])
    for level in cpu_levels():
        monkeypatch.setenv("KFBANK_CPU", level)
        for dtype, rounding in [("float64", 1e-7), ("float32", 2e-3)]:
            test = kf.PredictorTest(model, 4, "kl", fault_probability=0.05, dtype=dtype)
            error = test.run(direct.y, direct.u, **matrices).statistic[rows] - expected
            assert_allclose(error / (share * (1 + abs(integral)) + rounding), 0, atol=1)


@pytest.mark.parametrize(("size", "per_row"), [((1, 1), False), ((1, 2), True), ((2, 2), False)])
def test_the_horizon_adapts_as_finite_differences_say(size, per_row):
    model, matrices, direct = make_case(size, per_row, rows=100)
    horizon = kf.PredictorTest(model, (1, 4), "kl").run(direct.y, direct.u, **matrices).horizon
    assert horizon[0] == 1
    moves = []
    for k, n in enumerate(horizon[:-1].tolist()):
        along, gain = direct.adaptation(k, n)
        # Close to a tie, the error of the fixed points may decide.
        if min(abs(along), abs(gain)) > (1e-4 if size[0] == 1 else 0.02):
            moves.append(0 if along < 0 else -1 if gain > 0 else 1)
            assert horizon[k + 1] == np.clip(n + moves[-1], 1, 4), f"row {k}"
    assert set(moves) == {-1, 0, 1}
    assert len(moves) > 50


def test_a_measurement_equal_to_its_prediction_is_finite_and_healthy():
    result = kf.PredictorTest(kf.Model(A=0.9, C=1, Q=0.01, R=1), (2, 9), "kl").run(np.zeros(50))
    assert np.isfinite(result.statistic).all()
    assert not result.flag.any()


@pytest.mark.parametrize("change", [{"P0": np.zeros((2, 2))}, {"Q": np.diag([1, 0])}])
def test_a_singular_start_is_refused_at_once(change):
    model = kf.Model(A=np.diag([0.9, 0.5]), C=[[1, 1]], Q=np.eye(2), R=1).replace(**change)
    with pytest.raises(kf.InputError, match="chi2"):
        kf.PredictorTest(model, rule="kl")


def test_a_covariance_that_turns_singular_is_refused_at_its_row():
    test = kf.PredictorTest(kf.Model(A=0.9, C=1, Q=1, R=1), 3, "kl")
    wiped = np.where(np.arange(10) == 7, 0, 0.9)
    with pytest.raises(kf.InputError, match=r"7.*chi2"):
        test.run(np.ones(10), A=wiped, Q=wiped)
    assert test.rows == 0


def flagged_shares(Q, R, push, runs=300):
    """For each run, the share of rows flagged: by kl and chi2 when healthy, by both when faulty,
    and by the one-row innovation test when faulty."""
    model = kf.Model(A=0.98, C=1, Q=Q, R=R)
    tests = [
        kf.PredictorTest(model, 20, "kl"),
        kf.PredictorTest(model, 20, false_alarm_rate=1e-3),
        kf.InnovationTest(model, "row", false_alarm_rate=1e-3),
    ]
    schedule, flags = {0: model, 300: model.replace(state_offset=push)}, []
    for seed in range(runs):
        y = kf.simulate(schedule, 400, seed=seed).y
        flags.append([test.run(y).statistic >= test.threshold for test in tests])
        for test in tests:
            test.reset()
    flags = np.array(flags)
    return np.vstack([flags[:, :2, 100:300].mean(axis=2).T, flags[:, :, 350:].mean(axis=2).T])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plant", "expected"),
    [
        ((0.001, 1, 0.05), (0.001, 0.001, 0.31, 0.98, 0.02)),
        ((0.01, 1, 0.1), (0.015, 0.001, 0.92, 0.87, 0.01)),
        # A noisy plant and a precise sensor, where the paper's rule flags everything.
        ((1, 0.01, 1), (1.0, 0.001, 1.0, 0.88, 0.01)),
    ],
)
def test_a_slow_push_against_an_independent_simulation(plant, expected):
    roundings = (0.0005, 0.0005, 0.005, 0.005, 0.005)
    for shares, value, rounding in zip(flagged_shares(*plant), expected, roundings, strict=True):
        assert_mean(shares, value, rounding=rounding, reference_runs=300)
