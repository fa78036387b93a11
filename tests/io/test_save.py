"""`save` writes the monitor file that gives the same detector, or refuses and writes nothing."""

import json
import os
import subprocess
import sys
import tomllib
from fractions import Fraction

import kfbank_rs as kf
import numpy as np
import pandas as pd
import pytest
from catalogue import CATALOGUE
from click.testing import CliRunner
from formats.designs import monitored
from kfbank_rs.cli import main
from kfbank_rs.io._save import monitor_text
from oracles.models import random_model
from pandas.testing import assert_frame_equal
from paths import EXAMPLES, SAMPLES
from scipy.signal import lfilter

PLANT = kf.Model(
    **random_model(np.random.default_rng(1), 3, 2, correlated=True), outputs=["level", "flow"]
)
FAULTS = {
    "bias": PLANT.replace(output_offset=PLANT.output_offset + 4),
    "noise": PLANT.replace(R=9 * PLANT.R),
}
TANK = kf.Model(A=0.9, C=1, Q=0.1, R=1, outputs=["level"])
LEAK = TANK.replace(state_offset=-0.5)
FLOWING = kf.Model.from_continuous(A=-0.3, B=1, C=1, Q=0.1, R=1, dt=0.25, inputs=["valve"])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "monitor.toml"


def round_trip(detector, path, **per_row):
    """Check that the loaded detector gives the same bits, and return the file as parsed."""
    kf.save(detector, path)
    loaded, model, rng = kf.load(path), detector.model, np.random.default_rng(2)
    u = rng.standard_normal((300, model.n_inputs))
    y = kf.simulate(model, 300, u, seed=3).y + 5 * (np.arange(300) > 150)[:, None]
    y[100:104, 0] = np.nan
    result, expected = loaded.run(y, u, **per_row), detector.run(y, u, **per_row)
    assert_frame_equal(result.to_frame(), expected.to_frame(), check_exact=True)
    assert result.alarms == expected.alarms
    assert (repr(loaded), loaded.calibration) == (repr(detector), detector.calibration)
    assert (loaded.model.outputs, loaded.model.inputs) == (model.outputs, model.inputs)
    assert monitor_text(loaded) == path.read_text("utf-8")
    return tomllib.loads(path.read_text("utf-8"))


@pytest.mark.parametrize("name", [name for name, entry in CATALOGUE.items() if entry.alarms])
def test_every_detector_comes_back_with_the_same_bits(name, path):
    assert round_trip(CATALOGUE[name].build(PLANT, FAULTS), path)["format"] == 1


@pytest.mark.parametrize("detector", monitored(), ids=lambda d: type(d).__name__)
def test_the_command_line_runs_a_saved_design(detector, path):
    kf.save(detector, str(path))
    done = CliRunner().invoke(main, ["detect", str(path), str(EXAMPLES / "nile.csv"), "--json"])
    expected = detector.run(pd.read_csv(EXAMPLES / "nile.csv")).alarms
    assert [a["index"] for a in json.loads(done.stdout)["alarms"]] == [a.index for a in expected]


def test_the_file_is_short_and_plain(path):
    model = kf.Model(A=[[0.9, 0.1], [0, 0.8]], C=[[1, 0]], Q=np.eye(2), R=2, dt=60, outputs="h")
    kf.save(kf.SPRT(model, model.replace(R=8), Fraction(1, 4), np.float32(0.5)), path)
    assert path.read_text("utf-8").split("\n\n") == [
        "format = 1",
        '[data]\noutputs = ["h"]',
        '[detector]\nkind = "sprt"\nalpha = 0.25\nbeta = 0.5\nform = "scalar"\ndtype = "float64"',
        "[model]\ndt = 60.0\nA = [\n  [0.9, 0.1],\n  [0.0, 0.8],\n]\nC = [[1.0, 0.0]]\n"
        "Q = [\n  [1.0, 0.0],\n  [0.0, 1.0],\n]\nR = 2.0",
        "[faults.fault]\nR = 8.0\n",
    ]


