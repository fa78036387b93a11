"""The predictor test that each particle carries, against predictions made afresh."""

from dataclasses import replace
from functools import cache

import kfbank_rs as kf
import numpy as np
import pytest
from catalogue import FORMS
from mode_cases import make_case, offsets
from numpy.testing import assert_allclose, assert_array_equal
from oracles.kalman import kalman
from oracles.models import random_log, with_gaps
from oracles.predictor import Direct
from scipy.special import softmax
from scipy.stats import chi2

# So high a rate flags about a third of the rows, which makes any wrong statistic show.
RATE = 0.3
HORIZON = 5


def chi_square_flags(models, y, u):
    direct = Direct(models, y, u)
    tests = (direct.chi_square(k, HORIZON) for k in range(len(y)))
    return np.array([rank > 0 and chi2.sf(distance, rank) < RATE for distance, rank in tests])


@cache
def forced_path(correlated):
    """A bank that must take its four modes in turn, the model in each row, and a log from them."""
    case = make_case(4, (2, 2), correlated=correlated)
    models, rng = [case.models[k % 4] for k in range(100)], np.random.default_rng(5)
    y, u = random_log(rng, models)
    bank = {"modes": case.modes, "transition": np.roll(np.eye(4), 1, axis=1), "prior": np.eye(4)[0]}
    return bank | {"particles": 3, "horizon": HORIZON}, models, with_gaps(rng, y, 40, 55), u


@cache
def forced_flags(correlated):
    return chi_square_flags(*forced_path(correlated)[1:])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("correlated", [False, True])
def test_chi2_predicts_along_the_particle_s_own_modes(form, dtype, correlated):
    bank, _, y, u = forced_path(correlated)
    expected = forced_flags(correlated)
    assert 0.1 < expected.mean() < 0.7
    result = kf.ParticleBank(**bank, false_alarm_rate=RATE, form=form, dtype=dtype).run(y, u)
    assert_array_equal(result.alarming, expected)


@pytest.mark.parametrize("correlated", [False, True])
def test_kl_predicts_along_the_particle_s_own_modes(correlated):
    bank, models, y, u = forced_path(correlated)
    direct = Direct(models, y, u)
    delta = np.array([direct.delta(k, HORIZON, 0.05) for k in range(len(y))])
    # The two programs integrate on different points, so the closest calls may differ.
    clear = np.abs(delta) > 0.1
    assert min((delta[clear] < 0).sum(), (delta[clear] > 0).sum()) >= 5
    result = kf.ParticleBank(**bank, rule="kl", fault_probability=0.05).run(y, u)
    assert_array_equal(result.alarming[clear], delta[clear] < 0)


@pytest.mark.parametrize("rule", ["chi2", "kl"])
def test_with_one_mode_a_range_of_horizons_flags_as_the_predictor_test_does(rule):
    tank = kf.Model(A=0.98, C=1, Q=0.01, R=1)
    y = kf.simulate({0: tank, 100: tank.replace(state_offset=0.1)}, rows=200, seed=1).y
    options = {"horizon": (3, 30), "rule": rule, "false_alarm_rate": 0.05}
    expected = kf.PredictorTest(tank, **options).run(y).flag
    assert 0.1 < expected.mean() < 0.9
    result = kf.ParticleBank({"tank": tank}, particles=2, **options).run(y)
    assert_array_equal(result.alarming, expected)


@pytest.mark.parametrize("penalty", [0.1, 0.7, 1])
def test_each_flag_multiplies_the_weight_by_the_penalty(penalty):
    # Half of the particles stay in each mode, so none is ever resampled.
    case = make_case(2, (2, 2))
    flags = np.array([chi_square_flags(models, case.y, case.u) for models in case.by_row]).T
    loglik = np.array([kalman(models, case.y, case.u).loglik for models in case.by_row]).T
    assert (flags[:, 0] != flags[:, 1]).sum() > 10
    options = {"horizon": HORIZON, "false_alarm_rate": RATE, "penalty": penalty}
    result = kf.ParticleBank(case.modes, np.eye(2), **options).run(case.y, case.u)
    expected = softmax(np.cumsum(loglik + flags * np.log(penalty), axis=0), axis=1)
    assert_allclose(result.probability, expected, rtol=1e-7)
    assert_array_equal(result.alarming, flags.mean(axis=1))


@pytest.mark.parametrize("correlated", [False, True])
def test_a_resampled_particle_takes_its_parent_s_past(correlated):
    # An outlier under all modes but the last leaves only copies of that one's particles.
    case = make_case(4, (2, 2), correlated=correlated)
    models = [model | {"output_offset": np.full(2, 1e3)} for model in case.models[:3]]
    case = replace(case, models=[*models, case.models[3]])
    y = case.y.copy()
    y[:3] = np.nan
    options = {"horizon": HORIZON, "false_alarm_rate": RATE, "particles": 8}
    result = kf.ParticleBank(case.modes, np.eye(4), **options).run(y, case.u)
    assert_allclose(result.effective_size[2:5], [8, 2, 8])
    assert_array_equal(result.alarming[4:], chi_square_flags(case.by_row[3], y, case.u)[4:])


def test_kl_with_a_singular_covariance_points_to_the_other_rule():
    with pytest.raises(kf.InputError, match=r"singular.*chi2"):
        kf.ParticleBank(offsets(a=0, b=1), horizon=5, rule="kl")
