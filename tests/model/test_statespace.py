"""Models from the systems of python-control and SciPy."""

import subprocess
import sys

import control
import kfbank_rs as kf
import numpy as np
import pytest
from kfbank_rs.errors import InputError
from numpy.testing import assert_allclose
from scipy import signal

MATRICES = {"A": [[0, 1], [-0.5, -0.3]], "B": [[0], [1]], "C": [[1, 0]], "D": [[0.2]]}
ABCD = tuple(MATRICES.values())
NOISE = {"Q": np.eye(2), "R": 0.1}


@pytest.mark.parametrize("system", [control.ss(*ABCD), signal.StateSpace(*ABCD), signal.lti(*ABCD)])
def test_a_continuous_system(system):
    options = {"G": [[0], [1]], "Q": 2, "R": 1, "dt": 0.1, "x0": [1, 2], "P0": np.eye(2)}
    options |= {"state_offset": [0, 1], "output_offset": 3}
    model = kf.Model.from_statespace(system, **options)
    assert model == kf.Model.from_continuous(**MATRICES, **options)
    assert_allclose(model.B, control.c2d(control.ss(*ABCD), 0.1).B, rtol=1e-13)


@pytest.mark.parametrize("build", [control.ss, signal.dlti])
@pytest.mark.parametrize(
    ("own", "given", "dt"),
    [(0.3, None, 0.3), (0.3, 0.1 * 3, 0.3), (1, None, 1), (True, None, None), (True, 2, 2)],
)
def test_a_discrete_system(build, own, given, dt):
    model = kf.Model.from_statespace(build(*ABCD, dt=own), dt=given, N=[[0.1], [0]], **NOISE)
    assert model == kf.Model(**MATRICES, **NOISE, N=[[0.1], [0]], dt=dt)


@pytest.mark.parametrize(
    "lag",
    [control.tf(3, [1, 2]), signal.TransferFunction(3, [1, 2]), signal.ZerosPolesGain([], -2, 3)],
)
def test_a_transfer_function_keeps_its_step_response(lag):
    model = kf.Model.from_statespace(lag, Q=0, R=1, dt=0.1)
    x = kf.simulate(model, u=np.ones(20), seed=0).x
    assert_allclose(x @ model.C[0], -1.5 * np.expm1(-0.2 * np.arange(20)), atol=1e-14)


@pytest.mark.parametrize("lag", [control.tf(3, [1, -0.5], 2), signal.dlti(3, [1, -0.5], dt=2)])
def test_a_discrete_transfer_function(lag):
    model = kf.Model.from_statespace(lag, Q=1, R=1)
    assert [model.A.item(), (model.C @ model.B).item(), model.dt] == pytest.approx([0.5, 3, 2])


def test_labels_become_names():
    for system in (
        control.ss(*ABCD, inputs="force", outputs="place"),
        control.tf(1, [1, 2, 3], inputs="force", outputs="place"),
    ):
        model = kf.Model.from_statespace(system, dt=1, **NOISE)
        assert (model.inputs, model.outputs) == (("force",), ("place",))
        assert kf.Model.from_statespace(system, dt=1, outputs=["z"], **NOISE).outputs == ("z",)


@pytest.mark.parametrize(
    ("system", "options", "message"),
    [
        (control.ss(*ABCD), {}, "dt is needed"),
        (signal.lti(*ABCD), {"dt": "1"}, "dt must be a positive number"),
        (control.ss(*ABCD, 0.1), {"dt": 0.2}, "discrete with dt = 0.1"),
        (control.ss(*ABCD, None), {"dt": 1}, "continuous or discrete"),
        (signal.lti(*ABCD), {"dt": 1, "N": [[0], [0]]}, "N needs a discrete system"),
        (control.tf([1, 0, 0], [1, 1]), {"dt": 1}, "state-space form"),
        (signal.lti([1, 0, 0], [1, 1]), {"dt": 1}, "state-space form"),
        (control.nlsys(lambda t, x, u, _: -x, states=1), {"dt": 1}, "not NonlinearIOSystem"),
        (ABCD, {"dt": 1}, "not tuple"),
    ],
)
def test_what_is_refused(system, options, message):
    with pytest.raises(InputError, match=message):
        kf.Model.from_statespace(system, **NOISE, **options)


def test_neither_library_is_imported():
    script = (
        "import sys, types, kfbank_rs as kf\n"
        "system = types.SimpleNamespace(A=-1, B=1, C=1, D=0, dt=0)\n"
        "kf.Model.from_statespace(system, Q=1, R=1, dt=1)\n"
        "assert not {'scipy', 'control'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
