"""The detection filter's conditions and its pole placement."""

import kfbank_rs as kf
import numpy as np
import pytest
from kfbank_rs.detectors._detection_design import fixed_gain
from numpy.testing import assert_allclose
from oracles.detection import invariant_zeros, plant_with_indices
from scipy.linalg import block_diag

AIRCRAFT = kf.scenarios.aircraft()


def gain(model, E, poles):
    E = np.array(E, float)
    return fixed_gain(model, [f"f{i}" for i in range(E.shape[1])], E, poles)


def plant(A, C, **changes):
    n = len(A)
    return kf.Model(A=A, C=C, **{"Q": np.eye(n), "R": np.eye(len(C)), "P0": np.eye(n)} | changes)


def assert_places(model, E, poles, fixed):
    L = gain(model, E, poles)
    assert_allclose(L @ model.C @ E, E, atol=1e-9)
    A = model.A - model.G @ model.N @ np.linalg.solve(model.R, model.C)
    assert_allclose(np.poly(A - L @ model.C @ A), np.poly([*poles, *fixed]), atol=1e-8)
    assert_allclose(gain(model, E, [*fixed, *poles[::-1]]), L, atol=1e-9)


def in_units(model, states, channels):
    return plant(
        states[:, None] * model.A / states,
        channels[:, None] * model.C / states,
        G=states[:, None] * model.G,
        Q=model.Q,
        R=channels[:, None] * model.R * channels,
        N=model.N * channels,
    )


@pytest.mark.parametrize("channels", [3, 4, 7])
@pytest.mark.parametrize(
    "poles",
    [
        [0.1, -0.2, 0.3, 0.8],
        [0.5 + 0.3j, 0.5 - 0.3j, 0.2, 0.2],
        [0.4j, -0.4j, 0.4j, -0.4j],
        [0, 0, 0, 0],
    ],
    ids=["real", "mixed", "repeated pairs", "deadbeat"],
)
def test_the_error_has_the_poles_asked_for(poles, channels):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        model, _, E = plant_with_indices(rng, 6, channels, [1, 1], correlated=True)
        assert_places(kf.Model(**model), E, poles, fixed=[0, 0])


def test_each_row_of_delay_fixes_one_more_pole_at_zero():
    model, _, E = plant_with_indices(np.random.default_rng(0), 8, 3, [1, 3])
    assert_places(kf.Model(**model), E, [0.1, 0.2, 0.3, 0.4], fixed=[0] * 4)


def test_a_pair_can_be_placed_on_identical_states():
    model = plant(0.5 * np.eye(3), np.eye(3))
    assert_places(model, np.eye(3, 1), [0.5 + 0.1j, 0.5 - 0.1j], fixed=[0])


def test_unseen_and_memoryless_states_keep_their_poles():
    model = plant(np.diag([0.9, 0.8, 0.0, 0.3]), np.eye(3, 4))
    assert_places(model, np.array([[1.0], [0], [0], [1]]), [0.5], fixed=[0, 0, 0.3])


def test_square_plants_are_refused_just_when_a_zero_is_unstable():
    refused = 0
    for seed in range(60):
        model, _, E = plant_with_indices(np.random.default_rng(seed), 5, 2, [1, 1], correlated=True)
        zeros = invariant_zeros(model["A"], E, model["C"])
        if np.abs(zeros).max() < 1:
            assert gain(kf.Model(**model), E, None) is None
            assert_places(kf.Model(**model), E, [], fixed=[0, 0, *zeros])
        else:
            refused += 1
            with pytest.raises(kf.InputError, match=r"'f0' and 'f1'.*invariant zero"):
                gain(kf.Model(**model), E, None)
    assert 10 < refused < 50


