"""The onset bank against one whole filter per hypothesis, on each CPU level of this machine."""

import pickle
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import pairwise, product

import kfbank_rs as kf
import numpy as np
import pytest
from catalogue import FORMS
from kfbank_rs._core import cpu_levels
from oracles.models import by_row, random_log, random_model, varying, with_fault, with_gaps
from oracles.onset import assert_same_outcome, onset_bank

ROWS = 330
GAPS = (120, 135)
OPTIONS = {"window": 4, "threshold": 6.0, "after_alarm": "restart", "margin": 3.0}
CHANGES = ("A", "B", "C", "Q", "R", "state_offset", "output_offset")


@dataclass(frozen=True)
class Case:
    nominal: dict
    faults: dict
    y: np.ndarray
    u: np.ndarray

    @cached_property
    def models(self):
        faults = {name: kf.Model(**fault) for name, fault in self.faults.items()}
        return kf.Model(**self.nominal), faults

    def bank(self, **options):
        return kf.OnsetBank(*self.models, **OPTIONS | options)

    def reference(self, **options):
        faults = {name: [fault] * ROWS for name, fault in self.faults.items()}
        outcome = onset_bank([self.nominal] * ROWS, faults, self.y, self.u, **OPTIONS | options)
        assert outcome.alarms, "the log should raise an alarm"
        return outcome


def make_case(size, changes, *, gaps=True, **kind):
    """A log with a fault that spans the gaps, and another once the filters have settled again."""
    rng = np.random.default_rng([*size, *map(ord, "".join(changes))])
    nominal = random_model(rng, *size, **kind)
    faults = {name: with_fault(rng, nominal, name) for name in changes}
    first, last = faults[changes[0]], faults[changes[-1]]
    y, u = random_log(rng, [nominal] * 125 + [first] * 30 + [nominal] * 125 + [last] * 50)
    if gaps:
        y = with_gaps(rng, with_gaps(rng, y, 0, 10), *GAPS)
    return Case(nominal, faults, y, u)


@cache
def solved(size, changes, gaps=True, correlated=False, singular=False):
    case = make_case(size, changes, gaps=gaps, correlated=correlated, singular=singular)
    return case, case.reference()


@pytest.fixture(params=cpu_levels())
def _each_cpu_level(request, monkeypatch):
    monkeypatch.setenv("KFBANK_CPU", request.param)


each_cpu_level = pytest.mark.usefixtures("_each_cpu_level")


def check(bank, case, expected, tolerance=1e-8):
    result = bank.run(case.y, case.u)
    assert_same_outcome(result.statistic, result.alarms, expected, tolerance)


@each_cpu_level
@pytest.mark.parametrize(
    ("change", "correlated", "gaps"),
    [
        *product(CHANGES, [False], [False, True]),
        *product([*CHANGES, "D", "G", "N"], [True], [True]),
    ],
)
def test_a_fault_in_each_matrix(change, correlated, gaps):
    case, expected = solved((3, 2), (change,), gaps, correlated)
    for form in FORMS:
        check(case.bank(form=form), case, expected)


@each_cpu_level
@pytest.mark.parametrize("size", [(1, 1), (2, 3), (5, 2), (8, 4), (9, 2), (13, 9)], ids=str)
def test_a_catalogue_at_each_size(size):
    case, expected = solved(size, ("C", "A", "R"), correlated=size[0] % 2 == 1)
    for form in FORMS:
        check(case.bank(form=form), case, expected)


@pytest.mark.parametrize("form", FORMS)
def test_singular_covariances(form):
    case, expected = solved((5, 2), ("Q", "output_offset"), singular=True)
    check(case.bank(form=form), case, expected)


@each_cpu_level
@pytest.mark.parametrize("size", [(5, 2), (9, 2)], ids=str)
def test_single_precision(size):
    case, expected = solved(size, ("C", "A", "R"), correlated=True)
    for form in FORMS:
        check(case.bank(form=form, dtype=np.float32), case, expected, tolerance=2e-3)


@each_cpu_level
@pytest.mark.parametrize("size", [(5, 2), (9, 2)], ids=str)
def test_enters_leaves_and_regains_the_steady_path(size):
    case, expected = solved(size, ("C", "A", "R"), correlated=True)
    bank, results, steady = case.bank(), [], []
    for start, stop in pairwise([0, 10, *GAPS, 280, ROWS]):
        results.append(bank.run(case.y[start:stop], case.u[start:stop]))
        steady.append(bank.steady)

    assert steady == [False, True, False, True, True]
    statistic = np.concatenate([result.statistic for result in results])
    assert_same_outcome(statistic, [a for result in results for a in result.alarms], expected)


