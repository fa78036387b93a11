"""The isolation bank against the paper's formulas, a plain bank, and cases worked by hand."""

import pickle
from dataclasses import replace
from functools import cache

import kfbank_rs as kf
import numpy as np
import pytest
from catalogue import FORMS
from kfbank_rs._core import cpu_levels
from mode_cases import PRECISIONS, constant, each_cpu_level, fixed, joined, make_case
from numpy.testing import assert_allclose, assert_array_equal
from oracles import modes as oracle
from oracles.modes import assert_same_modes
from scipy.special import softmax
from scipy.stats import norm

each_method = pytest.mark.parametrize("method", ["probability", "log_odds"])
each_form = pytest.mark.parametrize("form", FORMS)
LONG = {"rows": 240, "gaps": (110, 120)}


@cache
def papers_case(outlier):
    case = make_case(4, (2, 2), 80, ("A", "R", "C"), gaps=None)
    absent = ("D", "state_offset", "output_offset")
    models = [model | {name: 0 * model[name] for name in absent} for model in case.models]
    y = case.y.copy()
    y[60] += outlier
    return replace(case, models=models, y=y), oracle.densities(models, y, case.u)


@cache
def papers_answers(outlier, forgetting):
    case, densities = papers_case(outlier)
    arguments = densities, case.prior, forgetting
    return oracle.algorithm_1(*arguments), oracle.algorithm_2(*arguments)


@each_form
@pytest.mark.parametrize("outlier", [0, 300])
@pytest.mark.parametrize("forgetting", [0.9, 1.0])
def test_both_algorithms_equal_the_papers_formulas(form, outlier, forgetting, monkeypatch):
    case, densities = papers_case(outlier)
    # With the outlier, every density is zero as a double, and Bayes' quotient is 0/0.
    assert all(float(density) == 0 for density in densities[60]) == bool(outlier)
    log_p, odds = papers_answers(outlier, forgetting)
    options = {"forgetting": forgetting, "prior": case.prior, "form": form}
    for _ in each_cpu_level(monkeypatch):
        first = kf.IsolationBank(case.modes, "probability", **options).run(case.y, case.u)
        assert_allclose(first.probability, np.exp(log_p), rtol=0, atol=1e-9)
        assert_allclose(first.log_probability, log_p, rtol=1e-9, atol=1e-9)

        bank = kf.IsolationBank(case.modes, "log_odds", **options)
        second = bank.run(case.y, case.u)
        assert_allclose(second.log_odds, odds, rtol=1e-9, atol=1e-9)
        assert_allclose(bank.log_odds, odds[-1], rtol=1e-9, atol=1e-9)
        assert_allclose(second.probability, softmax(odds[:, :, 0], axis=1), rtol=0, atol=1e-9)


@cache
def filtered_case(count, size, **kind):
    case = make_case(count, size, **LONG, **kind)
    return case, oracle.filters(case.by_row, case.y, case.u)


@cache
def reference(method, count, size=(3, 2), **kind):
    case, filtered = filtered_case(count, size, **kind)
    return case, oracle.isolation_bank(filtered, method, 0.9, case.prior)


def bank_for(case, method, **options):
    return kf.IsolationBank(case.modes, method, forgetting=0.9, prior=case.prior, **options)


@each_method
@each_form
@PRECISIONS
@pytest.mark.parametrize("singular", [False, True], ids=["correlated", "singular"])
def test_both_paths_through_gaps(method, form, dtype, tolerance, singular, monkeypatch):
    case, expected = reference(method, 5, correlated=not singular, singular=singular)
    for _ in each_cpu_level(monkeypatch):
        bank, parts, steady = bank_for(case, method, form=form, dtype=dtype), [], []
        for rows in (slice(110), slice(110, 120), slice(120, None)):
            parts.append(bank.run(case.y[rows], case.u[rows]))
            steady.append(bank.steady)
        assert steady == [True, False, True]
        assert parts[0].probability.dtype == dtype
        assert_same_modes(joined(parts), expected, tolerance)