@pytest.mark.parametrize(
    "detector",
    [
        kf.IsolationBank(
            {
                "nominal": PLANT,
                "small": kf.Model(
                    A=0.5, B=np.ones((1, PLANT.n_inputs)), C=[[1], [2]], Q=1, R=np.eye(2)
                ),
            }
        ),
        kf.SPRT(LEAK.replace(x0=3, P0=2, G=2), TANK),
        kf.OnsetBank(TANK.replace(outputs=None, x0=1, P0=3), {"leak": LEAK}, prior=[0.5]),
        kf.OnsetBank(FLOWING, {"stuck": FLOWING.replace(B=0)}, threshold=np.inf),
        kf.DetectionFilter(PLANT, {"push": PLANT.C.sum(axis=0)}, poles=[0.1 + 0.2j, 0.1 - 0.2j]),
        kf.GLR(PLANT, {"in": kf.Signature(input=np.ones(PLANT.n_inputs), shape="ramp")}),
        kf.InnovationTest(TANK.replace(inputs=["idle"])),
    ],
    ids=["sizes", "defaults", "later names", "mixed time", "poles", "input", "idle input"],
)
def test_unusual_designs(detector, path):
    assert round_trip(detector, path)["format"] == 1


def test_a_continuous_design_still_takes_uneven_steps(path):
    slow = kf.Model.from_continuous(**FLOWING.continuous | {"A": -0.1})
    steps = np.random.default_rng(4).uniform(0.1, 1, 300)
    document = round_trip(kf.OnsetBank(FLOWING, {"slow": slow}), path, dt=steps)
    assert document["faults"] == {"slow": {"A": -0.1}}


def test_a_first_mode_with_its_own_name_takes_format_2(path):
    bank = kf.IsolationBank.from_grid(lambda a: TANK.replace(A=a), {"a": [0.5, 0.9]})
    document = round_trip(bank, path)
    assert (document["format"], document["model"]["name"]) == (2, "a=0.5")
    round_trip(kf.IMM({"leak": LEAK, "nominal": TANK}), path)


def test_the_sample_of_a_named_first_mode():
    loaded = kf.load(SAMPLES / "named-mode-2.toml")
    assert (loaded.modes, loaded.model) == (("full", "leaking"), TANK)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 2", "format = 1", r"\[model\]: name needs format = 2"),
        ('"imm"', '"onset"', "name is for the first of several modes"),
        ('"full"', '"leaking"', r"'leaking' is the name of \[model\]"),
        ('"full"', "3", "name must be"),
    ],
)
def test_a_misplaced_name_is_refused(old, new, message, path):
    path.write_text((SAMPLES / "named-mode-2.toml").read_text("utf-8").replace(old, new))
    with pytest.raises(kf.InputError, match=message):
        kf.load(path)


def test_any_text_stays_text(path):
    odd = 'a "b"\\ \n[detector]\n# calibration = {}\x7f\t°C 😀 x.y'
    model = TANK.replace(outputs=[odd])
    modes = {odd: model, odd * 2: model.replace(R=9)}
    round_trip(kf.IMM(modes, parameters=dict.fromkeys(modes, 1)), path)
    text = monitor_text(kf.InnovationTest(model), {"time": "t", "decimal": None}, [odd + "\r\0"])
    document = tomllib.loads(text)
    assert list(document) == ["format", "data", "detector", "model"]
    assert document["data"] == {"outputs": [odd], "time": "t"}
    with pytest.raises(kf.InputError, match="UTF-8 cannot"):
        monitor_text(kf.InnovationTest(model), {"time": "\udc80"})


def test_the_calibration_is_kept_in_format_1_until_the_threshold_is_edited(path):
    test = kf.calibrate(kf.InnovationTest(TANK), 100, kf.simulate(TANK, 1000, seed=5).y)
    assert round_trip(test, path)["format"] == 1
    text = path.read_text("utf-8")
    for edit in ((f"\nthreshold = {test.threshold}", "\nthreshold = 9"), ("low =", "low")):
        path.write_text(text.replace(*edit))
        assert kf.load(path).calibration is None


def test_the_state_is_not_saved(path):
    test = kf.InnovationTest(TANK)
    test.run(np.zeros(10))
    kf.save(test, path)
    assert (test.rows, kf.load(path).rows) == (10, 0)


