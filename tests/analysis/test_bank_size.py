"""Bank sizes and separability, against tabulated values, closed forms and simulation."""

import math

import kfbank_rs as kf
import numpy as np
import pandas as pd
import pytest
from kfbank_rs.scenarios import navigation
from numpy.testing import assert_allclose

PLANT = navigation()
NOISE = kf.Model(A=0, C=0, Q=1, R=1)
WALK = kf.Model(A=1, C=1, Q=1, R=2, B=0.0)
DRIVEN = kf.Model(A=0, C=0, Q=1, R=1, D=[[0, 0]], inputs=["a", "b"])
LEAKY = DRIVEN.replace(D=[[1, 2]])


@pytest.mark.parametrize(
    ("fault", "mu0", "mu1", "size"),
    [
        ("0010", -21.445322, 4.914641, 3),
        ("0001", -0.071571, 0.047265, 244),
        ("0100", -0.709703, 0.077073, 150),
        ("1010", -44.830300, 0.983904, 12),
    ],
)
def test_the_navigation_plant(fault, mu0, mu1, size):
    found = kf.bank_size(PLANT.nominal, PLANT.faults[fault])
    assert_allclose([found.mu0, found.mu1], [mu0, mu1], rtol=0, atol=5e-7)
    assert found.size == size


@pytest.mark.parametrize(("alpha", "beta"), [(0.2, 0.01), (0.01, 0.2)])
def test_the_size_is_the_larger_of_walds_sample_numbers(alpha, beta):
    # (0.99 ln 4.95 + 0.01 ln 0.0125) / 0.005 is 307.9, and (0.8 ln 80 - 0.2 ln 4.95) / 0.005 637.1.
    assert kf.bank_size(NOISE, NOISE.replace(output_offset=0.1), alpha, beta).size == 638


@pytest.mark.parametrize(
    ("u", "mean_square"),
    [
        ([1, 1], 9),
        ([[1, 1]], 9),
        ([[1, 0], [0, 1]], 2.5),
        (pd.DataFrame({"b": [0, 0], "a": [1, 3]}), 5),
    ],
)
def test_an_input_that_leaks_into_white_noise(u, mean_square):
    found = kf.bank_size(DRIVEN, LEAKY, u=u)
    assert_allclose([found.mu0, found.mu1], [-mean_square / 2, mean_square / 2])


def test_an_input_to_a_random_walk():
    # The gain is 1/2 and S is 4, so the innovation's mean is the push over (z - 1/2).
    pushed = WALK.replace(B=3.0)
    assert_allclose(kf.bank_size(WALK, pushed, u=1).mu1, 6**2 / 8)
    assert_allclose(kf.bank_size(WALK, pushed, u=[1, -1]).mu1, 2**2 / 8)
    assert_allclose(kf.bank_size(WALK, pushed, u=[1, 0, -1, 0]).mu1, 9 / 1.25 / 2 / 8)


def test_mean_log_ratios_with_inputs_and_offsets_match_a_long_run():
    nominal = kf.Model(A=0.8, B=1.0, C=1.0, D=0.5, Q=0.2, R=0.5, N=0.1, state_offset=0.1)
    fault = nominal.replace(A=0.6, B=1.5, C=0.9, D=-0.2, output_offset=0.3)
    period = np.array([2.0, 1, -1, 0, 3])
    found, u = kf.bank_size(nominal, fault, u=period), np.tile(period, 40_000)
    for truth, drift in ((nominal, found.mu0), (fault, found.mu1)):
        y = kf.simulate(truth, u=u, seed=1).y
        healthy, faulty = (kf.KalmanFilter(m).run(y, u, keep=()).loglik for m in (nominal, fault))
        batches = (faulty - healthy).reshape(200, -1).mean(axis=1)
        assert abs(batches.mean() - drift) < 4 * batches.std() / math.sqrt(200)


