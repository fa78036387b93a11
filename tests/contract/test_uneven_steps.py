"""Uneven time steps, in every filter and detector and from a log's time column."""

import json
import pickle
from datetime import datetime, timedelta

import kfbank_rs as kf
import numpy as np
import pytest
from catalogue import CATALOGUE, FORMS, Entry
from click.testing import CliRunner
from kfbank_rs.cli import main
from kfbank_rs.cli._detect import detect
from kfbank_rs.detectors import _design
from kfbank_rs.detectors._protocol import spec_of
from kfbank_rs.errors import InputError
from numpy.testing import assert_allclose, assert_array_equal

ROWS = 80
RATES = {"nominal": 0.5, "bias": 0.5, "fast": 3.0}
LAG = {"B": 2, "C": 1, "Q": 0.3, "R": 0.1, "state_offset": 0.4, "dt": 0.1, "x0": 0, "P0": 1}
NOMINAL = kf.Model.from_continuous(A=-0.5, **LAG)
FAULTS = {"bias": NOMINAL.replace(output_offset=3), "fast": kf.Model.from_continuous(A=-3, **LAG)}


def closed_form(rate, steps):
    held = -np.expm1(-rate * steps) / rate
    noise = -0.3 * np.expm1(-2 * rate * steps) / (2 * rate)
    return {"A": np.exp(-rate * steps), "B": 2 * held, "Q": noise, "state_offset": 0.4 * held}


def matrices(names, steps):
    # An SPRT calls its fault, which here is the bias, "fault".
    forms = {name: closed_form(RATES[name.replace("fault", "bias")], steps) for name in names}
    return {key: {name: forms[name][key] for name in names} for key in forms["nominal"]}


def make_log():
    rng = np.random.default_rng(0)
    steps, u = rng.choice([0.02, 0.1, 0.1, 0.35, 4.0], ROWS), rng.normal(size=ROWS)
    lag, x = closed_form(0.5, steps), np.zeros(ROWS)
    for k in range(1, ROWS):
        x[k] = lag["A"][k] * x[k - 1] + lag["B"][k] * u[k - 1] + lag["state_offset"][k]
        x[k] += np.sqrt(lag["Q"][k]) * rng.normal()
    return x + np.sqrt(0.1) * rng.normal(size=ROWS) + 3 * (np.arange(ROWS) >= 50), u, steps


Y, U, STEPS = make_log()


@pytest.mark.parametrize("form", FORMS)
def test_two_steps_add_up_to_one(form):
    model = kf.Model.from_continuous(
        A=[[0, 1], [0, 0]], G=[[0], [1]], Q=3, C=[[1, 0]], R=1, P0=np.zeros((2, 2)), dt=1
    )
    for steps in ([0, 0.5, 1.5], [0, 2]):
        result = kf.KalmanFilter(model, form=form).run(np.full(len(steps), np.nan), dt=steps)
        assert_allclose(result.P[-1], [[8, 6], [6, 6]], rtol=1e-14)


# The catalogue's poles and signatures are for three states, and an input bias cannot follow B.
_BIAS = {"bias": kf.Signature(output=[1] * NOMINAL.n_outputs)}
ENTRIES = {
    name: entry
    for name, entry in CATALOGUE.items()
    if not name.startswith(("glr", "detection-poles"))
}
ENTRIES["glr"] = Entry(lambda nominal, _: kf.GLR(nominal, _BIAS), ("statistic", "x", "fault"))


@pytest.mark.parametrize("name", ENTRIES)
def test_steps_equal_closed_form_matrices_whole_in_chunks_and_row_by_row(name):
    entry = ENTRIES[name]
    reference, whole, chunked, stepped = (entry.build(NOMINAL, FAULTS) for _ in range(4))
    expected = reference.run(Y, U, **matrices(spec_of(reference).models, STEPS))
    result = whole.run(Y, U, dt=STEPS)
    chunked.run(Y[:33], U[:33], dt=STEPS[:33])
    rest = pickle.loads(pickle.dumps(chunked)).run(Y[33:], U[33:], dt=STEPS[33:])
    for y, u, step in zip(Y, U, STEPS, strict=True):
        stepped.step(y, u, dt=step)
    tolerance = dict.fromkeys(("rtol", "atol"), 1e-4 if "float32" in name else 1e-9)
    for output in entry.outputs:
        values = getattr(expected, output)
        assert_allclose(getattr(result, output), values, **tolerance)
        assert_allclose(getattr(rest, output), values[33:], **tolerance)
        assert_allclose(getattr(stepped, output), values[-1], **tolerance)


def test_steps_beside_other_per_row_matrices():
    R = np.linspace(0.1, 1, ROWS)
    expected = kf.KalmanFilter(NOMINAL).run(Y, U, R=R, **closed_form(0.5, STEPS))
    assert_allclose(kf.KalmanFilter(NOMINAL).run(Y, U, R=R, dt=STEPS).x, expected.x, atol=1e-12)


def test_even_steps_stay_on_the_steady_path():
    y, u = np.resize(Y, 500), np.resize(U, 500)
    timed = kf.KalmanFilter(NOMINAL)
    result = timed.run(y, u, dt=np.diff(0.1 * np.arange(500), prepend=0))
    assert_array_equal(result.x, kf.KalmanFilter(NOMINAL).run(y, u).x)
    timed.step(0, 0, dt=0.1)
    assert timed.steady
    timed.step(0, 0, dt=0.1001)
    assert not timed.steady


