"""From a troubled healthy log to a monitor that finds faults, and is quiet without them."""

import warnings

import kfbank_rs as kf
import numpy as np
import pandas as pd
import pytest
from analysis.troubled import CASES, VARIANTS, ar, switched
from scipy.signal import lfilter

ALL = CASES | VARIANTS
NOISE = np.random.default_rng(0).standard_normal((600, 2))
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def monitor(y, u=None, kind=kf.ChannelBank, **options):
    return kf.calibrate(kind(kf.fit(y, u, **options)), 1e4, y, u)


def alarms(detector, y, u=None):
    detector.reset()
    return detector.run(y, u, keep=()).alarms


def said_by_fit(y, u=None, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        kf.fit(y, u, **options)
    return " ".join(str(own.message) for own in caught)


@pytest.mark.parametrize(
    "name", [*CASES, *(pytest.param(name, marks=pytest.mark.slow) for name in VARIANTS)]
)
def test_the_fault_is_found_on_its_channel(name):
    case, rng = ALL[name], np.random.default_rng(0)
    bank = monitor(*case.training(rng), **case.options)
    found = at_the_start = 0
    for _ in range(20):
        y, u, onset = case.faulty(rng)
        raised = alarms(bank, y, u)
        own = [alarm for alarm in raised if alarm.channel == f"y[{case.channel}]"]
        found += any(0 <= alarm.index - onset <= case.within for alarm in own)
        at_the_start += any(alarm.index < 40 for alarm in raised)
    assert found >= 16
    # Eight runs do not show all the levels at which one can start.
    assert at_the_start <= (3 if name == "unequal runs" else 1)
    assert len(alarms(bank, *case.draw(rng, 200_000))) <= 40  # Twice those asked for.


@pytest.mark.parametrize("name", ["stuck sensor", "stuck and slow", "stuck and rounded"])
def test_a_frozen_sensor_is_named_stuck(name):
    rng = np.random.default_rng(1)
    bank = monitor(*ALL[name].training(rng))
    named = [
        (a.channel, a.symptom) for _ in range(20) for a in alarms(bank, ALL[name].faulty(rng)[0])
    ]
    assert named.count(("y[0]", "stuck")) >= 18


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("one spike", "1 wild value(s) were set aside, at row 14667 ('y[0]')"),
        ("wrapping angle", "angles={'y[0]': 360.0}"),
        ("compass", "angles={'y[0]': 360.0}"),
        ("radians", "angles={'y[0]': 6.283"),
        ("daily schedule", "period=288"),
        ("noisy schedule", "period=96"),
    ],
)
def test_fit_says_what_it_noticed(name, advice):
    assert advice in said_by_fit(*ALL[name].training(np.random.default_rng(0)))


@pytest.mark.parametrize("name", ["coarse sensor", "held values", "dead time", "on and off"])
def test_fit_gives_no_needless_advice(name):
    assert not said_by_fit(*ALL[name].training(np.random.default_rng(0)))


def test_wild_values_are_placed_in_their_log_and_named():
    logs = [pd.DataFrame(NOISE[:rows], columns=["a", "b"], copy=True) for rows in (600, 90)]
    logs[1].loc[40:41, "b"] = -9999
    assert kf.fit([logs[0], logs[1][["b", "a"]]]).report.wild == ((1, 40, "b"), (1, 41, "b"))


def test_a_machine_that_seldom_runs_is_not_wild():
    on = np.arange(6000) % 1000 < 30
    y = 50 * on + np.random.default_rng(2).normal(0, 0.02, 6000)
    assert kf.fit(y, on).report.wild == ()


def test_a_counter_shows_a_step_that_is_small_beside_its_climb():
    rng = np.random.default_rng(3)
    healthy, y = np.cumsum(rng.normal(5, 0.1, (2, 30_000)), axis=1)
    y[500:] += 2
    assert 500 <= alarms(monitor(healthy), y[:600])[0].index < 505


