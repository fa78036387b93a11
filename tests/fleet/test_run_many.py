"""`run_many` against separate runs: layouts, bad streams, lanes and Ctrl-C."""

import _thread
import itertools
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import kfbank_rs as kf
import numpy as np
import pandas as pd
import pytest
from catalogue import CATALOGUE, FORMS
from kfbank_rs import _core
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

PLANT = kf.Model(
    A=[[0.8, 0.1, 0], [0, 0.6, 0.2], [0.1, 0, 0.5]],
    B=[[1], [0], [0.5]],
    C=[[1, 0, 0.3], [0, 1, 0.5]],
    Q=0.1 * np.eye(3),
    R=[[0.2, 0.05], [0.05, 0.3]],
    outputs=["a", "b"],
    inputs=["drive"],
)
FAULTS = {"bias": PLANT.replace(output_offset=[3, -3]), "noisy": PLANT.replace(R=4 * np.eye(2))}
TANK = kf.Model(A=0.9, C=1, Q=0.01, R=0.04)


def draw(rows, seed):
    u = np.random.default_rng(seed).normal(size=(rows, 1))
    return kf.simulate({0: PLANT, rows // 2: FAULTS["bias"]}, u=u, seed=seed).y, u


def cube(streams, rows=60):
    return map(np.array, zip(*(draw(rows, seed) for seed in range(streams)), strict=True))


def assert_same(ours, theirs):
    assert type(ours) is type(theirs)
    assert repr(ours) == repr(theirs)
    assert getattr(ours, "alarms", None) == getattr(theirs, "alarms", None)
    assert_frame_equal(ours.to_frame(), theirs.to_frame(), check_exact=True)


@pytest.mark.parametrize("kind", CATALOGUE)
def test_results_are_those_of_separate_runs_and_the_detector_is_untouched(kind):
    build = CATALOGUE[kind].build
    ys, us = zip(*(draw(rows, rows) for rows in (300, 7, 120)), strict=True)
    ys[2][30:33, 0] = np.nan
    detector = build(PLANT, FAULTS)
    detector.run(ys[0], us[0])
    before = pickle.dumps(detector)
    fleet = kf.run_many(detector, ys, us, workers=1)
    assert pickle.dumps(detector) == before
    assert list(fleet) == [0, 1, 2]
    for i, result in fleet.items():
        assert_same(result, build(PLANT, FAULTS).run(ys[i], us[i]))


def test_frames_and_files_by_name_with_bad_ones_among_them(tmp_path):
    y, u = draw(200, 1)
    frame = pd.DataFrame({"b": y[:, 1], "drive": u[:, 0], "a": y[:, 0]})
    frame.to_csv(tmp_path / "good.csv", index=False)
    broken = frame.copy()
    broken.loc[150, "b"] = np.inf
    logs = {"inf": broken, "frame": frame, "lost": tmp_path / "lost.csv"}
    logs |= {"file": str(tmp_path / "good.csv"), "empty": frame[:0]}
    with pytest.warns(UserWarning, match=r"2 of 5 streams failed \('inf', 'lost'\)"):
        fleet = kf.run_many(kf.OnsetBank(PLANT, FAULTS), logs, workers=1)
    assert (list(fleet), list(fleet.errors)) == (["frame", "file", "empty"], ["inf", "lost"])
    assert "inf" not in fleet
    assert len(fleet["empty"]) == 0
    for name in ("frame", "file"):
        assert_same(fleet[name], kf.OnsetBank(PLANT, FAULTS).run(y, u))
    with pytest.raises(kf.InputError, match="stream 'inf': y is inf at row 150, column"):
        fleet["inf"]
    with pytest.raises(kf.InputError, match=r"stream 'lost': .*lost\.csv: cannot be read"):
        fleet["lost"]
    with pytest.raises(KeyError):
        fleet["other"]


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("form", FORMS)
def test_lanes_agree_with_separate_runs(form, dtype, monkeypatch):
    left, lanes = [], _core.filter_fleet

    def spy(*arguments):
        left.append(lanes(*arguments))
        return left[-1]

    monkeypatch.setattr(_core, "filter_fleet", spy)
    y, u = cube(37)
    y[0, 5, 1], y[20, 50, 0], u[35, 59, 0] = np.nan, np.inf, np.nan
    with pytest.warns(UserWarning, match=r"2 of 37 streams failed \(20, 35\)"):
        fleet = kf.run_many(kf.KalmanFilter(PLANT, form=form, dtype=dtype), y, u, workers=2)
    assert sum(map(len, left)) == 3
    assert len(fleet) == 35
    tolerance = 1e-9 if dtype == "float64" else 1e-3
    for i, result in pickle.loads(pickle.dumps(fleet)).items():
        alone = kf.KalmanFilter(PLANT, form=form, dtype=dtype).run(y[i], u[i])
        for name in ("loglik", "x", "P", "innovation"):
            ours, theirs = getattr(result, name), getattr(alone, name)
            assert ours.dtype == theirs.dtype
            assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)
    assert fleet[1].P is fleet[36].P
    assert not fleet[1].P.flags.writeable


def test_lanes_take_masks_integers_any_order_and_keep():
    y = np.asfortranarray(np.random.default_rng(0).integers(-3, 3, (9, 20, 1)))
    y = np.ma.masked_array(y, np.arange(y.size).reshape(y.shape) == 45)
    fleet = kf.run_many(kf.KalmanFilter(TANK), y, keep=iter(["innovation"]))
    assert np.isnan(fleet[2].innovation[5])
    for i in range(9):
        alone = kf.KalmanFilter(TANK).run(y[i], keep="innovation")
        assert_frame_equal(fleet[i].to_frame(), alone.to_frame(), rtol=1e-9)


def test_no_streams():
    assert not kf.run_many(kf.KalmanFilter(TANK), [])
    assert not kf.run_many(kf.KalmanFilter(TANK), np.empty((0, 5, 1)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": np.zeros((4, 2))}, "needs three axes"),
        ({"y": "log.csv"}, "put a single log in a list"),
        ({"y": np.zeros((4, 2, 5))}, r"y has shape \(4, 2, 5\), but needs shape \(4, 2, 2\)"),
        ({"y": np.zeros((4, 5, 2))}, "u is needed"),
        ({"y": np.zeros((4, 5, 2)), "u": np.zeros((4, 6, 1))}, r"needs shape \(4, 5, 1\)"),
        ({"y": {"a": []}, "u": {"b": []}}, "y has a stream 'a', but u has none"),
        ({"y": [[]], "u": [[], []]}, "u has a stream 1, but y has none"),
        ({"y": [], "keep": ["z"]}, "keep cannot be 'z'"),
        ({"y": [], "detector": PLANT}, "must be a filter or a detector"),
    ],
)
def test_a_bad_call_is_refused(arguments, message):
    with pytest.raises(kf.InputError, match=message):
        kf.run_many(**{"detector": kf.KalmanFilter(PLANT)} | arguments)


@pytest.mark.parametrize("own_pool", [False, True])
def test_ctrl_c_stops_a_thread_inside_one_stream(own_pool, monkeypatch):
    taken, calls, run = [], itertools.count(), kf.ParticleBank.run

    def interrupting(self, y, *arguments, **options):
        taken.append(len(y))
        if next(calls) == 3:
            _thread.interrupt_main()
        return run(self, y, *arguments, **options)

    monkeypatch.setattr(kf.ParticleBank, "run", interrupting)
    bank = kf.ParticleBank({"a": TANK, "b": TANK.replace(R=1)}, dwell=30, particles=500)
    y, before = np.zeros(2_000_000), threading.active_count()
    with ThreadPoolExecutor(1) as pool, pytest.raises(KeyboardInterrupt):
        kf.run_many(bank, [y], keep=(), executor=pool if own_pool else None)
    assert 0 < sum(taken) < len(y)
    assert threading.active_count() == before