@each_method
@PRECISIONS
@pytest.mark.parametrize(("count", "size"), [(2, (1, 1)), (3, (9, 3)), (8, (2, 3)), (17, (2, 1))])
def test_any_number_of_modes_and_states(method, dtype, tolerance, count, size, monkeypatch):
    case, expected = reference(method, count, size)
    for _ in each_cpu_level(monkeypatch):
        result = bank_for(case, method, dtype=dtype).run(case.y, case.u)
        assert_same_modes(result, expected, tolerance)


@each_form
def test_per_row_matrices_in_the_middle_of_a_log(form, monkeypatch):
    case = make_case(5, rows=140, gaps=(105, 110), correlated=True)
    per_row, modes = case.varied(100, 115)
    filtered = oracle.filters(modes, case.y, case.u)
    expected = oracle.isolation_bank(filtered, "log_odds", 0.9, case.prior)
    for _ in each_cpu_level(monkeypatch):
        bank = bank_for(case, "log_odds", form=form)
        spans = ((slice(100), {}), (slice(100, 115), per_row), (slice(115, None), {}))
        parts = [bank.run(case.y[rows], case.u[rows], **given) for rows, given in spans]
        assert_same_modes(joined(parts), expected, 1e-8)


@each_method
@PRECISIONS
def test_a_pickle_resumes_on_another_cpu_level(method, dtype, tolerance, monkeypatch):
    case, expected = reference(method, 5, correlated=True, singular=False)
    bank, parts = bank_for(case, method, form="bierman", dtype=dtype), []
    for turn, start in enumerate(range(0, len(case.y), 13)):
        monkeypatch.setenv("KFBANK_CPU", cpu_levels()[turn % len(cpu_levels())])
        bank = pickle.loads(pickle.dumps(bank))
        parts.append(bank.run(case.y[start : start + 13], case.u[start : start + 13]))
    assert_same_modes(joined(parts), expected, tolerance)


@each_method
@each_form
@pytest.mark.parametrize("dtype", ["float64", "float32"])
class TestCasesWorkedByHand:
    @pytest.fixture
    def run(self, method, form, dtype):
        def run(modes, y, **options):
            bank = kf.IsolationBank(modes, method, forgetting=1, form=form, dtype=dtype, **options)
            return bank.run(y)

        return run

    def test_likelihoods_that_underflow_are_not_a_tie(self, run):
        assert run(fixed(0, 1), [60]).log_odds[0, 1, 0] == pytest.approx(59.5, rel=1e-5)

    def test_a_mode_returns_after_its_probability_underflows(self, run):
        result = run(fixed(0, 4), [0] * 100 + [4] * 101)
        assert_allclose(result.log_odds[[99, 200], 1, 0], [-800, 8], rtol=1e-4)
        assert result.mode[[99, 200]].tolist() == [0, 1]

    def test_the_mixture_includes_the_spread_of_the_means(self, run):
        result = run({"low": constant(), "high": constant(x0=4)}, [2], prior=[0.25, 0.75])
        assert_allclose([result.x[0, 0], result.P[0, 0, 0]], [2.5, 1.25], rtol=1e-6)

    def test_a_gap_is_not_evidence(self, run):
        result = run({"quiet": constant(P0=0), "loud": constant(P0=0, R=4)}, [0, np.nan])
        assert_allclose(result.probability, [[2 / 3, 1 / 3]] * 2, rtol=1e-6)

    def test_one_gap_does_not_discard_the_row(self, run):
        eye = np.eye(2)
        model = kf.Model(A=eye, C=eye, Q=0 * eye, R=[[1, 0.5], [0.5, 1]], P0=eye)
        result = run({"a": model, "b": model.replace(x0=[2, 0])}, [[2, np.nan]])
        assert result.log_odds[0, 1, 0] == pytest.approx(1, rel=1e-5)
        assert_allclose(result.x[0], [1 + 1 / (1 + np.exp(-1)), 0], atol=1e-6)

    def test_integer_priors_are_normalised(self, run):
        result = run({"a": constant(), "b": constant()}, [1], prior=np.array([1, 1]))
        assert_allclose([*result.probability[0], result.x[0, 0]], 0.5, rtol=1e-6)

    def test_row_0_has_no_prediction(self, run):
        result = run({"a": constant(A=0.5, x0=4), "b": constant(A=0.1, x0=4)}, [0])
        assert result.x[0, 0] == pytest.approx(2)

    def test_a_zero_prior_stays_zero_without_forgetting(self, run):
        result = run(fixed(0, 4, 9), [4] * 5, prior={"9": 1, "4": 0, "0": 3})
        assert_array_equal(result.probability[:, 1], 0)
        assert_allclose(result.log_odds[:, 0, 2], np.log(3) + 4.5 * np.arange(1, 6), rtol=1e-5)
        assert not np.isnan(result.log_odds).any()

    def test_unequal_state_sizes_give_probabilities_and_no_state(self, run):
        pair = kf.Model(A=np.eye(2), C=[[1, 1]], Q=np.zeros((2, 2)), R=1, P0=np.eye(2))
        result = run({"one": constant(), "two": pair}, [2])
        densities = norm.pdf(2, scale=np.sqrt([2, 3]))
        assert_allclose(result.probability[0], densities / densities.sum(), rtol=1e-6)
        assert result.x is None
        assert result.P is None


