"""The n-step prediction against a direct calculation, and the settings and alarms of the test."""

import pickle
from functools import cache

import kfbank_rs as kf
import numpy as np
import pytest
from catalogue import FORMS
from kfbank_rs._core import cpu_levels
from numpy.testing import assert_allclose, assert_array_equal
from oracles.batch import condition
from oracles.innovation import alarm_rows
from oracles.models import by_row, random_log, random_model, varying, with_gaps
from oracles.predictor import Direct
from scipy.signal import lfilter

ALL = ["flag", "horizon", "x", "prediction", "prediction_covariance"]
PLANT = kf.Model(A=0.98, C=1, Q=0.001, R=1)


@cache
def make_case(size=(3, 2), kind="correlated", rows=220):
    """A log that settles, has gaps, and settles again."""
    rng = np.random.default_rng(5)
    model = random_model(rng, *size, correlated=kind != "plain", singular=kind == "singular")
    per_row = varying(rng, model, rows) if kind == "per-row" else {}
    models = by_row(model, rows, per_row)
    y, u = random_log(rng, models)
    return (
        kf.Model(**model),
        per_row,
        Direct(models, with_gaps(rng, y, rows // 2, rows // 2 + 9), u),
    )


def assert_predicts(result, direct, tolerance, first=0):
    rows = range(first, len(direct.y))
    expected = [direct.predict(k, int(result.horizon[k])) for k in rows]
    close = {"rtol": tolerance, "atol": tolerance}
    assert_allclose(result.x[first:], [direct.predict(k, 0).mean for k in rows], **close)
    assert_allclose(result.prediction[first:], [p.mean for p in expected], **close)
    assert_allclose(result.prediction_covariance[first:], [p.cov for p in expected], **close)


def test_the_oracle_conditions_on_the_rows_before_the_horizon():
    *_, direct = make_case(kind="per-row")
    hidden = direct.y[:9].copy()
    hidden[5:] = np.nan
    mean, cov, _ = condition(direct.models[:9], hidden, direct.u[:9])
    assert_allclose(direct.predict(8, 4).mean, mean, atol=1e-10)
    assert_allclose(direct.predict(8, 4).cov, cov, atol=1e-10)


@pytest.mark.parametrize("kind", ["plain", "correlated", "singular", "per-row"])
@pytest.mark.parametrize(
    ("size", "horizon"), [((1, 1), 1), ((2, 3), 2), ((3, 2), 7), ((5, 2), (2, 9)), ((9, 3), 4)]
)
def test_the_prediction_is_the_direct_one(size, horizon, kind):
    model, per_row, direct = make_case(size, kind)
    result = kf.PredictorTest(model, horizon).run(direct.y, direct.u, keep=ALL, **per_row)
    assert (result.horizon.min(), result.horizon.max()) == (np.min(horizon), np.max(horizon))
    assert_predicts(result, direct, 1e-9)


@pytest.mark.parametrize("kind", ["plain", "correlated", "per-row"])
def test_the_prediction_follows_an_adapting_horizon(kind):
    model, per_row, direct = make_case((2, 2), kind)
    test = kf.PredictorTest(model, (1, 8), "kl")
    result = test.run(direct.y, direct.u, keep=ALL, **per_row)
    assert len(set(result.horizon)) > 2
    assert_predicts(result, direct, 1e-9)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-9), ("float32", 3e-4)])
@pytest.mark.parametrize("form", FORMS)
def test_each_form_and_precision(form, dtype, tolerance):
    model, _, direct = make_case()
    result = kf.PredictorTest(model, 5, form=form, dtype=dtype).run(direct.y, direct.u, keep=ALL)
    assert_predicts(result, direct, tolerance)


@pytest.mark.parametrize("rule", ["chi2", "kl"])
def test_a_pickle_resumes_on_each_cpu_level(rule, monkeypatch):
    model, _, direct = make_case()
    test, parts = kf.PredictorTest(model, (3, 9), rule), []
    whole = kf.PredictorTest(model, (3, 9), rule).run(direct.y, direct.u)
    for turn, start in enumerate(range(0, len(direct.y), 7)):
        monkeypatch.setenv("KFBANK_CPU", cpu_levels()[turn % len(cpu_levels())])
        test = pickle.loads(pickle.dumps(test))
        parts += list(test.run(direct.y[start : start + 7], direct.u[start : start + 7]).statistic)
    assert_allclose(parts, whole.statistic, rtol=1e-7, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("a", "horizon", "rule", "gaps"),
    [
        (1.02, 20, "chi2", False),
        (1.02, 20, "chi2", True),
        (1.3, (2, 20), "chi2", True),
        (1.02, (2, 20), "kl", True),
    ],
)
def test_rounding_does_not_build_up_in_a_million_rows(a, horizon, rule, gaps):
    rng, rows, tail, gain = np.random.default_rng(2), 1_000_000, 500, 0.6
    # The loop is closed by u = -gain y.
    w, v = rng.normal(size=(2, rows)) * [[0.1], [1]]
    y = (lfilter([1], [1, gain - a], w - gain * np.append(0, v[:-1])) + v)[:, None]
    u = -gain * y
    if gaps:
        y[rng.random(rows) < 0.05] = np.nan
    model = kf.Model(A=a, B=1, C=1, Q=0.01, R=1, x0=0, P0=1)
    test = kf.PredictorTest(model, horizon, rule)
    early = test.run(y[:-tail], u[:-tail], keep=["horizon"])
    result = test.run(y[-tail:], u[-tail:], keep=ALL)
    if not isinstance(horizon, int):
        assert np.count_nonzero(np.diff(early.horizon)) > rows / 100

    # The filter forgets its start, so the reference needs only the end of the log.
    plain = dict.fromkeys("BCGR", 1) | dict.fromkeys("DN", 0) | {"A": a, "Q": 0.01, "P0": 1}
    matrices = {name: np.full((1, 1), value, float) for name, value in plain.items()}
    matrices |= dict.fromkeys(("x0", "state_offset", "output_offset"), np.zeros(1))
    assert_predicts(result, Direct([matrices] * tail, y[-tail:], u[-tail:]), 1e-9, first=350)


