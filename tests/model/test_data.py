"""Every accepted container gives the same arrays, and anything else a clear error."""

import re
from collections import namedtuple

import kfbank_rs as kf
import numpy as np
import pandas as pd
import polars as pl
import pytest
from kfbank_rs.errors import InputError
from kfbank_rs.model import Model
from kfbank_rs.model._data import as_row, as_rows
from numpy.testing import assert_array_equal

SINGLE = Model(A=0.5, C=1, Q=1, R=1)
PLAIN = SINGLE.replace(C=[[1], [1]], R=np.eye(2))
NAMED = PLAIN.replace(outputs=["left", "right"])
DRIVEN = NAMED.replace(B=1, inputs=["valve"])

Y = np.array([[1, 2], [3, np.nan], [5, 6]])
MASKED = np.ma.array([[1, 2], [3, 4], [5, 6]], mask=np.isnan(Y))
COLUMNS = {"note": ["a", "b", "c"], "right": [2, None, 6], "left": [1, 3, 5], "valve": [1, 0, 1]}


def assert_ready(array, expected):
    assert_array_equal(array, np.array(expected, dtype=np.float64), strict=True)
    assert array.flags.c_contiguous
    assert array.flags.aligned


@pytest.mark.parametrize(
    "y",
    [
        [[1, 2], [3, None], [5, 6]],
        [[1, 2], [3, pd.NA], [5, 6]],
        [[1, 2], [3, np.ma.masked], [5, 6]],
        MASKED,
        list(MASKED),
        np.asfortranarray(Y),
        np.repeat(Y, 2, axis=0)[::2],
        Y.astype(np.float32),
        Y.astype(">f8"),
        np.frombuffer(b"\0" + Y.tobytes(), offset=1).reshape(3, 2),
        np.rec.fromarrays([Y[:, 1], Y[:, 0]], names="right,left"),
        COLUMNS,
        pd.DataFrame(Y),
        pd.DataFrame(COLUMNS),
        pd.DataFrame(COLUMNS).convert_dtypes(),
        pd.DataFrame(COLUMNS, dtype=object),
        pl.DataFrame(COLUMNS),
    ],
)
def test_containers_of_rows(y):
    measured, inputs = as_rows(NAMED, y, None)
    assert_ready(measured, Y)
    assert inputs.shape == (3, 0)


@pytest.mark.parametrize(
    "y",
    [
        [3, None],
        MASKED[1],
        np.asfortranarray(Y)[1],
        {"right": None, "left": 3, "note": "b"},
        namedtuple("Row", "right left")(None, 3),
        pd.DataFrame(COLUMNS).iloc[1],
        pd.Series([3, None], dtype="Int64"),
        pl.DataFrame(COLUMNS)[1],
    ],
)
def test_containers_of_one_row(y):
    measured, inputs = as_row(NAMED, y, None)
    assert_ready(measured, Y[1])
    assert inputs.shape == (0,)


@pytest.mark.parametrize(
    "y", [[1, None], pd.Series([1, None], dtype="Int64"), pl.Series([1, None]), [True, None]]
)
def test_one_channel_may_be_one_dimensional(y):
    assert_ready(as_rows(SINGLE, y, None)[0], [[1], [np.nan]])


def test_scalars_and_empty_data():
    assert_ready(as_row(SINGLE, 2, None)[0], [2])
    assert_ready(as_row(SINGLE, None, None)[0], [np.nan])
    assert as_rows(PLAIN, [], None)[0].shape == (0, 2)
    assert as_rows(PLAIN, Y, np.empty((3, 0)))[1].shape == (3, 0)


def test_ready_arrays_are_not_copied():
    y, u = Y.copy(), np.ones((3, 1))
    y.flags.writeable = False
    measured, inputs = as_rows(DRIVEN, y, u)
    assert measured is y
    assert inputs is u


@pytest.mark.parametrize("frame", [dict, pd.DataFrame, pl.DataFrame])
def test_named_inputs_come_from_either_argument(frame):
    for y, u in [(frame(COLUMNS), None), (Y, frame(COLUMNS))]:
        measured, inputs = as_rows(DRIVEN, y, u)
        assert_ready(measured, Y)
        assert_ready(inputs, [[1], [0], [1]])
    assert_ready(as_rows(DRIVEN, frame(COLUMNS), [7, 8, 9])[1], [[7], [8], [9]])


def test_without_names_a_frame_is_read_in_order():
    assert_ready(as_rows(PLAIN, pl.DataFrame(COLUMNS)["right", "left"], None)[0], Y[:, ::-1])


@pytest.mark.parametrize(
    ("model", "y", "u", "message"),
    [
        (PLAIN, Y.T, None, "y has shape (2, 3), but needs shape (rows, 2)"),
        (PLAIN, [1, 2], None, "step takes a single row"),
        (PLAIN, [[1, 2], [3]], None, "y is not rectangular"),
        (PLAIN, Y * 1j, None, "not complex"),
        (PLAIN, [["1", "2"]], None, "not text"),
        (PLAIN, [["1", None]], None, "not the text '1'"),
        (PLAIN, COLUMNS, None, "does not name its outputs"),
        (PLAIN, pd.DataFrame(COLUMNS), None, "column 'note' of y must hold real numbers"),
        (SINGLE, pd.Series(pd.to_datetime(["2020-01-01"])), None, "not dates"),
        (PLAIN, Y, [1, 2, 3], "the model has no inputs"),
        (NAMED, pl.DataFrame({"Left": [1]}), None, "no column 'left'; did you mean 'Left'?"),
        (NAMED, pd.DataFrame(Y, columns=["left"] * 2), None, "more than one column"),
        (NAMED, pl.LazyFrame(COLUMNS), None, "collect it first"),
        (NAMED, {"left": [1], "right": [1, 2]}, None, "has shape (2,), but needs shape (1,)"),
        (DRIVEN, Y, None, "u is needed: the model has 1 input(s) (valve)"),
        (DRIVEN, Y, [1, 2], "u has shape (2, 1), but needs shape (3, 1)"),
    ],
)
def test_bad_rows(model, y, u, message):
    with pytest.raises(InputError, match=re.escape(message)):
        as_rows(model, y, u)


@pytest.mark.parametrize(
    ("model", "y", "u", "message"),
    [
        (PLAIN, 1, None, "y has shape (), but needs shape (2,)"),
        (PLAIN, [1, 2], 1, "the model has no inputs"),
        (NAMED, {"left": 1}, None, "no column 'right'"),
        (NAMED, pl.DataFrame(COLUMNS), None, "one row needs one value"),
        (DRIVEN, [1, 2], None, "u is needed"),
        (DRIVEN, [1, 2], [1, 2], "u has shape (2,), but needs shape (1,)"),
    ],
)
def test_a_bad_row(model, y, u, message):
    with pytest.raises(InputError, match=re.escape(message)):
        as_row(model, y, u)


def test_a_name_in_place_of_data_says_what_to_give():
    for call in (kf.KalmanFilter(SINGLE).run, kf.fit):
        with pytest.raises(InputError, match="not a file's or a column's name; read the log"):
            call("log.csv")


def test_a_log_in_place_of_a_number_is_not_printed():
    with pytest.raises(InputError, match=r"must be a number, not DataFrame$"):
        kf.calibrate(kf.InnovationTest(SINGLE), pd.DataFrame({"level": range(100)}))