def test_the_operator_leaks_only_to_neighbours():
    bank = kf.IsolationBank(fixed(0, 1, 2), "probability", forgetting=0.8, prior=[1, 0, 0])
    expected = [[1, 0, 0], [0.9, 0.1, 0], [0.82, 0.17, 0.01]]
    assert_allclose(bank.run([np.nan] * 3).probability, expected, atol=1e-12)


def test_log_odds_with_no_memory_judge_each_row_alone():
    result = kf.IsolationBank(fixed(0, 1), forgetting=0).run([3.0, -2.0, 0.5])
    assert_allclose(result.log_odds[:, 1, 0], [2.5, -2.5, 0], atol=1e-12)


@each_method
@pytest.mark.parametrize("gaps", [False, True])
def test_keeping_only_probabilities_does_not_change_them(method, gaps):
    case = make_case(5, rows=240, gaps=(110, 120) if gaps else None)
    whole = bank_for(case, method).run(case.y, case.u)
    lean = bank_for(case, method).run(case.y, case.u, keep=["probability"])
    assert_array_equal(lean.probability, whole.probability)
    assert (lean.x, lean.P, lean.log_probability) == (None, None, None)
    assert lean.alarms == whole.alarms


def test_parameters_get_a_mean_a_covariance_and_a_most_probable_value():
    parameters = {"1": [4.0, -2.0], "0": [0.0, 2.0]}
    bank = kf.IsolationBank(fixed(0, 1), prior=[1, 3], parameters=parameters)
    result = bank.run([0.5])
    for found in (result, bank):
        assert_allclose(np.squeeze(found.parameter_mean), [3, -1])
        assert_allclose(np.squeeze(found.parameter_covariance), [[3, -3], [-3, 3]])
        assert_array_equal(np.squeeze(found.parameter_map), [4, -2])


def test_a_grid_is_the_cartesian_product_in_order():
    grid = {"x0": [0, 1.5], "R": [1, 2, 4]}
    bank = kf.IsolationBank.from_grid(lambda x0, R: constant(x0=x0, R=R, P0=0), grid, forgetting=1)
    points = np.array([(x0, R) for x0 in grid["x0"] for R in grid["R"]])
    density = norm.pdf([[1.0], [2.5]], points[:, 0], np.sqrt(points[:, 1])).prod(axis=0)
    result = bank.run([1.0, 2.5])
    assert len(bank.modes) == 6
    assert "x0=1.5" in bank.modes[3]
    assert_allclose(result.probability[-1], density / density.sum())
    assert_allclose(result.parameter_mean[-1], density @ points / density.sum())


def test_a_fine_grid_gives_the_conjugate_posterior_of_a_mean():
    y = np.random.default_rng(0).normal(0.4, 1, 25)
    grid = {"x0": np.linspace(-2, 3, 201)}
    bank = kf.IsolationBank.from_grid(lambda x0: constant(x0=x0, P0=0), grid, forgetting=1)
    bank.run(y)
    assert_allclose(bank.parameter_mean, [y.mean()], rtol=1e-9)
    assert_allclose(bank.parameter_covariance, [[1 / 25]], rtol=1e-9)