def test_the_covering_size_is_a_quantile_of_the_cusum_charts_last_climb():
    rng, runs = np.random.default_rng(0), 20_000
    total, age, ages = np.zeros(runs), np.zeros(runs), np.zeros(runs)
    for row in range(-100, 300):
        age = np.where(total > 0, age + 1, 1)
        total = np.maximum(total, 0) + rng.normal(0.5 if row >= 0 else -0.5, size=runs)
        ages = np.where((ages == 0) & (total >= 11.512915) & (row >= 0), age, ages)
    size = kf.bank_size(NOISE, NOISE.replace(output_offset=1), share=0.9).covering_size
    error = 4 * math.sqrt(0.09 * (1 / 500 + 1 / runs))
    assert (ages <= size).mean() > 0.9 - error
    assert (ages < size).mean() < 0.9 + error


@pytest.mark.slow
def test_the_covering_size_of_the_papers_fault():
    # A separate simulation of 4000 runs gave 18. The tail falls by a quarter in each row, so the
    # 20 runs past the quantile fix it to about one row.
    assert abs(kf.bank_size(PLANT.nominal, PLANT.faults["0010"]).covering_size - 18) <= 3


def test_a_fault_too_faint_to_simulate_still_has_a_size():
    found = kf.bank_size(NOISE, NOISE.replace(output_offset=1e-3))
    assert found.size == pytest.approx(11.512685 / 5e-7, rel=1e-6)
    with pytest.raises(kf.InputError, match="limit"):
        _ = found.covering_size


@pytest.mark.parametrize(
    ("nominal", "fault", "options", "message"),
    [
        (PLANT.nominal, PLANT.nominal, {}, "cannot be detected"),
        (PLANT.nominal, PLANT.nominal.replace(C=-PLANT.nominal.C), {}, "cannot be detected"),
        (WALK, WALK.replace(output_offset=5), {}, "cannot be detected"),
        (DRIVEN, LEAKY, {}, "u is taken as zero"),
        (WALK, WALK.replace(Q=0), {}, "fault model's filter does not settle"),
        (WALK.replace(A=0.5), WALK, {}, "fault model has a state that never settles"),
        (NOISE, PLANT.nominal, {}, "number of channels"),
        (NOISE, {"a": NOISE}, {}, "must be a Model"),
        (NOISE, NOISE.replace(R=2), {"u": 1}, "no inputs"),
        (NOISE, NOISE.replace(R=2), {"share": 1}, "share"),
        (NOISE, NOISE.replace(R=2), {"alpha": 0}, "alpha"),
        (DRIVEN, LEAKY, {"u": [1, 2, 3]}, "shape"),
        (DRIVEN, LEAKY, {"u": [1, math.nan]}, "finite"),
        (DRIVEN, LEAKY, {"u": np.empty((0, 2))}, "no rows"),
    ],
)
def test_refusals(nominal, fault, options, message):
    with pytest.raises(kf.InputError, match=message):
        kf.bank_size(nominal, fault, **options)


def test_separability_is_the_margin_over_the_divergence():
    modes = {"a": NOISE, "loud": NOISE.replace(R=4), "twin": NOISE.replace(Q=2)}
    table = kf.separability(modes, margin=5)
    quiet, loud = 10 / (math.log(4) - 0.75), 10 / (3 - math.log(4))
    expected = [[math.inf, quiet, math.inf], [loud, math.inf, loud], [math.inf, quiet, math.inf]]
    assert_allclose(table, expected)
    assert list(table.index) == list(table.columns) == list(modes)
    assert_allclose(kf.separability({"a": DRIVEN, "b": LEAKY}, u=[1, 1]).loc["a", "b"], 7 / 4.5)


def test_separability_names_the_pair_that_does_not_settle():
    with pytest.raises(kf.InputError, match=r"the loose model has .* the held model's filter"):
        kf.separability({"held": WALK.replace(A=0.5), "loose": WALK})
