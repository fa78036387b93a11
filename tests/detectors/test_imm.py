"""The IMM against FilterPy, a plain IMM in the log domain, and cases worked by hand."""

import pickle
from dataclasses import replace
from functools import cache

import kfbank_rs as kf
import numpy as np
import pytest
from catalogue import FORMS
from filterpy.kalman import IMMEstimator, KalmanFilter
from kfbank_rs._core import cpu_levels
from mode_cases import PRECISIONS, constant, each_cpu_level, fixed, joined, make_case, offsets
from numpy.testing import assert_allclose, assert_array_equal
from oracles import modes as oracle
from oracles.modes import Modes, assert_same_modes

each_form = pytest.mark.parametrize("form", FORMS)
KINDS = {
    "plain": {},
    "singular": {"singular": True},
    "correlated": {"correlated": True, "changes": ("A", "Q", "B", "state_offset")},
}


def imm_for(case, **options):
    return kf.IMM(case.modes, case.transition, prior=case.prior, **options)


@cache
def reference(count, size=(3, 2), kind="plain"):
    case = make_case(count, size, **KINDS[kind])
    return case, oracle.imm(case.by_row, case.y, case.u, case.transition, case.prior)


@each_form
def test_it_equals_filterpy_on_tame_input(form):
    plant = kf.scenarios.navigation()
    modes = {name: plant.modes[name].replace(P0=np.eye(5)) for name in ("nominal", "0001", "0100")}
    y = kf.simulate([(model, 30) for model in modes.values()], seed=1).y
    prior = np.array([0.5, 0.3, 0.2])
    transition = np.array([[0.9, 0.07, 0.03], [0.2, 0.7, 0.1], [0.05, 0.15, 0.8]])
    filters = [KalmanFilter(5, 2) for _ in modes]
    for peer, m in zip(filters, modes.values(), strict=True):
        peer.x, peer.F, peer.H, peer.Q, peer.R = np.zeros(5), m.A, m.C, m.G @ m.Q @ m.G.T, m.R
    peer, rows = IMMEstimator(filters, prior, transition), []
    for k, row in enumerate(y):
        if k:
            peer.predict()
        peer.update(row)
        rows.append((np.log(peer.mu), peer.x.copy(), peer.P.copy()))

    # FilterPy's prior is for the row before the first.
    result = kf.IMM(modes, transition, prior=prior @ transition, form=form).run(y)
    assert_same_modes(result, Modes(*map(np.array, zip(*rows, strict=True))), 1e-9)


@each_form
@PRECISIONS
@pytest.mark.parametrize("kind", KINDS)
def test_each_form_through_gaps(form, dtype, tolerance, kind, monkeypatch):
    case, expected = reference(5, kind=kind)
    for _ in each_cpu_level(monkeypatch):
        result = imm_for(case, form=form, dtype=dtype).run(case.y, case.u)
        assert result.probability.dtype == dtype
        assert_same_modes(result, expected, tolerance)


@pytest.mark.parametrize("form", ["scalar", "carlson"])
@PRECISIONS
@pytest.mark.parametrize(("count", "size"), [(2, (1, 1)), (3, (9, 3)), (8, (2, 3)), (17, (2, 1))])
def test_any_number_of_modes_and_states(form, dtype, tolerance, count, size, monkeypatch):
    case, expected = reference(count, size)
    for _ in each_cpu_level(monkeypatch):
        result = imm_for(case, form=form, dtype=dtype).run(case.y, case.u)
        assert_same_modes(result, expected, tolerance)


@each_form
def test_per_row_matrices_in_the_middle_of_a_log(form, monkeypatch):
    case = make_case(5)
    per_row, modes = case.varied(15, 25)
    expected = oracle.imm(modes, case.y, case.u, case.transition, case.prior)
    for _ in each_cpu_level(monkeypatch):
        imm = imm_for(case, form=form)
        spans = ((slice(15), {}), (slice(15, 25), per_row), (slice(25, None), {}))
        parts = [imm.run(case.y[rows], case.u[rows], **given) for rows, given in spans]
        assert_same_modes(joined(parts), expected, 1e-8)


@PRECISIONS
@pytest.mark.parametrize("kind", ["plain", "correlated"])
def test_a_pickle_resumes_on_another_cpu_level(dtype, tolerance, kind, monkeypatch):
    case, expected = reference(5, kind=kind)
    imm, parts = imm_for(case, form="potter", dtype=dtype), []
    for turn, start in enumerate(range(0, len(case.y), 7)):
        monkeypatch.setenv("KFBANK_CPU", cpu_levels()[turn % len(cpu_levels())])
        imm = pickle.loads(pickle.dumps(imm))
        parts.append(imm.run(case.y[start : start + 7], case.u[start : start + 7]))
    assert_same_modes(joined(parts), expected, tolerance)


