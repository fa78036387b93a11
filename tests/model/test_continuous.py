"""Models from continuous time, against closed forms, mpmath and SciPy."""

import copy
import math
import pickle

import mpmath as mp
import numpy as np
import pytest
from kfbank_rs import Model
from kfbank_rs.errors import InputError, NumericalError
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import solve_continuous_lyapunov
from scipy.signal import cont2discrete

SPRING = {
    "A": np.array([[0.0, 1.0], [-4.0, -0.3]]),
    "B": np.array([[0.0, 0.2], [1.0, 0.0]]),
    "C": np.array([[1.0, 0.0]]),
    "D": np.array([[0.0, 0.5]]),
    "G": np.array([[0.0], [2.0]]),
    "Q": 0.1,
    "R": 0.01,
    "state_offset": np.array([0.0, -9.8]),
    "dt": 0.25,
}
MODEL = Model.from_continuous(**SPRING)


def by_eigenvectors(A, B, W, dt):
    """Each integral in closed form, mode by mode, at 80 digits."""
    with mp.workdps(80):
        rates, V = mp.eig(mp.matrix(A.tolist()))

        def integral(rate):
            return mp.expm1(rate * dt) / rate if rate else mp.mpf(dt)

        noise = V**-1 * mp.matrix(W.tolist()) * (V**-1).T
        for i, j in np.ndindex(A.shape):
            noise[i, j] *= integral(rates[i] + rates[j])
        parts = (
            V * mp.diag([mp.exp(rate * dt) for rate in rates]) * V**-1,
            V * mp.diag([integral(rate) for rate in rates]) * V**-1 * mp.matrix(B.tolist()),
            V * noise * V.T,
        )
        return [np.array(part.tolist(), dtype=complex).real for part in parts]


PLANTS = {
    "spring": (SPRING["A"], 0.25),
    "a tiny step": (SPRING["A"], 1e-9),
    "a hundred cycles": ([[0, 1], [-4, -1e-3]], 314.0),
    "unstable": ([[0.5, 1], [0, 2]], 20.0),
    "stiff": ([[-1e12, 1e12], [0, -1e-3]], 1000.0),
    "stiff and coupled": ([[-1e9, 1e9, 0], [1, -2, 1], [0, 0.5, -1]], 2.0),
    "mixed units": ([[-1, 1e9], [-1e-9, -2]], 0.7),
    "decayed": ([[-30, 1], [0, -40]], 5.0),
}


@pytest.mark.parametrize("plant", PLANTS)
def test_every_entry_matches_mpmath(plant):
    A, dt = np.array(PLANTS[plant][0], dtype=float), PLANTS[plant][1]
    n = len(A)
    B, W = np.arange(1.0, n + 1)[:, None], np.eye(n) + 0.5
    model = Model.from_continuous(A=A, B=B, C=np.ones((1, n)), Q=W, R=1, dt=dt)
    for name, expected in zip("ABQ", by_eigenvectors(A, B, W, dt), strict=True):
        assert_allclose(getattr(model, name), expected, rtol=1e-11, atol=1e-70, err_msg=name)


def test_inputs_and_the_offset_are_held():
    drive = np.column_stack([SPRING["B"], SPRING["state_offset"]])
    A, held, *_ = cont2discrete((SPRING["A"], drive, SPRING["C"], np.zeros((1, 3))), 0.25)
    assert_allclose(MODEL.A, A, rtol=1e-13)
    assert_allclose(np.column_stack([MODEL.B, MODEL.state_offset]), held, rtol=1e-13)
    for name in "CDR":
        assert_array_equal(getattr(MODEL, name), SPRING[name])


@pytest.mark.parametrize("dt", [1e3, 1e300])
def test_a_long_step_reaches_the_stationary_state(dt):
    model = MODEL.replace(dt=dt)
    expected = solve_continuous_lyapunov(SPRING["A"], -0.1 * SPRING["G"] @ SPRING["G"].T)
    assert_allclose(model.Q, expected, atol=1e-13)
    assert_allclose(model.state_offset, [-9.8 / 4, 0], atol=1e-13)


