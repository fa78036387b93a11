"""The channel bank: against an oracle, and in what it promises."""

import pickle
from functools import cache
from itertools import pairwise, permutations

import kfbank_rs as kf
import numpy as np
import pytest
from catalogue import FORMS
from kfbank_rs.detectors._channel_limits import AVERAGES, level
from kfbank_rs.model._realise import model_from_terms, terms_table
from numpy.testing import assert_allclose, assert_array_equal
from oracles import channels as oracle
from oracles.models import random_log, random_model
from scipy.signal import lfilter

WHITE = kf.Model(A=0, C=[[0], [0]], Q=1, R=np.eye(2), outputs=["a", "b"])


def ar(rng, pole, rows):
    return lfilter([1], [1, -pole], rng.standard_normal(rows + 300))[300:]


def correlated(rng, rows):
    """Five noisy sensors of two hidden states."""
    mix = np.array([[1, 0.9, 0.7, 0.2, -0.5], [0.1, 0.4, -0.7, 1, 0.8]])
    states = np.column_stack([0.5 * ar(rng, 0.95, rows), ar(rng, 0.7, rows)])
    return states @ mix + 0.3 * rng.standard_normal((rows, 5))


@cache
def fitted_bank(order=(0, 1, 2, 3, 4)):
    healthy = correlated(np.random.default_rng(0), 6000)[:, order]
    return kf.calibrate(kf.ChannelBank(kf.fit(healthy)), 2000, healthy)


def fresh(bank, **changes):
    return kf.ChannelBank(bank.model, limits=bank.limits, **changes)


def troubled(rng, y):
    """A spike, a bias that ends, a frozen sensor, noise, and gaps, some at the same time."""
    y, size = y.copy(), y.std(axis=0)
    y[40, 1] += 30 * size[1]
    y[60:130, 0] += 4 * size[0]
    y[100:170, 1] = y[100, 1]
    y[230:260, 2] += 6 * size[2] * rng.standard_normal(30)
    y[280:300, 2] += 12 * size[2]
    y[rng.random(y.shape) < 0.05] = np.nan
    y[200:205] = np.nan
    return y


def assert_as_the_oracle(bank, predictor, y, u):
    expected, result = oracle.channel_bank(predictor, bank.limits, y, u), bank.run(y, u)
    assert_allclose(result.score, expected.score, atol=1e-7, rtol=1e-7)
    assert_array_equal(result.flag, expected.flag)
    assert_array_equal(result.statistic, result.score.max(axis=1))
    found = [(own.start, own.end, own.channel) for own in result.episodes]
    assert found == [(start, end, f"y[{j}]") for start, end, j, _ in expected.episodes]
    assert_allclose([own.peak for own in result.episodes], [own[3] for own in expected.episodes])
    assert sorted((a.index, a.channel) for a in result.alarms) == [(s, c) for s, _, c in found]
    assert {channel for _, _, channel in found} >= {"y[0]", "y[1]", "y[2]"}


@pytest.mark.parametrize("form", FORMS)
def test_a_model_s_bank_equals_the_oracle(form):
    rng = np.random.default_rng(2)
    plant = random_model(rng, 4, 3, correlated=True)
    y, u = random_log(rng, [plant] * 400)
    bank = kf.ChannelBank(kf.Model(**plant), form=form)
    assert_as_the_oracle(bank, oracle.Filters(plant), troubled(rng, y), u)


def test_a_fitted_model_s_bank_equals_the_oracle():
    rng = np.random.default_rng(3)
    u = rng.standard_normal((3400, 1))
    y = correlated(rng, 3400)
    y[:, 3] += lfilter([0.5, 1], [1, -0.5], u[:, 0])
    model = kf.fit(y[:3000], u[:3000])
    bank = kf.calibrate(kf.ChannelBank(model), 1000, y[:3000], u[:3000])
    assert np.isfinite(bank.limits[0][:14]).all()
    assert_as_the_oracle(bank, oracle.Terms(terms_table(model)), troubled(rng, y[3000:]), u[3000:])


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_fitted_bank_resumes_exactly_from_pickles_and_files(dtype, tmp_path):
    rng = np.random.default_rng(4)
    y, bank = troubled(rng, correlated(rng, 400)), fresh(fitted_bank(), dtype=dtype)
    whole = bank.run(y)
    kf.save(bank, tmp_path / "bank.toml")
    bank, parts = kf.load(tmp_path / "bank.toml"), []
    assert bank.model == fitted_bank().model
    for start, stop in pairwise([0, 1, 41, 62, 135, 202, 400]):
        bank = pickle.loads(pickle.dumps(bank))
        parts.append(bank.run(y[start:stop]))
    assert_array_equal(np.vstack([part.score for part in parts]), whole.score)
    latest = {(own.start, own.channel): own for part in parts for own in part.episodes}
    assert list(latest.values()) == whole.episodes
    fleet = kf.run_many(fresh(bank, dtype=dtype), [y, y])
    assert [own.episodes for own in fleet.values()] == 2 * [whole.episodes]


