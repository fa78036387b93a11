"""`kfbank fit`, from healthy logs to a monitor that `kfbank detect` runs."""

import json
import os
import re
import shlex
import subprocess
import sys
import tomllib
from contextlib import suppress
from pathlib import Path

import kfbank_rs as kf
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from kfbank_rs.cli import main
from numpy.testing import assert_allclose
from scipy.signal import lfilter

QUICK = ("--order", 2, "--false-alarm-interval", 300)


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def kfbank(*arguments, stdin=None):
    arguments = list(map(str, arguments))
    return CliRunner().invoke(main, arguments, input=stdin, catch_exceptions=False)


def fit(*arguments, stdin=None):
    result = kfbank("fit", *arguments, "--out", "m.toml", stdin=stdin)
    assert result.exit_code == 0, result.stderr
    return result


def plant(seed, rows=1000, step="min"):
    y = lfilter([1], [1, -0.5], np.random.default_rng(seed).normal(size=(2, rows)))
    times = pd.date_range("2024-03-13", periods=rows, freq=step)
    return pd.DataFrame({"stamp": times, "site": "north", "flow": y[0], "level": 100 * y[1]})


def write(name, frame):
    frame.to_csv(name, index=False)
    return name


def test_it_needs_no_option():
    result = fit(write("a.csv", plant(1)), write("b.csv", plant(2)))
    lines = result.stdout.splitlines()
    assert lines[:5] == [
        "Read 2000 rows of 2 logs.",
        "Time: stamp, a row every 60 s",
        "Channels: flow, level",
        "Inputs: none",
        "Left out site: it holds text, such as 'north'.",
    ]
    assert lines[-1] == "Wrote m.toml."
    # The table of steps is in each channel's units, and the noise is 1 in one and 100 in the other.
    steps = dict(line.split()[:2] for line in lines[-4:-2])
    assert 0.5 < float(steps["flow"]) < 4
    assert 50 < float(steps["level"]) < 400

    today = plant(3, 600)
    today.loc[400:, "level"] += 500
    first = json.loads(kfbank("detect", "m.toml", write("c.csv", today), "--json").stdout)[
        "alarms"
    ][0]
    assert 400 <= first["index"] < 420
    assert first["time"] == str(today["stamp"][first["index"]])
    assert first["channel"] == max(first["shares"], key=first["shares"].get) == "level"


@pytest.mark.parametrize(
    ("flags", "kind"), [((), "ChannelBank"), (("--detector", "innovation"), "InnovationTest")]
)
def test_it_writes_the_monitor_that_python_makes(flags, kind):
    truth = kf.Model(A=0.8, B=1, C=[[1], [2]], Q=0.1, R=np.eye(2))
    u = np.random.default_rng(0).normal(size=(1500, 1))
    y = kf.simulate(truth, 1500, u=u, seed=1).y
    table = np.c_[np.arange(1500), y, u, y]
    np.savetxt("log.csv", table, delimiter=",", header='t,"a,1",b,u,c,d', comments="")
    columns = ["--outputs", '"a,1", b', "--inputs", "u", "--time", "t"]
    fit("log.csv", *columns, "--dt", 2, "--false-alarm-interval", "10 min", *flags)
    expected, written = kf.calibrate(getattr(kf, kind)(kf.fit(y, u)), 300, y, u), kf.load("m.toml")
    assert (type(written), written.model.outputs) == (type(expected), ("a,1", "b"))
    assert written.threshold == pytest.approx(expected.threshold, rel=1e-9)
    assert_allclose(written.run(y, u).statistic, expected.run(y, u).statistic, 1e-6)
    assert json.loads(kfbank("detect", "m.toml", "log.csv", "--json").stdout)["rows"] == 1500


def test_with_outputs_nothing_is_guessed():
    fit(write("a.csv", plant(1)), "--outputs", "flow", *QUICK)
    assert tomllib.loads(Path("m.toml").read_text())["data"] == {"outputs": ["flow"]}


def test_a_pipe_and_a_duration_by_the_logs_dates():
    log = plant(1).to_csv(index=False)
    fit("-", "--exclude", "level", "--false-alarm-interval", "5 h", "--order", 2, stdin=log)
    monitor = kf.load("m.toml")
    assert (monitor.model.outputs, monitor.model.dt) == (("flow",), 60)
    assert monitor.calibration.false_alarm_interval == 300


def test_a_wild_value_is_placed_in_its_file():
    spoilt = plant(2)
    spoilt.loc[123, "flow"] = -9999
    warned = fit(write("a.csv", plant(1)), write("b.csv", spoilt), *QUICK).stderr
    assert "-9999 in 'flow' at row 123 of b.csv (line 125, time 2024-03-13 02:03:00)" in warned
    assert "log 1" not in warned


