"""Rows for an exported monitor's self-test, and the alarms that Python gives for them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base.arrays import Array
from ...analysis._logs import with_start
from ...detectors import Detector, KalmanFilter
from ...detectors._protocol import remake, spec_of
from ...errors import NumericalError
from ...model import Model
from ...scenarios import simulate

# An alarm's row, onset and fault number.
Event = tuple[int, int | None, int | None]

_HEALTHY_ROWS = 100
_FAULTY_ROWS = (100, 400, 1600)
_DEVIATIONS = 8


@dataclass(frozen=True)
class SelfTest:
    """Rows, and their alarms in the export's precision."""

    y: Array
    u: Array
    alarms: list[Event]


def events(detector: Detector[Any], y: Array, u: Array) -> list[Event]:
    """Return the alarms of a fresh copy of `detector`."""
    alarms, names = remake(detector).run(y, u, keep=()).alarms, spec_of(detector).names
    named = ((a.index, a.onset, a.fault or a.channel) for a in alarms)
    return [(row, onset, None if name is None else names.index(name)) for row, onset, name in named]


def from_log(detector: Detector[Any], y: Array, u: Array) -> SelfTest:
    """Return the self-test for these rows."""
    return SelfTest(y, u, events(detector, y, u))


def simulated(detector: Detector[Any]) -> SelfTest:
    """Return a self-test that is healthy for a while, then faulty until it alarms."""
    onset = spec_of(detector).self_test_onset(_HEALTHY_ROWS)
    fault, test = _fault(detector), None
    for rows in _FAULTY_ROWS:
        u = np.sin(np.outer(np.arange(onset + rows), 0.1 + 0.07 * np.arange(fault.n_inputs)))
        try:
            if onset and fault.n_states == detector.model.n_states:
                y = simulate({0: with_start(detector.model), onset: fault}, len(u), u, seed=1).y
            else:
                y = simulate(fault, len(u), u, seed=1).y
            test = from_log(detector, y, u)
        except ValueError as error:
            if test is None:
                raise NumericalError(f"the self-test failed, so give it a log: {error}") from None
            break
        if test.alarms and test.alarms[-1][0] >= onset:
            break
    assert test is not None
    return test


def _fault(detector: Detector[Any]) -> Model:
    """Return the first fault of the catalogue, or else one that shows clearly."""
    spec, model = spec_of(detector), detector.model
    if len(spec.models) > 1:
        return list(spec.models.values())[1]
    state, output = spec.fault_direction()

    # The size at which the largest effect on an innovation is some standard deviations.
    rows = model.n_states + 50
    zeros = np.zeros((rows, model.n_outputs)), np.zeros((rows, model.n_inputs))
    kalman = KalmanFilter(model)
    kalman.run(*zeros, keep=())
    P = model.A @ kalman.P @ model.A.T + model.G @ model.Q @ model.G.T
    deviations = np.sqrt(np.diag(model.C @ P @ model.C.T + model.R))
    effect, moved = 0.0, state
    for _ in range(model.n_states):
        effect = effect or float(np.abs((model.C @ moved + output) / deviations).max())
        moved = model.A @ moved + state
    size = _DEVIATIONS / (effect or 1)
    return model.replace(
        state_offset=model.state_offset + size * state,
        output_offset=model.output_offset + size * output,
    )