def test_a_fleet_lists_each_episode_once():
    y = np.random.default_rng(5).standard_normal((30_000, 2))
    y[10:20_000, 0] += 5
    (episode,) = kf.ChannelBank(WHITE, false_alarm_rate=1e-9).run(y).episodes
    fleet = kf.run_many(kf.ChannelBank(WHITE, false_alarm_rate=1e-9), [y] * 3, workers=2)
    assert [own.episodes for own in fleet.values()] == 3 * [[episode]]


@pytest.mark.parametrize("order", list(permutations(range(5)))[::47])
@pytest.mark.parametrize("size", [1.0, 3.0])
def test_a_biased_sensor_is_the_first_one_named_in_any_order(order, size):
    bank, rng, right = fresh(fitted_bank(order)), np.random.default_rng(6), 0
    for run in range(100):
        y = correlated(rng, 400)
        y[100:, run % 5] += size
        bank.reset()
        first = next((a for a in bank.run(y[:, order]).alarms if a.index >= 100), None)
        right += first is not None and first.channel == f"y[{order.index(run % 5)}]"
    assert right >= 90


def test_a_model_s_scores_do_not_depend_on_the_order_of_its_channels():
    rng = np.random.default_rng(7)
    plant = random_model(rng, 4, 3, correlated=True)
    y, u = random_log(rng, [plant] * 400)
    y, at = troubled(rng, y), [2, 0, 1]
    rows = {name: plant[name][at] for name in ("C", "D", "output_offset")}
    turned = plant | rows | {"R": plant["R"][np.ix_(at, at)], "N": plant["N"][:, at]}
    expected = kf.ChannelBank(kf.Model(**plant)).run(y, u).score[:, at]
    assert_allclose(kf.ChannelBank(kf.Model(**turned)).run(y[:, at], u).score, expected, atol=1e-8)


def bias(size):
    return lambda rng, values: values + size