@pytest.mark.parametrize(
    ("thing", "message"),
    [
        (kf.KalmanFilter(TANK), "holds a detector.*this is KalmanFilter"),
        (TANK, "this is Model"),
        (kf.IMM({"nominal": TANK, "twin": TANK}), r"cannot hold this IMM: \[faults.twin\]: noth"),
        (kf.IsolationBank({"nominal": TANK}), "cannot hold this IsolationBank.*at least one"),
        (kf.InnovationTest(TANK.replace(outputs=["\ufffd"])), "is not UTF-8"),
    ],
)
def test_what_a_file_cannot_hold_is_refused(thing, message, path):
    path.write_text("old")
    with pytest.raises(kf.InputError, match=message):
        kf.save(thing, path)
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("name", "message"), [("", "not a plain file"), ("none/monitor.toml", "No such file")]
)
def test_a_path_that_cannot_be_written_is_refused(name, message, tmp_path):
    with pytest.raises(kf.InputError, match=message):
        kf.save(kf.InnovationTest(TANK), tmp_path / name)
    assert not any(tmp_path.iterdir())


def test_a_full_disk_leaves_the_old_file(path, monkeypatch):
    def fail(_):
        raise OSError(28, "No space left on device")

    path.write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(kf.InputError, match="No space left"):
        kf.save(kf.InnovationTest(TANK), path)
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]


@pytest.mark.skipif(os.name != "posix", reason="needs modes and links")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_file_keeps_its_mode_and_a_link_stays_a_link(mode, path):
    path.touch()
    path.chmod(mode)
    (link := path.with_name("link.toml")).symlink_to(path)
    kf.save(kf.InnovationTest(TANK), link)
    assert (link.is_symlink(), path.stat().st_mode & 0o777) == (True, mode)
    assert kf.load(path).model == TANK


@pytest.fixture(scope="module")
def fitted_bank():
    log = pd.DataFrame(kf.simulate(FLOWING, u=np.zeros(3000), seed=6).y, columns=["level"])
    valve, noise = np.random.default_rng(7).standard_normal((2, 3000))
    valve = pd.Series(valve, name="valve")
    log["flow"] = log["level"].shift(2, fill_value=0) + valve + noise
    return kf.calibrate(kf.ChannelBank(kf.fit(log, valve).replace(dt=2)), 1000, log, valve)


def test_a_fitted_bank_is_written_by_its_terms(fitted_bank, path):
    document = round_trip(fitted_bank, path)
    assert (document["format"], list(document["model"])) == (2, ["dt", "fitted"])
    assert kf.load(path).model == fitted_bank.model


def test_the_sample_of_a_fitted_bank():
    """It was fitted to 5000 rows about a level of 20, with a pole of 0.8 and unit noise."""
    bank = kf.load(SAMPLES / "fitted-2.toml")
    assert bank.calibration.false_alarm_interval == 1000
    y = 20 + lfilter([1], [1, -0.8], np.random.default_rng(8).standard_normal(2000))
    report = kf.check_model(bank.model, y)
    assert (report.channels, report.white, report.right_size) == (("level",), True, True)
    alarm = bank.run(y[:200] + 5 * (np.arange(200) >= 150)).alarms[0]
    assert alarm.channel == "level"
    assert 150 <= alarm.index < 170


def test_a_fitted_model_keeps_a_start_of_its_own(fitted_bank, path):
    model = fitted_bank.model
    model = model.replace(x0=np.ones(model.n_states), P0=np.eye(model.n_states))
    assert list(round_trip(kf.ChannelBank(model), path)["model"]) == ["dt", "x0", "P0", "fitted"]
    assert kf.load(path).model == model


def test_other_uses_of_a_fitted_model_stay_at_format_1(fitted_bank, path):
    model = fitted_bank.model
    for detector in (kf.InnovationTest(model), kf.ChannelBank(model.replace(R=2 * model.R))):
        assert round_trip(detector, path)["format"] == 1


def test_a_fitted_bank_loads_without_scipy(fitted_bank, path):
    kf.save(fitted_bank, path)
    code = "import sys, kfbank_rs as kf; kf.load(sys.argv[1]); assert 'scipy' not in sys.modules"
    subprocess.run([sys.executable, "-c", code, path], check=True)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 2", "format = 1", "fitted needs format = 2"),
        ("dt = 2.0", "R = 2.0", r"R cannot be given with \[model.fitted\]"),
        ("\ncentre =", "\ncenter =", r"\[model\]: fitted: unknown key 'center'"),
        ('["level", "flow"]', '["level"]', "outputs"),
    ],
)
def test_a_wrong_edit_of_a_fitted_file_is_refused(fitted_bank, old, new, message, path):
    path.write_text(monitor_text(fitted_bank).replace(old, new))
    with pytest.raises(kf.InputError, match=message):
        kf.load(path)
