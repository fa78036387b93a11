"""Detectors pickled in each released format still load, and resume as the references say."""

import pickle
from pathlib import Path

import kfbank_rs as kf
import numpy as np
import pytest
from formats.make_samples import build
from numpy.testing import assert_allclose
from oracles import modes
from oracles.kalman import kalman
from oracles.onset import Outcome, assert_same_outcome, onset_bank
from pandas.testing import assert_frame_equal

FORMATS = [1]
pytestmark = pytest.mark.parametrize("cut", [90, 104], ids=["steady", "among gaps"])


@pytest.fixture(scope="module", params=FORMATS)
def sample(request):
    path = Path(__file__).parent / "formats" / f"format-{request.param}.pickle"
    stored = pickle.loads(path.read_bytes())
    stored |= {name: np.array(rows) for name, rows in stored["log"].items()}
    for name in ("nominal", "fault"):
        stored[name] = [{k: np.array(v) for k, v in stored[name].items()}] * len(stored["y"])
    return stored


def resume(sample, name, cut):
    detector = pickle.loads(sample["pickles"][name, cut])
    assert detector.rows == cut
    return detector.run(sample["y"][cut:], sample["u"][cut:])


def test_a_filter(sample, cut):
    result = resume(sample, "filter", cut)
    for name, values in kalman(sample["nominal"], sample["y"], sample["u"])._asdict().items():
        assert_allclose(getattr(result, name), values[cut:], atol=1e-8, err_msg=name)


def test_an_undecided_sprt(sample, cut):
    nominal, fault = (kalman(sample[m], sample["y"], sample["u"]) for m in ("nominal", "fault"))
    ratio = np.cumsum(fault.loglik - nominal.loglik)
    assert_allclose(resume(sample, "sprt", cut).statistic, ratio[cut:], atol=1e-8)


@pytest.mark.parametrize(("name", "tolerance"), [("bank", 1e-8), ("bank32", 1e-3)])
def test_an_onset_bank(sample, cut, name, tolerance):
    faults = {"bias": sample["fault"]}
    whole = onset_bank(sample["nominal"], faults, sample["y"], sample["u"], **sample["bank"])
    expected = Outcome(whole.statistic[cut:], [a for a in whole.alarms if a.index >= cut])
    result = resume(sample, name, cut)
    assert expected.alarms
    assert_same_outcome(result.statistic, result.alarms, expected, tolerance)


@pytest.mark.parametrize(
    ("name", "method", "forgetting"),
    [("log odds", "log_odds", 0.8), ("probability", "probability", 0.9)],
)
def test_an_isolation_bank(sample, cut, name, method, forgetting):
    log, prior = ([sample["nominal"], sample["fault"]], sample["y"], sample["u"]), [0.9, 0.1]
    expected = modes.isolation_bank(modes.filters(*log), method, forgetting, prior)
    result = resume(sample, name, cut)
    for field, values in expected._asdict().items():
        assert_allclose(getattr(result, field), values[cut:], atol=1e-8, err_msg=field)


def test_every_detector_resumes_as_one_that_never_stopped(sample, cut):
    unbroken = build(kf.Model(**sample["nominal"][0]), kf.Model(**sample["fault"][0]))
    assert {type(detector).__name__ for detector in unbroken.values()} == {
        name for name in kf.detectors.__all__ if name not in ("Detector", "Signature")
    }
    for name, detector in unbroken.items():
        whole, result = detector.run(sample["y"], sample["u"]), resume(sample, name, cut)
        expected, tolerance = whole.to_frame()[cut:], 1e-3 if name == "bank32" else 1e-8
        assert_frame_equal(result.to_frame(), expected, atol=tolerance, rtol=tolerance, obj=name)
        if name not in ("filter", "sprt"):
            later = [(a.index, a.onset, a.fault) for a in whole.alarms if a.index >= cut]
            assert [(a.index, a.onset, a.fault) for a in result.alarms] == later != [], name
