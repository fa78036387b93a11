"""The references agree with each other, so a failure elsewhere points at the package."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from oracles.batch import condition
from oracles.kalman import kalman
from oracles.models import by_row, random_log, random_model, varying, with_fault, with_gaps
from oracles.onset import onset_bank
from oracles.statespace import statsmodels_filter


def varying_case(seed, rows, **kind):
    rng = np.random.default_rng(seed)
    model = random_model(rng, 4, 3, **kind)
    models = by_row(model, rows, varying(rng, model, rows))
    y, u = random_log(rng, models)
    return models, with_gaps(rng, y), u


@pytest.mark.parametrize("singular", [False, True])
def test_the_recursion_equals_batch_conditioning_with_correlated_noise(singular):
    case = varying_case(1, 12, correlated=True, singular=singular)
    filtered = kalman(*case)
    x, P, loglik = condition(*case)
    assert_allclose(filtered.x[-1], x, atol=1e-10)
    assert_allclose(filtered.P[-1], P, atol=1e-10)
    assert_allclose(filtered.loglik.sum(), loglik, rtol=1e-11)


def test_the_recursion_equals_statsmodels():
    case = varying_case(2, 30)
    for ours, theirs in zip(kalman(*case), statsmodels_filter(*case), strict=True):
        assert_allclose(ours, theirs, atol=1e-10)


@pytest.mark.parametrize("matrix", ["A", "C", "Q", "R", "N", "output_offset"])
def test_the_growing_bank_gives_the_best_likelihood_ratio_over_onsets(matrix):
    rng = np.random.default_rng(3)
    nominal = random_model(rng, 3, 2, correlated=True)
    fault = with_fault(rng, nominal, matrix)
    y, u = random_log(rng, [nominal] * 4 + [fault] * 4)
    y[3, 0] = np.nan

    options = {"window": 8, "beta": 1e-300, "threshold": np.inf, "after_alarm": "stop", "margin": 1}
    outcome = onset_bank([nominal] * 8, {"f": [fault] * 8}, y, u, **options)

    logliks = [condition([nominal] * k + [fault] * (8 - k), y, u)[2] for k in range(9)]
    assert outcome.statistic[-1] == pytest.approx(max(logliks[:8]) - logliks[8], abs=1e-9)
