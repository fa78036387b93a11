"""The detection filter's example: an aircraft about to land, with two faults of unknown shape."""

from dataclasses import dataclass, field, replace

import numpy as np

from .. import _core
from .._base.arrays import Array
from .._base.settings import number
from ..model import Model
from ._plants import Scenario
from ._simulate import Seed, Simulation

_ROWS = 201


@dataclass(frozen=True, kw_only=True)
class _Landing(Scenario):
    """A scenario whose faults are signals along directions in the state."""

    directions: dict[str, Array] = field(repr=False, compare=False)
    """Each fault's direction, by name."""
    signals: Array = field(repr=False, compare=False)
    """Rows by faults. Row k enters the state at row k + 1, as an input does."""
    start: Array = field(repr=False, compare=False)
    """The true state at row 0. The model's `x0` is the filter's guess at it."""

    def simulate(self, seed: Seed = None) -> Simulation:
        """Run the experiment. The result's `mode` is the fault that began last."""
        plant = self.nominal.replace(x0=self.start, P0=np.zeros_like(self.nominal.A))
        log = Scenario(plant, {}, (("nominal", len(self.signals)),), self.u).simulate(seed)
        # The plant is linear, so the faults' response adds to the healthy flight.
        pushes = self.signals[:-1] @ np.array(list(self.directions.values()))
        response = np.zeros_like(log.x)
        response[1:] = _core.propagate(plant.A, pushes, response[0])
        names, lengths = zip(*self.schedule, strict=True)
        mode = np.repeat([list(self.modes).index(name) for name in names], lengths)
        return replace(log, x=log.x + response, y=log.y + response @ plant.C.T, mode=mode)


def aircraft(variance: float = 0.1) -> _Landing:
    """Return the last five seconds of a landing, with a failed damper and then a drifting gain.

    The states are height, climb rate, pitch and pitch rate, all measured at 40.5 Hz, and the input
    is the elevator's angle. The fault "damper" is a step of -0.2 that shows from row 82. The fault
    "gain drift" is -0.05 sin(0.1 k), and shows from row 142 on top of it.

    Besides a `Scenario`'s fields, the result has `directions`, a dict of state vectors, `signals`,
    the faults' values by row, and `start`, the true first state. Its `faults` are models with one
    fault held at -0.2 or at -0.05, for the detectors that need a size.

    From section 4 of Volovyk and Kychak's paper on the detection filter, with the matrices that it
    prints in (30). `P0` is ours: the square of the error in the paper's first estimate.

    Args:
        variance: The variance of each channel's noise. The default is the paper's.
    """
    start = np.array([30.0, -1.2, -0.1, -0.002])
    guess = np.array([32.0, -1.0, -0.15, 0.003])
    nominal = Model(
        A=[
            [1.0, 0.0249, 0.0075, 0.0001],
            [0.0, 0.9920, 0.6010, 0.0072],
            [0.0, 0.0001, 0.9930, 0.0235],
            [0.0, 0.0073, -0.5457, 0.8829],
        ],
        B=[[0.0], [-0.0043], [-0.0209], [-1.6417]],
        C=np.eye(4),
        Q=np.diag([0.1, 0.1, 0.001, 0.01]) ** 2,
        R=number("variance", variance, 0, ends="()") * np.eye(4),
        x0=guess,
        P0=np.diag((guess - start) ** 2),
        dt=1 / 40.5,
        outputs=["height", "climb rate", "pitch", "pitch rate"],
        inputs=["elevator"],
    )
    directions = {"damper": np.array([0.0, 0, 0, 1]), "gain drift": np.array([0.0, 0, 1, 1])}
    sizes = {"damper": -0.2, "gain drift": -0.05}
    k = np.arange(_ROWS)
    shapes = np.column_stack([k > 80, (k > 140) * np.sin(0.1 * k)])
    return _Landing(
        nominal,
        {name: nominal.replace(state_offset=sizes[name] * F) for name, F in directions.items()},
        (("nominal", 82), ("damper", 60), ("gain drift", _ROWS - 142)),
        np.full((_ROWS, 1), -0.01),
        directions=directions,
        signals=shapes * list(sizes.values()),
        start=start,
    )