def test_the_gain_does_not_depend_on_units():
    rng = np.random.default_rng(3)
    model, _, E = plant_with_indices(rng, 6, 4, [1, 2], correlated=True)
    model, poles = kf.Model(**model), [0.5, 0.2 + 0.1j, 0.2 - 0.1j]
    states, channels = 10.0 ** np.array([-9, 9, 0, 5, -4, 7]), 10.0 ** np.array([6, -6, 0, 2])
    scaled = gain(in_units(model, states, channels), states[:, None] * E * [1e8, 1e-8], poles)
    assert_allclose(scaled / states[:, None] * channels, gain(model, E, poles), atol=1e-8)


@pytest.mark.parametrize("poles", [None, [0.5]])
@pytest.mark.parametrize("units", [[1, 1, 1, 1], [1e-8, 1e8, 1e4, 1]])
@pytest.mark.parametrize("zero", [2, 1, -1])
def test_only_the_fault_with_the_bad_zero_is_named(zero, units, poles):
    # Fault 1 reaches the first channel through (z - zero) / (z² - 0.5 z + 0.06).
    A = block_diag([[0, 1], [-0.06, 0.5]], 0.5, 0.7)
    model, units = plant(A, block_diag([[-zero, 1]], 1, 1)), np.array(units, float)
    E = units[:, None] * np.eye(4)[:, [2, 1]]
    with pytest.raises(kf.InputError, match=f"^fault 'f1' cannot .* zero at {zero},"):
        gain(in_units(model, units, np.ones(3)), E, poles)


@pytest.mark.parametrize(
    ("A", "C"), [(np.diag([0.5, 1.2]), [[1, 0]]), (1.2 * np.eye(2), [[1, 1]])], ids=["cut", "sum"]
)
def test_an_undetectable_plant_is_not_blamed_on_a_fault(A, C):
    with pytest.raises(kf.InputError, match=r"plant itself is undetectable.* 1\.2,"):
        gain(plant(A, C), [[1], [0]], None)


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("chain", [1, 3])
def test_an_integrator_that_nothing_drives_needs_poles(chain, turned):
    n = chain + 1
    T = np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0] if turned else np.eye(n)
    A = T @ block_diag(0.5, np.eye(chain) + np.eye(chain, k=1)) @ T.T
    model = plant(A, T.T, G=T[:, :1], Q=1)
    with pytest.raises(kf.InputError, match=r"'f0' does not settle.* mode at 1,"):
        gain(model, T[:, :1], None)
    assert_places(model, T[:, :1], [0.5] * chain, fixed=[0])
    # A fault that reaches it will do, and so will the least noise.
    assert gain(model, T[:, -1:], None) is None
    assert gain(model.replace(G=T[:, -1:], Q=1e-30), T[:, :1], None) is None


@pytest.mark.parametrize(
    ("poles", "words"),
    [
        ([0.5], "has 1 entries; give the 2 that a gain can move, or all 4 .*: 0, 0$"),
        ([0.1, 0.2, 0.3, 0], "lacks a fixed pole at 0; give the 2"),
        ([0.5, 1.0], "inside the unit circle, but holds 1$"),
        ([0.8 + 0.8j, 0.8 - 0.8j], "inside the unit circle"),
        ([0.5, np.nan], "holds nan"),
        ([0.5, np.inf], "holds inf"),
        ([0.5j, 0.5], r"0\.5j without its conjugate"),
        (["0.5", "0.4"], "list of real or complex numbers"),
        ([[0.5, 0.4]], "list of real or complex numbers"),
        ([0.5, [0.4]], "list of real or complex numbers"),
    ],
)
def test_bad_poles_are_refused(poles, words):
    with pytest.raises(kf.InputError, match=words):
        gain(AIRCRAFT.nominal, np.column_stack(list(AIRCRAFT.directions.values())), poles)


def test_poles_that_rounding_would_move_are_refused():
    model = plant(np.diag(np.linspace(0.5, 0.9, 16)), block_diag(1, np.ones((1, 15))))
    with pytest.raises(kf.InputError, match="cannot be placed accurately"):
        gain(model, np.eye(16, 1), [-0.9] * 15)