@pytest.mark.parametrize("step", [0, -1, np.nan, np.inf, None])
def test_a_bad_step_is_ignored_only_at_row_0(step):
    detector = kf.KalmanFilter(NOMINAL)
    detector.step(1, 0, dt=step)
    assert detector.x == pytest.approx(1 / 1.1)
    with pytest.raises(InputError, match="dt at row 0 must be positive and finite"):
        detector.run([1, 2], [0, 0], dt=[step, 1])
    assert detector.rows == 1


@pytest.mark.parametrize(
    ("fault", "given", "message"),
    [
        (NOMINAL.replace(A=0.5), {"dt": STEPS}, "model 'odd' has no continuous form"),
        (FAULTS["fast"], {"dt": STEPS[1:]}, r"shape \(79,\), but needs shape \(80,\)"),
        (FAULTS["fast"], {"dt": 0.1}, "needs shape"),
        (FAULTS["fast"], {"dt": {"odd": STEPS}}, "one array of steps serves every model"),
        (FAULTS["bias"], {"dt": STEPS, "Q": STEPS}, "dt and Q cannot both"),
        (FAULTS["bias"], {"dT": STEPS}, "did you mean 'dt'"),
        (kf.Model.from_continuous(A=200, **LAG), {"dt": STEPS}, "'odd', .* step of dt = 4"),
    ],
)
def test_what_is_refused(fault, given, message):
    with pytest.raises(InputError, match=message):
        kf.OnsetBank(NOMINAL, {"odd": fault}).run(Y, U, **given)


def test_too_many_matrices_are_refused_at_once():
    model = kf.Model.from_continuous(A=-np.eye(50), C=np.ones((1, 50)), Q=np.eye(50), R=1, dt=1)
    with pytest.raises(InputError, match="shorter pieces"):
        kf.KalmanFilter(model).run(np.zeros(200_000), dt=np.full(200_000, 2), keep=())


MONITOR = """
format = 1
data = { time = "t", outputs = ["y"], inputs = ["u"] }
faults = { bias = { output_offset = 3 }, fast = { A = -3 } }
detector = { kind = "onset" }

[model]
continuous = true
A = -0.5
""" + "".join(f"{key} = {value}\n" for key, value in LAG.items())

CLOCKS = {
    "numbers": lambda t: f"{t + 100:.2f}",
    "ISO": lambda t: (datetime(2024, 2, 28, 23, 59, 30) + timedelta(seconds=t)).isoformat(),
}


@pytest.fixture
def files(tmp_path):
    def files(times, monitor=MONITOR):
        rows = zip(times, np.resize(Y, len(times)), np.resize(U, len(times)), strict=True)
        (tmp_path / "log.csv").write_text("t,y,u\n" + "".join(f"{t},{y},{u}\n" for t, y, u in rows))
        (tmp_path / "monitor.toml").write_text(monitor)
        return tmp_path / "monitor.toml", tmp_path / "log.csv"

    return files


@pytest.mark.parametrize("block_size", [1, 300, 1 << 20])
@pytest.mark.parametrize("clock", CLOCKS)
def test_a_log_gives_the_steps(files, clock, block_size):
    times = [CLOCKS[clock](t) for t in np.cumsum(STEPS)]
    expected = kf.OnsetBank(NOMINAL, FAULTS).run(Y, U, **matrices(RATES, STEPS)).alarms
    report = detect(*files(times), block_size)
    assert [(alarm.onset, alarm.fault) for alarm in expected] == [(50, "bias")]
    assert [(a["index"], a["onset"], a["fault"]) for a in report.alarms] == [
        (expected[0].index, 50, "bias")
    ]
    assert report.alarms[0]["statistic"] == pytest.approx(expected[0].statistic, rel=1e-9)
    assert (report.rows, report.warnings) == (ROWS, [])


def test_only_the_piece_of_a_long_log_with_a_gap_needs_matrices(files, monkeypatch):
    uneven, original = [], _design.stepped_matrices

    def watched(*arguments, **options):
        found = original(*arguments, **options)
        uneven.append(bool(found))
        return found

    monkeypatch.setattr(_design, "stepped_matrices", watched)
    times = [f"{1.7e9 + k / 10 + (k > 5000):.1f}" for k in range(9000)]
    # The log repeats its fault a hundred times, and reporting those alarms would take the time.
    calm = MONITOR.replace('kind = "onset"', 'kind = "onset", threshold = 1e9')
    assert detect(*files(times, calm)).rows == 9000
    assert uneven == [False, True, False]


def test_without_a_time_column_every_step_is_dt(files):
    paths = files(["x"] * ROWS, MONITOR.replace('time = "t", ', ""))
    report = json.loads(CliRunner().invoke(main, ["detect", *map(str, paths), "--json"]).stdout)
    expected = kf.OnsetBank(NOMINAL, FAULTS).run(Y, U, **matrices(RATES, np.full(ROWS, 0.1))).alarms
    assert expected
    assert [a["statistic"] for a in report["alarms"]] == pytest.approx(
        [alarm.statistic for alarm in expected]
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("", "", "line 2, column 't': 'noon' is neither a number nor a date"),
        ("dt = 0.1", "", r"\[model\]: dt is missing"),
        ("true", '"yes"', "continuous must be true or false"),
        ("continuous", "continous", "did you mean 'continuous'"),
        ("A = -3", "N = 0.1", r"\[faults.fast\]: a continuous model has no N"),
        ("A = -3", "continuous = false", r"continuous belongs in \[model\]"),
        ("A = -3", "A = -0.5", "nothing differs"),
        ("A = -3", "dt = 1", "differs from model 'nominal' in its dt"),
    ],
)
def test_mistakes_in_the_files(files, old, new, message):
    with pytest.raises(InputError, match=message):
        detect(*files(["noon", "dusk"], MONITOR.replace(old, new)))