@each_form
@pytest.mark.parametrize("outlier", [0, 300])
def test_zero_priors_and_transitions(form, outlier, monkeypatch):
    # A one-way chain through four modes, and a fifth that nothing leads to.
    transition = np.diag([0.9, 0.9, 0.9, 1, 0.5]) + np.diag([0.1, 0.1, 0.1, 0], 1)
    transition[4, 0] = 0.5
    case = replace(make_case(5), prior=np.eye(5)[0], transition=transition)
    y = case.y.copy()
    y[40] += outlier
    expected = oracle.imm(case.by_row, y, case.u, transition, case.prior)
    for _ in each_cpu_level(monkeypatch):
        result = imm_for(case, form=form).run(y, case.u)
        assert_same_modes(result, expected, 1e-7)
        assert_array_equal(result.probability[:, 4], 0)


@pytest.mark.parametrize("kind", [{}, {"correlated": True}], ids=["plain", "correlated"])
def test_with_no_switching_it_is_a_bank_of_separate_filters(kind):
    case = replace(make_case(5, **kind), transition=np.eye(5))
    filtered = oracle.filters(case.by_row, case.y, case.u)
    expected = oracle.isolation_bank(filtered, "log_odds", 1.0, case.prior)
    assert_same_modes(imm_for(case).run(case.y, case.u), expected, 1e-8)


def test_dwell_spreads_one_switch_over_the_other_modes():
    imm = kf.IMM(fixed(0, 1, 2), dwell=10, prior=[1, 0, 0])
    assert_allclose(imm.run([np.nan] * 2).probability, [[1, 0, 0], [0.9, 0.05, 0.05]], atol=1e-12)


@each_form
@pytest.mark.parametrize("dtype", ["float64", "float32"])
class TestCasesWorkedByHand:
    @pytest.fixture
    def run(self, form, dtype):
        def run(modes, y, transition=((1, 0), (0, 1)), **options):
            return kf.IMM(modes, transition, form=form, dtype=dtype, **options).run(y)

        return run

    def test_likelihoods_that_underflow_are_not_a_tie(self, run):
        assert run(fixed(0, 1), [60]).log_odds[0, 1, 0] == pytest.approx(59.5, rel=1e-5)

    def test_a_mode_returns_after_its_probability_underflows(self, run):
        result = run(fixed(0, 4), [0] * 100 + [4] * 101)
        assert_allclose(result.log_odds[[99, 200], 1, 0], [-800, 8], rtol=1e-4)

    def test_the_mixture_includes_the_spread_of_the_means(self, run):
        result = run({"low": constant(), "high": constant(x0=4)}, [2], prior=[0.25, 0.75])
        assert_allclose([result.x[0, 0], result.P[0, 0, 0]], [2.5, 1.25], rtol=1e-6)

    def test_transitions_go_from_row_to_column(self, run):
        result = run({"a": constant(), "b": constant()}, [0.3, -1], [[0.9, 0.1], [0.4, 0.6]])
        assert_allclose(result.probability, [[0.5, 0.5], [0.65, 0.35]], rtol=1e-6)

    def test_a_gap_is_not_evidence(self, run):
        result = run({"quiet": constant(P0=0), "loud": constant(P0=0, R=4)}, [0, np.nan])
        assert_allclose(result.probability, [[2 / 3, 1 / 3]] * 2, rtol=1e-6)

    def test_integer_priors_are_normalised(self, run):
        result = run({"a": constant(), "b": constant()}, [1], prior=np.array([1, 1]))
        assert_allclose([*result.probability[0], result.x[0, 0]], 0.5, rtol=1e-6)

    def test_singular_covariances_mix(self, run):
        Q = [[0.25, 0.5], [0.5, 1]]
        model = kf.Model(A=np.eye(2), C=[[1, 0]], Q=Q, R=1, P0=np.zeros((2, 2)))
        result = run({"a": model, "b": model}, [np.nan] * 3, [[0.9, 0.1], [0.4, 0.6]])
        assert_allclose(result.P, np.multiply.outer([0, 1, 2], Q), atol=1e-6)

    def test_a_transition_too_rare_for_a_float_still_counts(self, run):
        result = run(offsets(a=0, b=20), [0, 20], [[1, 1e-30], [0, 1]], prior=[1, 0])
        assert result.log_odds[1, 1, 0] == pytest.approx(200 + np.log(1e-30), rel=1e-5)


@pytest.mark.parametrize("form", ["potter", "bierman", "carlson"])
def test_factored_mixing_survives_a_huge_prior_in_single_precision(form):
    modes = {"a": constant(P0=1e8), "b": constant(P0=1e8)}
    result = kf.IMM(modes, dwell=10, form=form, dtype="float32").run([0, 2])
    assert_allclose([result.x[1, 0], result.P[1, 0, 0]], [1, 0.5], rtol=2e-3)