@pytest.mark.parametrize("kind", ["channels", "innovation"])
def test_the_rows_that_raise_a_limit_are_placed_in_their_file(kind):
    rough = plant(2, 3000)
    for start in range(100, 3000, 100):
        rough.loc[start : start + 5, "flow"] += np.random.default_rng(start).normal(0, 12, 6)
    logs = write("a.csv", plant(1)), write("b.csv", rough)
    warned = fit(*logs, "--order", 2, "--detector", kind).stderr
    assert re.search(r"far above.*row \d+ of b.csv \(line \d+, time 2024", warned, re.DOTALL)
    assert not re.search(r"log \d|ChannelBank", warned)


def test_logs_of_two_rates_and_a_constant_channel_are_pointed_out():
    logs = (write(step, plant(1, 500, step).assign(trip=0)) for step in ("min", "h"))
    result = fit(*logs, *QUICK)
    assert "the rows of h are 60 times as far apart as those of min" in result.stderr
    assert "Constant, so any change will raise an alarm: trip" in result.stdout


def heading(seed, rows):
    turn = lfilter([2], [1, -0.99], np.random.default_rng(seed).normal(size=rows))
    return pd.DataFrame({"yaw, true": (170 + turn + 180) % 360 - 180})


def schedule(seed, rows):
    level = 60 * (np.arange(rows) % 96 // 32 == 1) + np.random.default_rng(seed).normal(size=rows)
    return pd.DataFrame({"t": pd.date_range("2024-03-13", periods=rows, freq="15min"), "y": level})


@pytest.mark.parametrize(
    ("make", "option", "step"), [(heading, "--angles", -40), (schedule, "--period", 15)]
)
def test_the_option_that_a_warning_offers_works_when_pasted(make, option, step):
    log = write("a.csv", make(1, 6000))
    warned = fit(log).stderr
    assert f"{option[2:]}=" not in warned
    offered = re.search(rf"{option} ('[^']*'|\d+)", warned)[0]
    assert option not in fit(log, *shlex.split(offered)).stderr
    today = make(2, 700)
    today.iloc[500:, -1] += step
    alarms = json.loads(kfbank("detect", "m.toml", write("b.csv", today), "--json").stdout)[
        "alarms"
    ]
    assert 500 <= alarms[0]["index"] < 600


def test_a_period_may_be_a_duration():
    log, texts = write("a.csv", schedule(1, 1000)), []
    for period in ("96", "24 h"):
        fit(log, "--period", period, *QUICK)
        texts.append(Path("m.toml").read_text())
    assert texts[0] == texts[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--exclude", "flow,level"], "no column of measurements"),
        (["--exclude", "flow", "--outputs", "level"], "only one of"),
        (["--exclude", "flow", "--inputs", "flow"], "named twice"),
        (["--outputs", ""], "at least one"),
        (["--angles", "flw"], "did you mean 'flow'"),
        (["--angles", "flow=0"], "the period of 'flow'"),
        (["--period", "90 s"], "whole number of rows"),
        (["--period", "1 fortnight"], "unknown unit"),
        (["--period", "1 h", "--exclude", "stamp"], "give --dt too"),
        (["--false-alarm-interval", "1 min"], "--false-alarm-interval, in rows,"),
        (["--order", 0], "--order must"),
        (["--period", 500], "--period is 500 rows"),
        (["lost.csv"], "lost.csv: cannot be read"),
        (["m.toml"], "would overwrite"),
    ],
)
def test_bad_input_leaves_the_old_monitor(arguments, message):
    Path("m.toml").write_text("old")
    result = kfbank("fit", write("a.csv", plant(1, 100)), *arguments, "--out", "m.toml")
    assert (result.exit_code, Path("m.toml").read_text()) == (2, "old")
    assert message in result.stderr


@pytest.mark.skipif(os.name != "posix", reason="needs a pty")
def test_a_terminal_shows_the_stages(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    command = ["-m", "kfbank_rs", "fit", write("a.csv", plant(1)), "--out", "m.toml", *QUICK]
    screen, terminal = os.openpty()
    drawn = b""
    with subprocess.Popen([sys.executable, *map(str, command)], stdout=terminal, stderr=terminal):
        os.close(terminal)
        with suppress(OSError):
            while more := os.read(screen, 4096):
                drawn += more
    os.close(screen)
    assert re.search(rb"Reading.*Channels.*Fitting.*Calibrating.*Trying.*Wrote", drawn, re.DOTALL)
