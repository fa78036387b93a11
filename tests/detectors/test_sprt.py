"""Wald's test between two models."""

import kfbank_rs as kf
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles.kalman import kalman
from oracles.models import by_row, random_log, random_model, varying, with_fault, with_gaps

ALPHA, BETA = 1e-6, 1e-9
UPPER, LOWER = np.log((1 - BETA) / ALPHA), np.log(BETA / (1 - ALPHA))


def fixed_at(level, R=1):
    return kf.Model(A=1, C=1, Q=0, R=R, x0=level, P0=0)


def wald(nominal, fault, y, u):
    """The row of the decision, and the statistic, which holds from there on."""
    ratio = np.cumsum(kalman(fault, y, u).loglik - kalman(nominal, y, u).loglik)
    index = np.flatnonzero((ratio >= UPPER) | (ratio <= LOWER))[0]
    ratio[index:] = ratio[index]
    return index, ratio


@pytest.mark.parametrize("truth", ["nominal", "fault"])
@pytest.mark.parametrize("matrix", ["A", "B", "C", "Q", "R", "state_offset", "output_offset"])
def test_decides_as_two_reference_filters_do(matrix, truth):
    rng = np.random.default_rng(1)
    nominal = random_model(rng, 3, 2, correlated=True)
    fault = with_fault(rng, nominal, matrix) | {"x0": nominal["x0"] + 1, "P0": 2 * nominal["P0"]}
    y, u = random_log(rng, [fault if truth == "fault" else nominal] * 120)
    y = with_gaps(rng, y)
    index, statistic = wald([nominal] * 120, [fault] * 120, y, u)

    result = kf.SPRT(kf.Model(**nominal), kf.Model(**fault), alpha=ALPHA, beta=BETA).run(y, u)

    assert (result.decision, result.index) == (truth, index)
    assert_allclose(result.statistic, statistic, atol=1e-8)
    alarms = [(a.index, a.onset, a.fault, a.statistic) for a in result.alarms]
    expected = (index, None, "fault", pytest.approx(statistic[-1]))
    assert alarms == ([expected] if truth == "fault" else [])


def test_per_row_matrices_shared_and_by_name():
    rng = np.random.default_rng(2)
    nominal = random_model(rng, 3, 2)
    fault = with_fault(rng, nominal, "R")
    shared = varying(rng, nominal, 80, ["A"])
    R = {"nominal": varying(rng, nominal, 80)["R"], "fault": varying(rng, fault, 80)["R"]}
    healthy = by_row(nominal, 80, shared | {"R": R["nominal"]})
    y, u = random_log(rng, healthy)
    _, statistic = wald(healthy, by_row(fault, 80, shared | {"R": R["fault"]}), y, u)

    test = kf.SPRT(kf.Model(**nominal), kf.Model(**fault), alpha=ALPHA, beta=BETA)
    with pytest.raises(kf.InputError, match="R"):
        test.run(y, u, R=R["nominal"])
    assert_allclose(test.run(y, u, R=R, **shared).statistic, statistic, atol=1e-8)


def test_the_models_may_differ_in_their_number_of_states():
    rng = np.random.default_rng(3)
    nominal, fault = random_model(rng, 1, 2), random_model(rng, 2, 2)
    y, u = random_log(rng, [fault] * 40)
    _, statistic = wald([nominal] * 40, [fault] * 40, y, u)
    result = kf.SPRT(kf.Model(**nominal), kf.Model(**fault), alpha=ALPHA, beta=BETA).run(y, u)
    assert_allclose(result.statistic, statistic, atol=1e-8)


@pytest.mark.parametrize(("level", "wrong"), [(0.0, "fault"), (0.2, "nominal")])
def test_error_rates_are_those_asked_for(level, wrong):
    alpha, beta, runs = 0.05, 0.2, 2000
    test = kf.SPRT(fixed_at(0), fixed_at(0.2), alpha=alpha, beta=beta)
    decisions = []
    for y in np.random.default_rng(4).normal(level, size=(runs, 1500)):
        test.reset()
        decisions.append(test.run(y).decision)

    # Siegmund's correction for overshoot moves each boundary out by 0.583 of a step's deviation.
    upper = np.log((1 - beta) / alpha) + 0.583 * 0.2
    lower = np.log(beta / (1 - alpha)) - 0.583 * 0.2
    false_alarm = (1 - np.exp(lower)) / (np.exp(upper) - np.exp(lower))
    expected = false_alarm if wrong == "fault" else 1 - false_alarm * np.exp(upper)
    error = np.sqrt(expected * (1 - expected) / runs)
    assert None not in decisions
    assert decisions.count(wrong) / runs == pytest.approx(expected, abs=4 * error)


def test_the_decision_is_counted_across_calls_and_raised_once():
    test = kf.SPRT(fixed_at(0), fixed_at(1), alpha=0.01, beta=0.01)
    assert test.threshold == pytest.approx(np.log(99))

    # Each 1 adds a half, so the tenth crosses 4.595.
    undecided, deciding, after = test.run([1] * 6), test.run([1] * 6), test.run([-50] * 6)

    assert (undecided.decision, undecided.index) == (None, None)
    assert [alarm.index for alarm in deciding.alarms] == [9]
    assert (after.decision, after.index, len(after.alarms)) == ("fault", 9, 0)
    assert_allclose(after.statistic, [5] * 6)


def test_likelihoods_that_underflow_still_give_their_ratio():
    result = kf.SPRT(fixed_at(0), fixed_at(1)).run([60])
    assert_allclose(result.statistic, [59.5])
    assert result.decision == "fault"


def test_a_gap_is_no_evidence():
    result = kf.SPRT(fixed_at(0), fixed_at(0, R=4)).run([0, np.nan])
    assert_allclose(result.statistic, np.log([0.5, 0.5]))


@pytest.mark.parametrize("name", ["alpha", "beta"])
@pytest.mark.parametrize("value", [0, 1, -0.1, np.nan])
def test_an_impossible_error_rate_is_named(name, value):
    with pytest.raises(kf.InputError, match=name):
        kf.SPRT(fixed_at(0), fixed_at(1), **{name: value})


def test_models_with_different_channels_are_refused():
    two_channels = kf.Model(A=0.5, C=[[1], [1]], Q=1, R=np.eye(2))
    with pytest.raises(kf.InputError, match="fault"):
        kf.SPRT(fixed_at(0), two_channels)
