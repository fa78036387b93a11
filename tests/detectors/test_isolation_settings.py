"""Settings of the isolation bank and the IMM that must be refused, with the cause named."""

import kfbank_rs as kf
import numpy as np
import pytest
from mode_cases import constant, fixed

MODES = fixed(0, 1)
PAIR = kf.Model(A=np.eye(2), C=[[1, 1]], Q=np.eye(2), R=1, P0=np.eye(2))
SHARED = {
    "prior": [
        [1],
        [1, 1, 1],
        [[1, 1]],
        [-1, 2],
        [0, 0],
        [np.nan, 1],
        [np.inf, 1],
        "uniform",
        {"0": 1, "1": 1, "2": 1},
    ],
    "confidence": [-0.1, 1.5, np.nan, "high", True],
    "hold": [-1, 2.5, np.nan, 1e30, "long"],
    "parameters": [
        {"0": [1]},
        {"0": [1], "1": [1, 2]},
        {"0": [1], "1": [np.nan]},
        {"0": [1], "1": [2], "2": [3]},
        {"0": [[1]], "1": [[2]]},
    ],
    "form": ["cholesky"],
    "dtype": ["float16"],
    "modes": [{}, list(MODES.values())],
}
OWN = {
    "IsolationBank": {"forgetting": [-0.1, 1.01, np.nan, "slow", True], "method": ["odds", 1]},
    "IMM": {
        "transition": [
            np.eye(3),
            [0.5, 0.5],
            0.9,
            [[1.1, -0.1], [0, 1]],
            [[0.5, 0.4], [0, 1]],
            [[0, 0], [0, 1]],
            [[np.nan, 1], [0, 1]],
        ],
        "dwell": [0, 0.5, -3, np.nan, "long"],
    },
}


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (kind, name, value)
        for kind, own in OWN.items()
        for name, values in (SHARED | own).items()
        for value in values
    ],
)
def test_a_bad_setting_is_named(kind, name, value):
    with pytest.raises(kf.InputError, match=name):
        getattr(kf, kind)(**{"modes": MODES, name: value})


def test_a_transposed_transition_matrix_is_refused_with_a_hint():
    with pytest.raises(kf.InputError, match="transpos"):
        kf.IMM(MODES, [[0.9, 0.4], [0.1, 0.6]])


def test_an_imm_refuses_unequal_state_sizes():
    with pytest.raises(kf.InputError, match=r"'two'.*state|state.*'two'"):
        kf.IMM({"one": constant(), "two": PAIR})


@pytest.mark.parametrize("kind", OWN)
@pytest.mark.parametrize("other", [PAIR.replace(C=np.eye(2), R=np.eye(2)), "a model"])
def test_a_mode_that_cannot_read_the_same_log_is_named(kind, other):
    with pytest.raises(kf.InputError, match="'odd'"):
        getattr(kf, kind)({"one": constant(), "odd": other})


@pytest.mark.parametrize(
    "grid", [{}, [1, 2], {"x0": []}, {"x0": [1, 1]}, {"x0": [0, np.nan]}, {"x0": [[1, 2]]}]
)
def test_a_bad_grid_is_named(grid):
    with pytest.raises(kf.InputError, match="grid"):
        kf.IsolationBank.from_grid(constant, grid)


def test_a_huge_grid_is_refused_before_any_model_is_built():
    with pytest.raises(kf.InputError, match="4096"):
        kf.IsolationBank.from_grid(
            lambda **_: pytest.fail("built a model"), dict.fromkeys("abcd", range(1000))
        )


def test_close_grid_values_get_names_of_their_own():
    bank = kf.IsolationBank.from_grid(constant, {"x0": [1, 1 + 1e-9, 1 + 2e-9]})
    assert len(set(bank.modes)) == 3
