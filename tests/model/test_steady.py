"""Steady filters and mean log ratios, against closed forms, iteration and tabulated values."""

import numpy as np
import pytest
from kfbank_rs.errors import InputError
from kfbank_rs.model import Model
from kfbank_rs.model._steady import mean_log_ratios, steady_filter
from kfbank_rs.scenarios import navigation
from numpy.testing import assert_allclose

WALK = Model(A=1, C=1, Q=1, R=1)
VELOCITY = Model(A=[[1, 1], [0, 1]], C=[[1, 0]], Q=np.diag([0, 1]), R=1)


def random_model(rng, states):
    A, root = rng.normal(size=(states, states)), rng.normal(size=(3, 3))
    joint = root @ root.T
    return Model(
        A=0.8 * A / np.abs(np.linalg.eigvals(A)).max(),
        C=rng.normal(size=(2, states)),
        G=rng.normal(size=(states, 1)),
        Q=joint[:1, :1],
        N=joint[:1, 1:],
        R=joint[1:, 1:],
        state_offset=rng.normal(size=states),
        output_offset=rng.normal(size=2),
    )


def spectral_divergence(truth, other):
    """The divergence rate of two stationary Gaussian processes, from their spectra and means."""
    z = np.exp(2j * np.pi * np.arange(4096) / 4096)[:, None, None]

    def spectrum_and_mean(m):
        eye = np.eye(m.n_states)
        T = m.C @ np.linalg.inv(z * eye - m.A) @ m.G
        cross = T @ m.N
        spectrum = T @ m.Q @ T.conj().swapaxes(1, 2) + cross + cross.conj().swapaxes(1, 2) + m.R
        return spectrum, m.C @ np.linalg.solve(eye - m.A, m.state_offset) + m.output_offset

    (true, true_mean), (assumed, assumed_mean) = map(spectrum_and_mean, (truth, other))
    ratios, shift = np.linalg.eigvals(np.linalg.solve(assumed, true)).real, true_mean - assumed_mean
    noise = (ratios - 1 - np.log(ratios)).sum(axis=1).mean()
    return (noise + shift @ np.linalg.solve(assumed[0].real, shift)) / 2


@pytest.mark.parametrize("unit", [1e-30, 1, 1e30])
def test_a_random_walk_settles_at_the_golden_ratio(unit):
    golden = (1 + 5**0.5) / 2
    steady = steady_filter(WALK.replace(Q=unit, R=unit))
    assert_allclose([steady.P.item() / unit, steady.S.item() / unit], [golden, golden + 1])
    assert_allclose([steady.gain.item(), steady.radius], [1 / golden, 1 - 1 / golden])


@pytest.mark.parametrize("seed", range(5))
def test_the_steady_filter_is_the_limit_of_the_recursion(seed):
    m = random_model(np.random.default_rng(seed), 4)
    P = np.eye(4)
    for _ in range(2000):
        S = m.C @ P @ m.C.T + m.R
        gain = (m.A @ P @ m.C.T + m.G @ m.N) @ np.linalg.inv(S)
        P = m.A @ P @ m.A.T + m.G @ m.Q @ m.G.T - gain @ S @ gain.T
        P = (P + P.T) / 2
    steady = steady_filter(m)
    assert_allclose(steady.P, P, atol=1e-8)
    assert_allclose(steady.gain, gain, atol=1e-8)


@pytest.mark.parametrize(("A", "P"), [(0.5, 0), (2, 3)])
def test_no_process_noise_off_the_unit_circle(A, P):
    steady = steady_filter(WALK.replace(A=A, Q=0))
    assert_allclose([steady.P.item(), steady.radius], [P, 0.5], atol=1e-12)


def test_a_quiet_plant_settles_alike_in_any_coordinates():
    rng, quiet = np.random.default_rng(0), VELOCITY.replace(Q=np.diag([0, 1e-8]))
    for T in rng.normal(size=(20, 2, 2)):
        back = np.linalg.inv(T)
        steady = steady_filter(quiet.replace(A=T @ quiet.A @ back, C=quiet.C @ back, G=T))
        # With little noise the poles are a Butterworth pair, of frequency (Q/R)^(1/4).
        assert_allclose(-np.log(steady.radius), 0.01 / 2**0.5, rtol=1e-3)


@pytest.mark.parametrize(
    "model",
    [
        WALK.replace(Q=0),
        WALK.replace(C=0),
        WALK.replace(A=2, C=0),
        VELOCITY.replace(Q=np.diag([1, 0])),
        VELOCITY.replace(A=[[0.6, 0.8], [-0.8, 0.6]], Q=np.zeros((2, 2))),
    ],
)
def test_some_filters_never_settle(model):
    assert steady_filter(model) is None
    with pytest.raises(InputError, match="fault model's filter does not settle"):
        mean_log_ratios(WALK, model)


@pytest.mark.parametrize(
    ("fault", "expected"),
    [
        ("0010", (-21.445322, 4.914641)),
        ("0001", (-0.071571, 0.047265)),
        ("0100", (-0.709703, 0.077073)),
        ("1010", (-44.830300, 0.983904)),
    ],
)
def test_mean_log_ratios_of_the_navigation_plant(fault, expected):
    plant = navigation()
    assert_allclose(
        mean_log_ratios(plant.nominal, plant.faults[fault]), expected, rtol=0, atol=5e-7
    )


@pytest.mark.parametrize("seed", range(5))
def test_mean_log_ratios_are_the_divergence_rates(seed):
    rng = np.random.default_rng(seed)
    nominal, fault = random_model(rng, 3), random_model(rng, 2)
    expected = -spectral_divergence(nominal, fault), spectral_divergence(fault, nominal)
    assert_allclose(mean_log_ratios(nominal, fault), expected, rtol=1e-6)


def test_mean_log_ratios_where_the_state_wanders_but_the_innovation_settles():
    # With Q = 1 and R = 2 the gain is 1/2 and S is 4: a slope of 3 leaves a lag of 6.
    walk = WALK.replace(R=2)
    assert_allclose(mean_log_ratios(walk, walk.replace(state_offset=3)), [-4.5, 4.5])
    assert_allclose(mean_log_ratios(walk, walk.replace(output_offset=3)), [0, 0], atol=1e-12)
    # Four times each noise leaves the gain as it is, and scales the innovation.
    louder = VELOCITY.replace(Q=4 * VELOCITY.Q, R=4)
    assert_allclose(
        mean_log_ratios(VELOCITY, louder), [(0.75 - np.log(4)) / 2, (3 - np.log(4)) / 2]
    )


def test_a_filter_that_cannot_follow_the_plant_has_no_drift():
    with pytest.raises(InputError, match="no steady mean"):
        mean_log_ratios(WALK.replace(A=0.5), WALK)
