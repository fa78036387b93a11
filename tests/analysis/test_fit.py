"""Models from `fit` predict new rows nearly as well as the plant's own model does."""

import copy
import pickle

import kfbank_rs as kf
import numpy as np
import pandas as pd
import polars as pl
import pytest
from kfbank_rs.analysis._moments import _moments_by_row, moments
from numpy.testing import assert_allclose

PLANT = kf.Model(
    A=[[0.8, 0.3], [-0.3, 0.7]],
    C=[[1, 0], [0.5, 1], [1, -1]],
    Q=np.diag([0.5, 0.3]),
    R=[[1, 0.3, 0], [0.3, 0.5, 0], [0, 0, 0.4]],
    N=[[0.4, 0, 0], [0, 0.2, 0]],
    output_offset=[10, -5, 0],
)
TRAIN, FRESH = np.split(kf.simulate(PLANT, 6000, seed=1).y, 2)


def loglik(model, y, u=None):
    """The mean over settled rows."""
    return kf.KalmanFilter(model).run(y, u, keep=()).loglik[50:].mean()


@pytest.fixture(scope="module")
def fitted():
    return kf.fit(TRAIN)


def test_it_predicts_nearly_as_well_as_the_true_model(fitted):
    # Each of some 30 terms costs 1 / (2 * 3000); a model with no dynamics loses 0.6.
    assert -0.01 < loglik(PLANT, FRESH) - loglik(fitted, FRESH) < 0.03
    assert fitted.report.white
    assert fitted.report.right_size
    assert fitted.report.drifting == ()


def test_a_known_autoregression_is_recovered():
    from scipy.signal import lfilter

    y = lfilter([2.0], [1, -1.2, 0.5], np.random.default_rng(2).standard_normal(20_000))
    model = kf.fit(y, order=4)
    assert_allclose(np.poly(model.A), [1, -1.2, 0.5], atol=0.025)  # 4 standard errors
    assert_allclose(model.R, [[4]], rtol=0.04)


def test_white_noise_gets_no_dynamics():
    model = kf.fit(np.random.default_rng(3).normal(7, 2, 2000), order=3)
    assert not model.C.any()
    assert_allclose([model.output_offset[0], model.R[0, 0] ** 0.5], [7, 2], atol=0.18)


def test_units_do_not_matter(fitted):
    scale, offset = np.array([1e-9, 1, 1e9]), np.array([0, 1e6, 0])
    scaled = kf.InnovationTest(kf.fit(TRAIN * scale + offset)).run(FRESH * scale + offset)
    assert_allclose(scaled.statistic, kf.InnovationTest(fitted).run(FRESH).statistic, atol=1e-4)


def test_inputs_act_at_once_and_later():
    plant = PLANT.replace(B=[[1, 0], [0, 0.02]], D=[[0, 0], [2, 0], [0, 0]])
    u = np.random.default_rng(4).normal([3, 500], [1, 50], (6000, 2))
    y = kf.simulate(plant, 6000, u=u, seed=4).y
    model = kf.fit(y[:3000], u[:3000])
    assert loglik(plant, y[3000:], u[3000:]) - loglik(model, y[3000:], u[3000:]) < 0.06
    assert_allclose(model.D * [1, 50], plant.D * [1, 50], atol=0.1)


@pytest.mark.parametrize("kind", ["scattered", "outages", "slow channel"])
def test_gaps_cost_little(kind):
    y = TRAIN.copy()
    if kind == "scattered":
        y[np.random.default_rng(5).random(y.shape) < 0.3] = np.nan
    elif kind == "outages":
        y[:40] = y[1000:1500] = y[2500:, 1] = np.nan
    else:
        y[np.arange(len(y)) % 4 > 0, 2] = np.nan
    model = kf.fit(y, order=4)
    fresh = np.where(np.isnan(y), np.nan, FRESH)
    assert loglik(PLANT, fresh) - loglik(model, fresh) < 0.04
    assert kf.check_model(model, fresh).right_size


@pytest.mark.parametrize("form", ["scalar", "vector", "bierman"])
def test_constant_and_collinear_channels_are_watched_closely(form):
    def widened(y):
        near = y[:, 0] + 1e-3 * np.random.default_rng(len(y)).standard_normal(len(y))
        return np.column_stack([y, np.full(len(y), 0.1), near, y[:, 0] - y[:, 1]])

    model = kf.fit(widened(TRAIN[:1000]))
    assert model.report.exact == ("y[3]", "y[5]")
    assert model.report.right_size
    for channel in (3, 4, 5):
        y = widened(FRESH[:300])
        y[200:, channel] += 0.02
        assert [a.index for a in kf.InnovationTest(model, form=form).run(y).alarms] == [200]


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_drifting_channel_is_followed_far_from_the_log(dtype):
    noise = np.random.default_rng(6).standard_normal((30_000, 3))
    y = np.column_stack([(noise[:, 0] + 0.3).cumsum() + noise[:, 1], noise[:, 2]])
    model = kf.fit(y[:1000])
    assert model.report.drifting == ("y[0]",)
    test = kf.InnovationTest(model, false_alarm_rate=1e-8, dtype=dtype)
    assert test.run(y[20_000:]).alarms == []
    assert test.steady


