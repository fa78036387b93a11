"""The onset bank's rules on logs small enough to work by hand, and its refusals."""

import kfbank_rs as kf
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.datasets import nile

# White noise of variance 1. A row y adds 4 y - 8 to a hypothesis of the fault UP.
NOISE = kf.Model(A=0, C=0, Q=1, R=1)
UP = {"up": NOISE.replace(output_offset=4)}
FLOOR = np.log(1e-5 / (1 - 1e-5))


def found(result):
    return [(a.index, a.onset, a.fault, round(a.statistic, 6)) for a in result.alarms]


def test_the_nile_drops_in_1899():
    nominal = kf.Model(A=1, C=1, Q=0, R=15099, x0=1000, P0=1e6)
    bank = kf.OnsetBank(nominal, {"drop": nominal.replace(output_offset=-250)})
    result = bank.run(nile.load().data["volume"].to_numpy())
    assert found(result)[0] == (1904 - 1871, 1899 - 1871, "drop", 12.016522)


def test_the_threshold_follows_the_error_rates_unless_given():
    assert kf.OnsetBank(NOISE, UP).threshold == pytest.approx(11.512915, abs=1e-6)
    assert kf.OnsetBank(NOISE, UP, alpha=0.01, beta=0.2).threshold == pytest.approx(np.log(80))
    assert kf.OnsetBank(NOISE, UP, threshold=3).threshold == 3


def test_a_fault_is_found_after_long_evidence_against_it():
    result = kf.OnsetBank(NOISE, UP).run([0] * 100 + [4] * 101)
    assert found(result) == [(101, 100, "up", 16)]


def test_likelihoods_that_underflow_still_give_their_ratio():
    result = kf.OnsetBank(NOISE, {"up": NOISE.replace(output_offset=1)}).run([60])
    assert found(result) == [(0, 0, "up", 59.5)]


def test_a_gap_is_no_evidence():
    result = kf.OnsetBank(NOISE, UP).run([4, np.nan, np.nan, 4])
    assert_allclose(result.statistic, [8, 8, 8, 16])


def test_a_hypothesis_of_row_0_starts_from_the_nominal_state():
    nominal = kf.Model(A=0.5, C=1, Q=1, R=1, x0=2, P0=0)
    fault = nominal.replace(C=3, x0=100, P0=50)
    assert_allclose(kf.OnsetBank(nominal, {"gain": fault}).run([6]).statistic, [8])


def test_a_fault_needs_no_stationary_distribution():
    nominal = kf.Model(A=0.5, C=1, Q=1, R=1)
    result = kf.OnsetBank(nominal, {"runaway": nominal.replace(A=2)}).run(2.0 ** np.arange(8))
    assert [alarm.fault for alarm in result.alarms] == ["runaway"]


def test_the_statistic_rests_on_the_drop_level():
    assert_allclose(kf.OnsetBank(NOISE, UP).run([-10, 0]).statistic, [FLOOR, -8])


def test_no_hypothesis_is_born_during_warmup():
    result = kf.OnsetBank(NOISE, UP, warmup=3).run([4] * 5)
    assert_allclose(result.statistic, [FLOOR, FLOOR, FLOOR, 8, 16])
    assert found(result) == [(4, 3, "up", 16)]


def test_prior_odds_are_the_starting_value():
    result = kf.OnsetBank(NOISE, UP, prior={"up": 0.1}).run([4])
    assert_allclose(result.statistic, [8 + np.log(0.1)])


def test_a_fault_with_no_prior_odds_is_never_reported():
    result = kf.OnsetBank(NOISE, UP, prior={"up": 0}).run([4] * 5)
    assert_allclose(result.statistic, [FLOOR] * 5)
    assert found(result) == []


def test_only_the_elder_gathers_evidence_beyond_the_window():
    y = [0] * 5 + [2.25] * 12
    bounded = kf.OnsetBank(NOISE, UP, window=3, elder=False).run(y)
    assert_allclose(bounded.statistic[5:], [1, 2] + [3] * 10)
    assert found(kf.OnsetBank(NOISE, UP, window=3).run(y)) == [(16, 5, "up", 12)]


def test_stop_holds_the_statistic_and_still_checks_rows():
    bank = kf.OnsetBank(NOISE, UP, after_alarm="stop")
    result = bank.run([4, 4, 4, 0, 4, 4])
    assert found(result) == [(1, 0, "up", 16)]
    assert_allclose(result.statistic, [8] + [16] * 5)
    with pytest.raises(kf.InputError):
        bank.run([np.inf])
    assert bank.rows == 6


