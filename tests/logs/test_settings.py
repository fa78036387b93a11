"""Every reader of logs takes the same settings, and its errors spell them as its caller must."""

import json
import re
import tomllib
from concurrent.futures import ProcessPoolExecutor
from datetime import datetime, timedelta
from multiprocessing import get_context

import kfbank_rs as kf
import numpy as np
import pytest
from click.testing import CliRunner
from kfbank_rs.cli import main
from numpy.testing import assert_array_equal

SETTINGS = {"decimal": ",", "date_order": "dmy", "encoding": "cp866"}
NAME = "Поток"
PLANT = kf.Model(A=0.5, C=1, Q=1e4, R=1e4, output_offset=5000, outputs=[NAME])
Y = kf.simulate(PLANT, 300, seed=1).y.round()
MONITOR = f"""format = 1
[data]
time = "t"
outputs = ["{NAME}"]
[model]
A = 0.5
C = 1
Q = 1e4
R = 1e4
[detector]
kind = "innovation"
"""


@pytest.fixture
def log(tmp_path):
    """A log that needs all three settings."""
    times = (datetime(2024, 2, 1) + timedelta(minutes=row) for row in range(len(Y)))
    rows = (f"{t:%d/%m/%Y %H:%M};{y:_.0f}\n" for t, y in zip(times, Y[:, 0], strict=True))
    path = tmp_path / "log.csv"
    path.write_text(f"t;{NAME}\n" + "".join(rows).replace("_", "."), "cp866")
    return path


def kfbank(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def fit(log, settings):
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in settings.items()]
    columns = ["--outputs", NAME, "--time", "t", "--order", 2, "--false-alarm-interval", 50]
    return kfbank("fit", log, "--out", log.with_suffix(".toml"), *columns, *flags)


def test_a_fitted_monitor_carries_the_settings(log):
    result = fit(log, SETTINGS)
    assert (result.exit_code, result.stderr) == (0, "")
    monitor = log.with_suffix(".toml")
    data = tomllib.loads(monitor.read_text("utf-8"))["data"]
    assert data == {"time": "t", "outputs": [NAME], **SETTINGS}
    assert_array_equal(kf.load(monitor).model.A, kf.fit(Y, order=2).A)
    # A lower threshold gives alarms to compare.
    text = monitor.read_text("utf-8")
    monitor.write_text(text.replace("threshold = 1.0", "threshold = 0.5"), "utf-8")
    alarms = json.loads(kfbank("detect", monitor, log, "--json").stdout)["alarms"]
    assert [a["index"] for a in alarms] == [a.index for a in kf.load(monitor).run(Y).alarms] != []


def test_run_many_takes_the_settings(log):
    fleet = kf.run_many(kf.KalmanFilter(PLANT), [log, Y], time="t", **SETTINGS)
    assert_array_equal(fleet[0].loglik, kf.KalmanFilter(PLANT).run(Y).loglik)


@pytest.mark.parametrize("key", SETTINGS)
def test_an_error_spells_the_setting_for_its_caller(log, key):
    others = {name: value for name, value in SETTINGS.items() if name != key}
    example = "cp1252" if key == "encoding" else SETTINGS[key]
    monitor = log.with_name("monitor.toml")
    keys = "".join(f'\n{name} = "{value}"' for name, value in others.items())
    monitor.write_text(MONITOR.replace("[data]", "[data]" + keys), "utf-8")
    detected = kfbank("detect", monitor, log).stderr
    assert re.search(rf"""with {key} = "{example}".* in the monitor's \[data\]$""", detected)

    fitted = fit(log, others).stderr
    with pytest.warns(UserWarning, match="1 of 1 streams failed"):
        many = str(kf.run_many(kf.KalmanFilter(PLANT), [log], time="t", **others).errors[0])
    assert f'with --{key.replace("_", "-")} "{example}"' in fitted
    assert f'with {key}="{example}"' in many
    assert "[data]" not in fitted + many


@pytest.mark.parametrize(
    ("streams", "options", "message"),
    [
        (["a.csv"], {"decimal": ";"}, "decimal must be '.' or ','"),
        (["a.csv"], {"encoding": "hex"}, "unknown encoding 'hex'"),
        (["a.csv"], {"time": 0}, "time must be the name of one column"),
        (["a.csv"], {"time": NAME}, "is named in both time and outputs"),
        ([Y], {"time": "t"}, "time is for reading logs, but no stream is the path of one"),
        (Y[None], {"decimal": ","}, "decimal is for reading logs"),
    ],
)
def test_run_many_refuses_a_bad_setting_at_once(streams, options, message):
    with pytest.raises(kf.InputError, match=message):
        kf.run_many(kf.KalmanFilter(PLANT), streams, **options)


def test_a_logs_warnings_come_back_from_another_process(tmp_path):
    path = tmp_path / "log.csv"
    path.write_text(f"t,{NAME}\n?,?\n1,0\n2,0\n3,0\n7,0\n", "utf-8")
    with (
        ProcessPoolExecutor(1, get_context("spawn")) as pool,
        pytest.warns(UserWarning, match="log.csv") as caught,
    ):
        fleet = kf.run_many(kf.KalmanFilter(PLANT), [path], time="t", executor=pool)
    assert len(fleet[0]) == 4
    units, skip = (str(warning.message) for warning in caught)
    assert "line 2: '?,?' holds no numbers" in units
    assert "line 6, column 't': time skips to 7" in skip


def test_run_many_refuses_steps_that_a_continuous_model_does_not_have(tmp_path):
    model = kf.Model.from_continuous(A=-1, C=1, Q=1, R=1, dt=0.1, outputs=["y"])
    even, uneven = tmp_path / "even.csv", tmp_path / "uneven.csv"
    even.write_text("t,y\n0.1,1\n0.2,2\n0.3,3\n")
    uneven.write_text("t,y\n0.1,1\n0.2,2\n0.25,3\n")
    with pytest.warns(UserWarning, match="the step into row 2 is 0.05, but the model's dt is 0.1"):
        fleet = kf.run_many(kf.KalmanFilter(model), [even, uneven], time="t")
    assert list(fleet) == [0]
    assert_array_equal(fleet[0].x, kf.KalmanFilter(model).run(np.arange(1, 4)).x)


def test_fit_names_the_column_that_it_cannot_use(tmp_path):
    path = tmp_path / "log.csv"
    path.write_text("a,b\n" + "".join(f"{row % 7},\n" for row in range(100)))
    result = kfbank("fit", path, "--out", tmp_path / "m.toml", "--outputs", "a,b")
    assert result.exit_code == 2
    assert "channel 'b' has 0 value(s)" in result.stderr


def test_fit_asks_for_its_own_option_to_read_a_duration(log):
    result = fit(log, {"false_alarm_interval": "1 h"})
    assert result.exit_code == 2
    assert "give --dt too" in result.stderr