def test_a_slow_drift_under_noise_is_followed():
    y = np.random.default_rng(8).standard_normal(6000) + 0.004 * np.arange(6000)
    test = kf.InnovationTest(kf.fit(y[:1000]))
    assert (test.run(y[1000:]).statistic >= test.threshold).mean() < 0.001


def test_a_bias_on_a_steady_channel_stays_in_view(fitted):
    result = kf.InnovationTest(fitted).run(FRESH + np.array([4, 0, 0]))
    assert (result.statistic[50:] > kf.InnovationTest(fitted).threshold).mean() > 0.99


def test_an_unstable_plant_in_a_loop():
    rng, y, u = np.random.default_rng(7), np.zeros(5001), np.zeros(5001)
    for k in range(5000):
        u[k] = -0.8 * y[k] + rng.normal()
        y[k + 1] = 1.3 * y[k] + u[k] + 0.1 * rng.normal()
    model = kf.fit(y, u, order=2)
    assert_allclose(np.abs(np.linalg.eigvals(model.A)).max(), 1.3, atol=0.01)
    assert np.abs(model._training.as_if_new(y[:, None])[:, 0] - y).max() < 1


def test_the_report_notices_a_log_that_changes():
    y = TRAIN.copy()
    y[2400:, 2] += 3
    assert "y[2]" in kf.fit(y, order=2).report.not_white


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, dict])
def test_frames_give_their_names(frame):
    columns = {"flow": TRAIN[:300, 0], "valve": TRAIN[:300, 1], "heat": TRAIN[:300, 2]}
    model = kf.fit(frame(columns), frame({"valve": columns["valve"]}))
    assert (model.outputs, model.inputs) == (("flow", "heat"), ("valve",))
    assert list(model.report.to_frame().index) == ["flow", "heat"]
    assert kf.check_model(model, frame(columns)).rows == 300


def test_what_pickle_and_replace_keep(fitted):
    for same in (pickle.loads(pickle.dumps(fitted)), copy.deepcopy(fitted), fitted.replace(dt=2)):
        assert same.report == fitted.report
        assert_allclose(same._training.as_if_new(TRAIN), fitted._training.as_if_new(TRAIN))
    assert fitted.replace(outputs=["a", "b", "c"]).report.channels == ("a", "b", "c")
    looser = fitted.replace(R=2 * fitted.R)
    assert looser.report is None
    assert (looser._training.as_if_new(TRAIN) != TRAIN).any()
    assert PLANT.report is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": TRAIN[:20]}, "has 20 value.* at least 30"),
        ({"y": []}, "has 0 value"),
        ({"y": TRAIN.T}, "3000 channels.*transposed"),
        ({"y": TRAIN * [1, np.nan, 1]}, r"'y\[1\]' has 0 value"),
        ({"y": TRAIN * [1, np.inf, 1]}, "inf at row 0, column 1"),
        ({"y": TRAIN * 1e200}, "rescale"),
        ({"y": TRAIN[None]}, "rows by columns"),
        ({"y": TRAIN, "u": np.ones(5)}, "u has 5 rows"),
        ({"y": TRAIN, "u": np.full(3000, np.nan)}, "u is nan at row 0"),
        ({"y": TRAIN, "order": 171}, "order must be a whole number from 1 to 170"),
        ({"y": pd.DataFrame({"time": pd.date_range("2020", periods=50)})}, "'time'.*dates"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(kf.InputError, match=message):
        kf.fit(**arguments)


@pytest.mark.parametrize("order", [1, 2, 9])
@pytest.mark.parametrize("width", [1, 3])
@pytest.mark.parametrize("dropped", [0, 0.05, 0.9])
def test_sums_by_lag_are_the_sums_by_row(order, width, dropped):
    random = np.random.default_rng(0)
    data = random.normal(1, 1, (5000, width))
    rows = np.arange(order, 5000)[random.random(5000 - order) >= dropped]
    assert_allclose(moments(data, order, rows), _moments_by_row(data, order, rows), rtol=1e-12)


@pytest.mark.parametrize("library", [pd, pl])
def test_a_series_gives_its_name(library):
    log = library.DataFrame({"level": TRAIN[:300, 0], "valve": TRAIN[:300, 1]})
    for y in (log, log["level"]):
        model = kf.fit(y, log["valve"], order=2)
        assert (model.outputs, model.inputs) == (("level",), ("valve",))
    assert kf.fit(library.Series(TRAIN[:300, 0]), order=2).outputs is None