FAULTS = {
    "small bias": (bias(1.0), "shift"),
    "bias": (bias(2.5), "shift"),
    "large bias": (bias(-5.0), "shift"),
    "noise": (lambda rng, values: values + 0.6 * rng.standard_normal(len(values)), "noise"),
    "much noise": (lambda rng, values: values + 1.5 * rng.standard_normal(len(values)), "noise"),
    "frozen": (lambda rng, values: values * 0 + values[0], "stuck"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_an_alarm_mostly_names_the_symptom(name):
    (change, symptom), bank, rng = FAULTS[name], fresh(fitted_bank()), np.random.default_rng(8)
    named = []
    for _ in range(100):
        y = correlated(rng, 400)
        y[100:, 1] = change(rng, y[100:, 1])
        bank.reset()
        alarms = [a for a in bank.run(y).alarms if a.channel == "y[1]" and a.index >= 100]
        named.append(alarms[0].symptom if alarms else None)
    assert named.count(symptom) >= 70


def test_a_slow_ramp_that_the_model_follows_is_out_of_range():
    rng = np.random.default_rng(9)
    healthy = 20 + 0.1 * ar(rng, 0.99, 5000)
    bank = kf.ChannelBank(kf.fit(healthy))
    limits = np.array(bank.limits)
    limits[:, :15] = np.inf
    ramp = 20 + np.arange(3000) / 500
    (alarm,) = kf.ChannelBank(bank.model, limits=limits).run(ramp).alarms
    edge = healthy.max() + np.ptp(healthy) / 2
    assert (alarm.symptom, alarm.index) == ("range", np.argmax(ramp >= edge) + 2)


def test_a_lasting_alarm_hides_no_other_and_each_ends_with_its_fault():
    y = correlated(np.random.default_rng(10), 1500)
    y[100:1200, 0] += 20
    y[600:800, 1] -= 5
    result = fresh(fitted_bank(), threshold=1.3).run(y)
    spans = [(own.channel, own.start, own.end) for own in result.episodes]
    assert [channel for channel, _, _ in spans] == ["y[0]", "y[1]"]
    assert_allclose([spans[0][1], spans[1][1]], [103, 603], atol=3)
    # While both are in alarm, each is tested against all that the other reads.
    assert 1200 <= spans[0][2] < 1400
    assert 800 <= spans[1][2] < 1400
    for alarm in result.alarms:
        assert max(alarm.shares, key=alarm.shares.get) == alarm.channel
        assert sum(alarm.shares.values()) == pytest.approx(1)
        assert alarm.fault is None


def test_two_faults_in_one_row_are_both_named_at_once():
    y = np.random.default_rng(11).standard_normal((100, 2))
    y[50:] += 30
    first, second = kf.ChannelBank(WHITE).run(y).alarms
    assert {first.channel, second.channel} == {"a", "b"}
    assert abs(first.index - second.index) <= 1


def test_a_dead_channel_blinds_no_other():
    bank, rng = fresh(fitted_bank()), np.random.default_rng(12)
    y = correlated(rng, 700)
    y[:, [0, 2, 3, 4]] = np.nan
    y[500:, 1] += 8
    assert [(a.channel, a.index // 10) for a in bank.run(y).alarms] == [("y[1]", 50)]


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("spike", [-9999, 9.9e37])
def test_one_spike_raises_no_alarm_and_leaves_the_others_as_a_gap_would(spike, dtype):
    y = correlated(np.random.default_rng(13), 300)
    results = []
    for value in (spike, np.nan):
        y[150, 2] = value
        results.append(fresh(fitted_bank(), threshold=1.5, dtype=dtype).run(y))
    assert results[0].alarms == []
    assert_array_equal(*(np.delete(own.score, 2, axis=1) for own in results))


def test_a_fitted_bank_holds_any_finite_value():
    y = np.random.default_rng(14).choice([1.7e308, -1e200, 0, 5e-324, np.nan], (500, 5))
    result = fresh(fitted_bank()).run(y)
    assert np.isfinite(result.score).all()
    assert np.isfinite([list(alarm.shares.values()) for alarm in result.alarms]).all()
    assert result.flag[-100:].all()


@pytest.mark.parametrize("average", [own for own in AVERAGES if own.source == "alone"], ids=str)
def test_an_average_passes_its_level_as_often_as_the_formula_says(average):
    rate, rows = 3e-5, 4_000_000
    z = np.random.default_rng(15).standard_normal(rows).clip(-average.clip, average.clip)
    values = np.abs(z) - oracle.MEAN_SIZE[average.clip] if average.of_size else z
    series = lfilter([1 / average.span], [1, 1 / average.span - 1], values)
    over = np.flatnonzero((series if average.of_size else abs(series)) >= level(average, rate, 8))
    # About 120 crossings, so three standard errors are 27%.
    assert (np.diff(over) > 2 * average.span).sum() == pytest.approx(rate * rows, rel=0.35)


def one_state(m):
    return kf.Model(A=0.9, C=np.ones((m, 1)), Q=0.5, R=np.eye(m))


@pytest.mark.parametrize(
    ("plant", "missing"), [(WHITE, 0), (one_state(1), 0), (one_state(2), 0), (one_state(6), 0.1)]
)
def test_a_model_s_false_alarms_are_within_a_factor_of_2(plant, missing):
    y = np.array(kf.simulate(plant, 200_000, seed=16).y)
    y[np.random.default_rng(16).random(y.shape) < missing] = np.nan
    bank = kf.calibrate(kf.ChannelBank(plant), 2000)
    assert (bank.threshold, bank.calibration.method) == (1, "formula")
    assert 50 <= len(bank.run(y, keep=()).alarms) <= 200


PLANTS = {
    "correlated": correlated,
    "apart": lambda rng, rows: np.column_stack([ar(rng, 0.5, rows), ar(rng, 0.99, rows)]),
    "walk": lambda rng, rows: np.column_stack([ar(rng, 1, rows), ar(rng, 0, rows)]),
    "heavy tails": lambda rng, rows: lfilter([1], [1, -0.5], rng.standard_t(5, (rows, 2)), axis=0),
}


@pytest.mark.filterwarnings("ignore:.*wild value")
@pytest.mark.parametrize("name", PLANTS)
def test_a_fitted_bank_s_false_alarms_are_within_a_factor_of_2(name):
    rng, count = np.random.default_rng(17), 0
    for _ in range(2):
        healthy = PLANTS[name](rng, 30_000)
        bank = kf.calibrate(kf.ChannelBank(kf.fit(healthy)), 1e4, healthy)
        count += len(bank.run(PLANTS[name](rng, 500_000), keep=()).alarms)
    assert 50 <= count <= 200


def test_levels_far_above_the_model_s_are_traced_to_their_channel_and_rows():
    y = np.random.default_rng(18).standard_normal((6000, 2))
    for start in range(500, 6000, 500):
        y[start : start + 8, 1] += 6
    with pytest.warns(UserWarning, match=r"far above.* for 'b' \(.* highest at row \d+0\d,"):
        bank = kf.calibrate(kf.ChannelBank(WHITE), 2000, y)
    own = kf.calibrate(kf.ChannelBank(WHITE), 2000)
    assert bank.limits[0][0] < 1.6 * own.limits[0][0] < bank.limits[1][0]


def test_evaluate_takes_a_fitted_bank():
    model = fitted_bank().model
    faults = {"y[1]": model.replace(output_offset=model.output_offset + np.eye(5)[1] * 3)}
    found = kf.evaluate(fresh(fitted_bank(), threshold=1.3), faults, runs=20, rows=300, seed=1)
    assert found.to_frame()[["detection_rate", "isolation_rate"]].min(axis=None) >= 0.9


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"limits": [[1.0] * 21]}, r"limits has shape \(1, 21\), but needs shape \(2, 21\)"),
        ({"limits": np.zeros((2, 21))}, "limits must be positive"),
        ({"limits": np.full((2, 21), np.nan)}, "limits must be positive"),
        ({"false_alarm_rate": 0}, "false_alarm_rate must lie in"),
        ({"threshold": 0}, "threshold must lie in"),
        ({"quiet": 0}, "quiet must be a whole number"),
    ],
)
def test_bad_settings_are_named(options, words):
    with pytest.raises(kf.InputError, match=words):
        kf.ChannelBank(WHITE, **options)