def test_restart_gathers_its_evidence_anew():
    result = kf.OnsetBank(NOISE, UP, after_alarm="restart").run([4] * 5)
    assert found(result) == [(1, 0, "up", 16), (3, 2, "up", 16)]
    assert_allclose(result.statistic, [8, 16, 8, 16, 8])


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("alpha", 0),
        ("alpha", np.nan),
        ("beta", 1),
        ("threshold", np.nan),
        ("window", 0),
        ("window", 2.5),
        ("warmup", -1),
        ("margin", -1),
        ("after_alarm", "continue"),
        ("prior", {"up": -1}),
        ("prior", {"down": 1}),
        ("form", "joseph"),
        ("dtype", np.int32),
    ],
    ids=str,
)
def test_a_bad_option_is_named(name, value):
    with pytest.raises(kf.InputError, match=name):
        kf.OnsetBank(NOISE, UP, **{name: value})


@pytest.mark.parametrize(
    ("faults", "words"),
    [
        ({}, "fault"),
        ({"nominal": UP["up"]}, "nominal"),
        ({"larger": kf.Model(A=np.eye(2) / 2, C=[[1, 0]], Q=np.eye(2), R=1)}, "larger"),
        ({"wider": kf.Model(A=0, C=[[1], [1]], Q=1, R=np.eye(2))}, "wider"),
    ],
    ids=["empty", "reserved name", "more states", "more channels"],
)
def test_a_bad_catalogue_is_refused(faults, words):
    with pytest.raises(kf.InputError, match=words):
        kf.OnsetBank(NOISE, faults)


def test_one_per_row_array_cannot_stand_for_models_that_differ_in_it():
    with pytest.raises(kf.InputError, match="output_offset"):
        kf.OnsetBank(NOISE, UP).run([0, 0], output_offset=np.zeros((2, 1)))


def test_a_per_row_array_for_an_unknown_model_is_refused():
    R = np.ones((2, 1, 1))
    with pytest.raises(kf.InputError, match="down"):
        kf.OnsetBank(NOISE, UP).run([0, 0], R={"nominal": R, "up": R, "down": R})


def test_an_unknown_cpu_level_is_refused(monkeypatch):
    monkeypatch.setenv("KFBANK_CPU", "abacus")
    with pytest.raises(ValueError, match="abacus"):
        kf.OnsetBank(NOISE, UP)


@pytest.mark.parametrize("odds", [1e-6, 1e6])
def test_a_prior_beyond_the_levels_is_refused(odds):
    model = kf.Model(A=0, C=0, Q=1, R=1)
    with pytest.raises(kf.InputError, match=r"'bias'.*drop level"):
        kf.OnsetBank(model, {"bias": model.replace(output_offset=1)}, prior=[odds])


def test_a_large_prior_does_not_block_isolation():
    model = kf.Model(A=0, C=0, Q=1, R=1)
    faults = {"small": model.replace(output_offset=1), "large": model.replace(output_offset=1.3)}
    y = kf.simulate({0: model, 100: faults["small"]}, 2000, seed=2).y
    alarms = kf.OnsetBank(model, faults, threshold=25, prior=[1e6, 1e6]).run(y).alarms
    assert next(alarm.fault for alarm in alarms if alarm.isolated) == "small"


def test_a_state_without_noise_reaches_the_steady_path():
    model = kf.Model(A=np.diag([0.9, 0.8]), C=[[1, 1]], Q=np.diag([0.1, 0]), R=1, P0=np.eye(2))
    bank = kf.OnsetBank(model, {"bias": model.replace(output_offset=1)}, threshold=30)
    bank.run(kf.simulate(model, 2000, seed=1).y)
    assert bank.steady


def test_a_huge_input_is_refused_in_its_own_row():
    model = kf.Model(A=0.5, B=1, C=1, Q=1, R=1)
    bank = kf.OnsetBank(model, {"bias": model.replace(output_offset=3)}, dtype="float32")
    bank.run(np.zeros(200), np.zeros(200))
    with pytest.raises(kf.InputError, match=r"u is 9.97e36.*too large"):
        bank.step(0.0, 9.97e36)
    assert bank.step(0.0, 0.0) == ()


def test_the_default_window_outlasts_a_delay():
    # The drive takes 30 rows to reach the sensor, though every pole is at 0.
    line = kf.Model(A=np.eye(31, k=1), C=np.eye(31)[:1], G=np.eye(31)[:, -1:], Q=1, R=0.01)
    fault = line.replace(state_offset=10 * np.eye(31)[-1])
    bank = kf.OnsetBank(line, {"drive": fault})
    (alarm,) = bank.run(kf.simulate({0: line, 500: fault}, 600, seed=1).y).alarms
    assert (bank.window, alarm.index, alarm.onset) == (63, 530, 500)