def test_large_outputs_are_kept_only_when_named():
    y = kf.simulate(PLANT, 30, seed=1).y
    for keep, expected in [(None, ALL[:3]), ((), []), (["prediction"], ["prediction"])]:
        result = kf.PredictorTest(PLANT).run(y, keep=keep)
        assert [name for name in ALL if getattr(result, name) is not None] == expected


@pytest.mark.parametrize("rule", ["chi2", "kl"])
@pytest.mark.parametrize(("horizon", "quiet", "used"), [(5, None, 50), (80, None, 80), (5, 3, 3)])
def test_it_alarms_again_only_after_quiet_rows(rule, horizon, quiet, used):
    plant = PLANT.replace(Q=0.01)
    y = kf.simulate(plant, 20_000, seed=3).y
    level = {"false_alarm_rate": 0.01} if rule == "chi2" else {"fault_probability": 0.2}
    test = kf.PredictorTest(plant, horizon, rule, quiet=quiet, **level)
    result = test.run(y)
    assert_array_equal(result.flag, result.statistic >= test.threshold)
    expected = alarm_rows(result.statistic, test.threshold, test.threshold, used)
    assert 1 < len(expected) < result.flag.sum()
    assert [alarm.index for alarm in result.alarms] == expected
    assert [alarm.statistic for alarm in result.alarms] == list(result.statistic[expected])


@pytest.mark.parametrize(("rule", "threshold"), [("chi2", 3.0), ("kl", -6.0)])
def test_a_given_threshold_sets_the_flag(rule, threshold):
    test = kf.PredictorTest(PLANT, rule=rule, threshold=threshold)
    result = test.run(kf.simulate(PLANT, 2000, seed=1).y)
    assert test.threshold == threshold
    assert 0 < result.flag.mean() < 1
    assert_array_equal(result.flag, result.statistic >= threshold)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("horizon", h) for h in (0, -1, 2.5, True, "20", (5, 2), (0, 3), (1, 2, 3), (), 10**12)),
        ("rule", "KL divergence"),
        ("false_alarm_rate", 0),
        ("false_alarm_rate", np.nan),
        ("fault_probability", 0),
        ("fault_probability", 1),
        ("threshold", np.nan),
        ("threshold", -1),
        ("quiet", 0),
    ],
)
def test_a_bad_setting_is_named(name, value):
    with pytest.raises(kf.InputError, match=name):
        kf.PredictorTest(PLANT, **{name: value})


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("horizon = 9", {"horizon": 9}),
        (
            "horizon = [5, 40]\nfalse_alarm_rate = 1e-3",
            {"horizon": (5, 40), "false_alarm_rate": 1e-3},
        ),
        ('horizon = [5, 40]\nrule = "kl"', {"horizon": (5, 40), "rule": "kl"}),
    ],
)
def test_a_monitor_file_builds_the_same_test(tmp_path, text, options):
    path = tmp_path / "monitor.toml"
    model = "[model]\nA = 0.98\nC = 1\nQ = 0.001\nR = 1"
    path.write_text(f'format = 1\n{model}\n[detector]\nkind = "predictor"\n{text}\n')
    y = kf.simulate({0: PLANT, 100: PLANT.replace(state_offset=0.2)}, 300, seed=1).y
    result, expected = kf.load(path).run(y), kf.PredictorTest(PLANT, **options).run(y)
    assert_array_equal(result.statistic, expected.statistic)
    assert result.alarms == expected.alarms != []


@pytest.mark.parametrize("rule", ["chi2", "kl"])
@pytest.mark.parametrize(("dtype", "longest"), [("float64", 511), ("float32", 63)])
def test_a_horizon_over_which_the_prediction_overflows_is_refused(rule, dtype, longest):
    # The variance grows fourfold a row, and the two precisions end at 2^1024 and 2^128.
    model = kf.Model(A=2, C=1, Q=1, R=1, P0=1)
    kf.PredictorTest(model, longest, rule, dtype=dtype)
    with pytest.raises(kf.InputError, match="overflows; shorten the horizon"):
        kf.PredictorTest(model, longest + 1, rule, dtype=dtype)