def test_a_fitted_bank_refuses_matrices_by_row_and_infinite_values():
    bank = fresh(fitted_bank())
    with pytest.raises(kf.InputError, match="R cannot change by row"):
        bank.run(np.zeros((1, 5)), R=np.eye(5)[None])
    with pytest.raises(kf.InputError, match="row 3"):
        bank.run(np.where(np.arange(25).reshape(5, 5) == 17, np.inf, 0.0))
    assert bank.rows == 0


DAMAGE = {
    "no key": (lambda t: t.pop("scale"), "scale is missing"),
    "strange key": (lambda t: t["channels"][0].update(hight=1), "unknown key 'hight'"),
    "text": (lambda t: t["channels"][1]["alone"].update(constant="0"), "constant must be a number"),
    "no channel": (lambda t: t.update(channels=[]), "0 channel"),
    "short list": (
        lambda t: t["channels"][2]["together"]["lags"].pop(),
        "channel 2: together: col",
    ),
    "own present": (
        lambda t: t["channels"][0]["alone"].update(columns=[0], lags=[0], weights=[1]),
        "cannot read column 0 at lag 0",
    ),
    "long lag": (
        lambda t: t["channels"][0]["chained"].update(columns=[0], lags=[10**8], weights=[1]),
        "the limit is 512",
    ),
}


@pytest.mark.parametrize("name", DAMAGE)
def test_damaged_terms_are_refused_by_name(name):
    table, (damage, words) = terms_table(fitted_bank().model), DAMAGE[name]
    damage(table)
    with pytest.raises(kf.InputError, match=words):
        model_from_terms(table)