@pytest.mark.parametrize(("n", "dt"), [(1, 3.0), (2, 2.0), (3, 1e6), (16, 0.01)])
def test_a_chain_of_integrators(n, dt):
    last = np.eye(n)[:, -1:]
    model = Model.from_continuous(A=np.eye(n, k=1), G=last, Q=3, C=last.T, R=1, dt=dt)
    order = np.arange(n)[::-1]
    reach = dt**order / [math.factorial(k) for k in order]
    expected = 3 * dt * np.outer(reach, reach) / (order[:, None] + order + 1)
    assert_allclose(model.Q, expected, rtol=1e-13)


@pytest.mark.parametrize("dt", [0.01, 0.3, 7.0, 100.0])
def test_noises_that_cancel_leave_a_covariance(dt):
    # The second state is three times the first, and the last two integrate the difference.
    A = [[-1, 0, 0, 0], [0, -1, 0, 0], [0.3, -0.1, 0, 0], [2.1, -0.7, 0, -2]]
    G = np.array([[0.1], [0.3], [0], [0]])
    model = Model.from_continuous(A=A, G=G, Q=1, C=np.ones((1, 4)), R=1, dt=dt)
    assert_allclose(model.Q, -np.expm1(-2 * dt) / 2 * G @ G.T, rtol=1e-6, atol=1e-14)


@pytest.mark.parametrize(
    "change",
    [{"C": [[0, 1]]}, {"D": None}, {"R": 2}, {"output_offset": 1}, {"x0": [1, 2]}, {"dt": 3.0}],
    ids=str,
)
def test_replace_keeps_the_continuous_form(change):
    assert MODEL.replace(**change) == Model.from_continuous(**(SPRING | change))


@pytest.mark.parametrize("name", ["A", "B", "G", "Q", "N", "state_offset"])
def test_replacing_the_dynamics_is_discrete_and_drops_it(name):
    changed = MODEL.replace(**{name: getattr(MODEL, name) / 2})
    assert changed.continuous is None
    for other in ("A", "B", "G", "Q", "state_offset"):
        assert_array_equal(getattr(changed, other), getattr(MODEL, other) / (1 + (other == name)))


def test_a_new_dt_applies_before_new_dynamics():
    walk = Model.from_continuous(A=0, C=1, Q=3, R=1, dt=1).replace(A=0.5, dt=2)
    assert walk == Model(A=0.5, C=1, Q=6, R=1, dt=2)


@pytest.mark.parametrize(
    "clone",
    [
        copy.deepcopy,
        lambda model: pickle.loads(pickle.dumps(model)),
        lambda model: Model.from_continuous(**model.continuous),
    ],
)
def test_a_copy_keeps_the_continuous_form(clone):
    twin = clone(MODEL)
    assert (twin, hash(twin)) == (MODEL, hash(MODEL))
    assert_array_equal(twin.continuous["A"], SPRING["A"])
    assert not twin.continuous["A"].flags.writeable


def test_the_continuous_form_counts_in_equality_and_repr():
    walk = Model.from_continuous(A=0, C=1, Q=3, R=1, dt=1)
    assert walk != Model(A=1, C=1, Q=3, R=1, dt=1)
    assert walk == Model.from_continuous(A=0, C=1, G=1, Q=3, R=1, dt=1, state_offset=0)
    assert repr(walk) == "Model.from_continuous(A=0.0, C=1.0, Q=3.0, R=1.0, dt=1.0)"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        *(({"dt": dt}, "dt must be") for dt in (None, 0, -1, np.inf, True, [0.1, 0.2])),
        ({"Q": -1}, "Q must be positive semidefinite"),
        ({"B": [1, 2]}, "B has shape"),
        ({"A": [[0, np.nan], [0, 0]]}, "A must be finite"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(InputError, match=message):
        Model.from_continuous(**(SPRING | change))


def test_growth_past_all_floats():
    with pytest.raises(NumericalError, match="overflows over a step of dt = 1000"):
        Model.from_continuous(A=1, C=1, Q=1, R=1, dt=1000)