def test_a_pickle_moves_between_cpu_levels(monkeypatch):
    case, expected = solved((5, 2), ("C", "A", "R"), correlated=True)
    bank, statistic, alarms = case.bank(), [], []
    levels = cpu_levels()
    for turn, start in enumerate(range(0, ROWS, 11)):
        monkeypatch.setenv("KFBANK_CPU", levels[turn % len(levels)])
        bank = pickle.loads(pickle.dumps(bank))
        result = bank.run(case.y[start : start + 11], case.u[start : start + 11])
        statistic += list(result.statistic)
        alarms += result.alarms
    assert_same_outcome(statistic, alarms, expected)


@pytest.mark.parametrize(
    "options",
    [
        {"window": 1},
        {"window": 1, "elder": False},
        {"window": 8, "elder": False},
        {"window": ROWS, "elder": False},
        {"window": 3, "threshold": 25.0},
        {"after_alarm": "stop"},
        {"warmup": 140},
        {"prior": {"Q": 0.05, "output_offset": 3.0}},
        {"threshold": None, "alpha": 1e-3, "beta": 0.2},
        {"margin": 8.0},
    ],
    ids=str,
)
def test_options(options, monkeypatch):
    case = make_case((3, 2), ("Q", "output_offset"), correlated=True)
    expected = case.reference(**options)
    for level in cpu_levels():
        monkeypatch.setenv("KFBANK_CPU", level)
        check(case.bank(**options), case, expected)


@pytest.mark.parametrize(("window", "elder"), [(5, True), (17, True), (24, False)])
def test_a_faint_fault_whose_hypotheses_live_long(window, elder, monkeypatch):
    rng = np.random.default_rng(1)
    nominal = random_model(rng, 4, 2, correlated=True)
    fault = nominal | {"C": 1.1 * nominal["C"], "R": 1.3 * nominal["R"]}
    y, u = random_log(rng, [nominal] * 100 + [fault] * (ROWS - 100))
    case = Case(nominal, {"faint": fault}, with_gaps(rng, y, *GAPS), u)
    options = {"window": window, "elder": elder, "threshold": 5.0}
    expected = case.reference(**options)
    assert any(alarm.index - max(alarm.onsets) > 15 for alarm in expected.alarms)
    for level in cpu_levels():
        monkeypatch.setenv("KFBANK_CPU", level)
        check(case.bank(**options), case, expected)


@pytest.mark.parametrize("size", [(3, 2), (9, 3)], ids=str)
def test_per_row_matrices_in_the_middle_of_a_log(size):
    case = make_case(size, ("C", "output_offset"), gaps=False, correlated=True)
    rng = np.random.default_rng(2)
    models = {"nominal": case.nominal, **case.faults}
    shared = varying(rng, case.nominal, 20, ["A", "B", "D", "G", "Q", "R", "N", "state_offset"])
    C = {name: varying(rng, model, 20, ["C"])["C"] for name, model in models.items()}
    rows = {
        name: [model] * 120 + by_row(model, 20, shared | {"C": C[name]}) + [model] * (ROWS - 140)
        for name, model in models.items()
    }
    expected = onset_bank(rows.pop("nominal"), rows, case.y, case.u, **OPTIONS)

    for form in FORMS:
        bank = case.bank(form=form)
        results = [
            bank.run(case.y[:120], case.u[:120]),
            bank.run(case.y[120:140], case.u[120:140], C=C, **shared),
            bank.run(case.y[140:], case.u[140:]),
        ]
        statistic = np.concatenate([result.statistic for result in results])
        assert_same_outcome(statistic, [a for result in results for a in result.alarms], expected)
        assert bank.steady


def test_256_states_and_128_channels():
    rng = np.random.default_rng(3)
    nominal = random_model(rng, 256, 128)
    fault = with_fault(rng, nominal, "output_offset")
    y, u = random_log(rng, [nominal] * 2 + [fault])
    case = Case(nominal, {"bias": fault}, y, u)
    expected = onset_bank([nominal] * 3, {"bias": [fault] * 3}, y, u, **OPTIONS)
    assert expected.alarms
    check(case.bank(), case, expected)
