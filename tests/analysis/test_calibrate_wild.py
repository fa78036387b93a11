"""A few wild peaks do not set a threshold, and the user is told what did."""

import re
import warnings

import kfbank_rs as kf
import numpy as np
import pytest
from kfbank_rs.analysis._peaks import find_peaks, peak_level
from scipy.signal import lfilter
from scipy.stats import chi2, t

PAIR = kf.Model(A=0.5 * np.eye(2), C=np.eye(2), Q=np.eye(2), R=1e-2 * np.eye(2), outputs=["a", "b"])
NOISE = kf.Model(A=0, C=0, Q=1, R=1)
DETECTORS = [
    kf.InnovationTest(PAIR),
    kf.InnovationTest(PAIR, "row", dtype="float32"),
    kf.GLR(PAIR, window=10),
    kf.OnsetBank(PAIR, {"bias": PAIR.replace(output_offset=[0, 2])}),
    kf.DetectionFilter(PAIR, {"push": [0, 1]}),
    kf.PredictorTest(PAIR, 5),
]
each_detector = pytest.mark.parametrize("detector", DETECTORS, ids=lambda d: type(d).__name__)


def calibrate(detector, interval, *log):
    """Return the threshold, and all warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        threshold = kf.calibrate(detector, interval, *log).threshold
    return threshold, "\n".join(str(warning.message) for warning in caught)


@each_detector
@pytest.mark.parametrize(
    ("rows", "size"), [([12_345], 1e3), ([7, 800], 1e15), ([50, 4000, 9000, 20_000, 29_999], 100)]
)
def test_spikes_are_set_aside_and_named(detector, rows, size):
    y = kf.simulate(PAIR, 30_000, seed=1).y
    clean, said = calibrate(detector, 1e4, y)
    assert not said
    y[rows, 1] += size
    threshold, said = calibrate(detector, 1e4, y)
    assert threshold == pytest.approx(clean, rel=0.05)
    assert re.findall(r"row (\d+) \('(.)'\)", said) == [(str(row), "b") for row in rows]


def test_a_spike_is_named_once_though_it_echoes_in_other_channels():
    model = kf.Model(
        A=np.eye(6, k=-1) + 0.8 * np.eye(6, k=5),
        C=np.ones((3, 1)) * np.eye(1, 6),
        Q=np.diag([1.0, 0, 0, 0, 0, 0]),
        R=0.01 * np.eye(3),
    )
    logs = [kf.simulate(model, 2000, seed=seed).y for seed in range(3)]
    logs[2][700, 1] += 500
    _, said = calibrate(kf.InnovationTest(model), 1000, logs)
    assert "1 wild peak(s) of the healthy log were set aside, at row 700 of log 2 ('y[1]')." in said


def test_the_joins_of_many_runs_are_set_aside():
    rng = np.random.default_rng(2)
    starts = rng.uniform(-60, 60, (30, 1)) * 0.99 ** np.arange(1000)
    runs = lfilter([1], [1, -0.99], rng.standard_normal((30, 1000))) + starts
    test = kf.InnovationTest(kf.Model(A=0.99, C=1, Q=1, R=1e-4, x0=0, P0=1e4))
    listed, said = calibrate(test, 1e4, list(runs))
    assert not said
    joined, said = calibrate(test, 1e4, runs.ravel())
    assert joined < 1.5 * listed
    assert "give those as a list" in said
    assert all(int(row) % 1000 == 0 for row in re.findall(r"row (\d+)", said))


def test_a_heavy_tail_raises_the_threshold_and_is_reported():
    y = np.random.default_rng(3).standard_normal((200_000, 2))
    y[:, 0] = np.random.default_rng(4).standard_t(3, len(y))
    model = kf.Model(A=0, C=[[0], [0]], Q=1, R=np.eye(2), outputs=["rough", "fine"])
    threshold, said = calibrate(kf.InnovationTest(model, "row"), 2000, y)
    assert threshold == pytest.approx(t.isf(1 / 4000, 3) ** 2, rel=0.2)
    assert "set aside" not in said
    assert "far above the model's own, about 15.2" in said  # 2 ln 2000
    assert f"row {np.abs(y[:, 0]).argmax()} ('rough')" in said
    assert "fine" not in said


@each_detector
def test_a_channel_with_more_noise_than_its_model_is_named(detector):
    y = kf.simulate(PAIR, 6000, seed=5).y * [1, 6]
    _, said = calibrate(detector, 1000, y)
    assert "far above" in said
    assert {*re.findall(r"\('(.)'\)", said)} == {"b"}


@pytest.mark.parametrize("rows", [300, 5000])
def test_gaussian_logs_lose_no_peak_and_keep_their_promise(rows):
    rng = np.random.default_rng(6)
    found = [find_peaks([rng.standard_normal(rows) ** 2]) for _ in range(200)]
    assert sum(len(peaks.wild) for peaks in found) <= 1
    rates = chi2.sf([peak_level(peaks, 1000)[0] for peaks in found], 1)
    assert np.median(rates) == pytest.approx(1e-3, rel=0.25)


def test_excursions_keep_their_rows_and_stop_at_the_end_of_a_log():
    first, second = np.array([0, 0, 3, np.nan, 5, 0, 0, 4.0]), np.array([2, 0, 0, 0.0])
    peaks = find_peaks([first, np.empty(0), second])
    assert peaks.usual.tolist() == [(5, 0, 4, 2, 2), (4, 0, 7, 7, 1), (2, 2, 0, 0, 1)]
    assert peaks.rows == 11


def test_a_constant_log_gets_the_models_threshold():
    y = np.zeros(5000)
    y[77] = 50
    threshold, said = calibrate(kf.InnovationTest(NOISE, "row"), 1e4, y)
    assert threshold == pytest.approx(chi2.isf(1e-4, 1))
    assert re.search(r"is constant.*row 77", said)
    with pytest.raises(kf.InputError, match="values that the model does not expect"):
        kf.calibrate(kf.InnovationTest(NOISE, "row"), 1e4, y + 9)