# A filter's first rows are judged by P0, and by a threshold that is set on later rows.
KINDS = [kf.ChannelBank, kf.InnovationTest]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("rests", [False, True])
def test_a_plant_with_no_noise_raises_no_alarm_as_it_starts(kind, rests):
    rng = np.random.default_rng(4)

    def log(rows, start):
        u = 10.0 * switched(rng, rows, 100, 100) if rests else rng.normal(size=rows)
        return lfilter([0, 0.3], [1, -0.7], u) + start * 0.7 ** np.arange(rows), u

    detector = monitor(*log(10_000, 0), kind=kind)
    for start in (0, 0, 0, 0, 1, -1):
        assert alarms(detector, *log(500, start)) == []
    y, u = log(500, 0)
    y[250:] = y[250] + 1
    assert 250 <= alarms(detector, y, u)[0].index < 255


@pytest.mark.parametrize("kind", KINDS)
def test_a_long_order_raises_no_alarm_as_a_day_starts(kind):
    rng = np.random.default_rng(5)

    def log(rows, phase):
        return (
            20 + 10 * np.sin(2 * np.pi * (np.arange(rows) + phase) / 96) + rng.normal(0, 0.3, rows)
        )

    detector = monitor(log(10_000, 0), kind=kind, order=100)
    assert sum(len(alarms(detector, log(110, phase))) for phase in range(0, 96, 4)) <= 1


@pytest.mark.parametrize(("level", "spike"), [(0, 0), (5.5, 0), (0, 1000)])
def test_any_departure_from_a_constant_alarms(level, spike):
    healthy = np.full(50_000, float(level))
    healthy[777] += spike
    bank, y = monitor(healthy), np.full(200, float(level))
    assert alarms(bank, y) == []
    y[50] -= 1e-4
    assert [alarm.index for alarm in alarms(bank, y)] == [50]


@pytest.mark.parametrize("kind", [np.array, list, pd.Series])
def test_one_dimensional_runs_are_one_channel(kind):
    rng = np.random.default_rng(6)
    assert monitor([kind(ar(rng, 200, 0.5, 1)) for _ in range(30)]).model.n_outputs == 1


@pytest.mark.parametrize(("kind", "runs", "rows"), [(list, 60, 25), (np.array, 30, 40)])
def test_what_may_be_runs_is_not_fitted_as_rows_in_silence(kind, runs, rows):
    rng = np.random.default_rng(7)
    y = kind([ar(rng, rows, 0.5, 1) for _ in range(runs)])
    assert f"if it is {runs} runs of one channel" in said_by_fit(y, order=1)


def test_a_list_of_rows_is_still_rows():
    y = np.random.default_rng(8).normal(np.arange(25) % 5 * 10, 1, (100, 25))
    assert not said_by_fit(y.tolist(), order=1)


def test_names_match_logs_that_follow_an_unnamed_one():
    frame = pd.DataFrame(NOISE + np.array([0, 100]), columns=["a", "b"])
    model = kf.fit([frame.to_numpy(), frame, frame[["b", "a"]]], order=1)
    np.testing.assert_allclose(np.diag(model.R), 1, atol=0.2)


@pytest.mark.parametrize("lengths", [[30], [4] * 40, [1, 300, 2, 50, 3]])
def test_tiny_logs_give_a_mostly_quiet_monitor(lengths):
    rng = np.random.default_rng(9)
    bank = monitor([rng.normal(size=(rows, 2)) for rows in lengths])
    assert bank.run(NOISE).flag.mean() < 0.05


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"period": 1}, "period must be a whole number from 2"),
        ({"period": 400}, "needs to hold two periods"),
        ({"angles": ["a"]}, "angles names no channel 'a'"),
        ({"angles": {"y[0]": 0}}, r"the period of 'y\[0\]' must lie in"),
        ({"y": 100 + 5 * NOISE, "angles": ["y[0]"]}, "does not wrap at 6.283"),
        ({"y": (5 * NOISE) % 360, "angles": ["y[0]"]}, "wraps at 360, not at 6.283"),
        ({"y": [NOISE[:3]] * 40}, "too short to fit: the longest has 3 rows"),
        ({"y": [NOISE, NOISE[:0]]}, "in log 1, y has no rows"),
        ({"y": [NOISE, NOISE[:, :1]]}, "in log 1, y has 1 columns, but log 0 has 2"),
        ({"y": [NOISE, NOISE], "u": NOISE}, "u must be a list of as many"),
        ({"y": [{"a": NOISE[:, 0]}, {"b": NOISE[:, 0]}]}, "in log 1, y has no column 'a'"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(kf.InputError, match=message):
        kf.fit(**{"y": NOISE} | arguments)
