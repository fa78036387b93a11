"""A detector that never alarms, on an endless healthy log that is made from white noise."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .. import _core
from .._base.arrays import Array
from .._base.covariance import square_root
from ..model._matrices import initial_state
from ..model._steady import SteadyFilter, drifts, steady_filter
from ..detectors import GLR, Detector, OnsetBank, PredictorTest
from ..errors import InputError
from ..model import Model

# A mode with a larger modulus does not settle within a simulation.
_EDGE = 1 - 1e-4
_NUMBERS_IN_A_PIECE = 2**17
_MOST_SETTLING_ROWS = 20_000


class UnsettledError(InputError):
    """The healthy statistic has no settled distribution to take a threshold from."""


class Probe:
    """Gives the statistic of a settled detector on healthy rows.

    The rows come from the innovation form of the healthy model, so any white noise of unit
    variance continues the log. Modes that would drift or grow are held at zero by extra inputs,
    which every filter knows, so that they change no innovation.
    """

    def __init__(
        self, detector: Detector[Any], threshold: float, u: Array | None, rng: np.random.Generator
    ):
        model = detector.model
        steady = _limit(model)
        self.rng = rng
        self.channels = model.n_outputs
        self.piece = max(_NUMBERS_IN_A_PIECE // (model.n_states + model.n_outputs), 1024)
        self._model, self._u = model, u
        self._held = _unsettled_modes(model.A)
        self._release = np.eye(model.n_states) - self._held @ self._held.T
        self._root = square_root(steady.S)
        self._kick = steady.gain @ self._root
        values, vectors = np.linalg.eigh(steady.P)
        P0 = steady.P if values[0] > 0 else (vectors * values.clip(0)) @ vectors.T
        start = model.replace(P0=P0)
        self._x = initial_state(start)[0]
        self._detectors = _copies(detector, start, self._held, threshold, driven=u is not None)
        self.cost = 30 * self.channels + 3 * model.n_states**2 + sum(map(_cost, self._detectors))
        """Roughly the nanoseconds that a row takes. No clock is read, so that results repeat."""
        moduli = np.abs(np.linalg.eigvals(model.A))
        self.plant_memory = 1 / (1 - moduli[moduli <= _EDGE].max(initial=0))
        """The longest time constant of the modes that settle, in rows."""
        settling = 5 * self.plant_memory + 2 * max(map(_span, self._detectors)) + 500
        for _ in self.pieces(min(math.ceil(settling), _MOST_SETTLING_ROWS)):
            pass

    def pieces(self, rows: int, block: int = 1) -> Iterator[Array]:
        """Yield the statistic of so many fresh rows, in pieces of whole blocks."""
        step = max(self.piece // block, 1) * block
        for start in range(0, rows, step):
            yield self.run(self.rng.standard_normal((min(step, rows - start), self.channels)))

    def run(self, noise: Array) -> Array:
        """Return the statistic of the next rows, whose whitened innovations are `noise`."""
        model, rows = self._model, len(noise)
        drive = np.dot(noise, self._kick.T)
        y = np.dot(noise, self._root.T)
        drive += model.state_offset
        y += model.output_offset
        if self._u is None:
            u = np.zeros((rows, model.n_inputs))
        else:
            first = self.rng.integers(len(self._u))
            u = self._u[(first + np.arange(rows)) % len(self._u)]
            drive += np.dot(u, model.B.T)
            y += np.dot(u, model.D.T)
        holds = self._held.size > 0
        free = np.dot(drive, self._release) if holds else drive
        after = _core.propagate(self._release @ model.A, free, self._x)
        x = np.concatenate([self._x[None], after[:-1]])
        self._x = after[-1].copy()
        y += np.dot(x, model.C.T)
        if holds:
            u = np.hstack([u, -np.dot(np.dot(x, model.A.T) + drive, self._held)])
        first, *others = (d.run(y, u, keep=()).statistic for d in self._detectors)
        return np.asarray(np.max([first, *others], axis=0) if others else first, dtype=np.float64)

    @property
    def has_elder(self) -> bool:
        """Whether evidence for some fault can build up for any number of rows."""
        return bool(self._detectors[0]._arguments.get("elder"))


def prior_odds(bank: OnsetBank) -> dict[str, float]:
    """Return each fault's prior odds against the healthy model."""
    return dict(bank._arguments["prior"] or dict.fromkeys(bank._arguments["faults"], 1.0))


def _limit(model: Model) -> SteadyFilter:
    # With no noise on a mode of the unit circle, its variance and gain tend to zero, as they do
    # if it decays very slowly.
    steady = steady_filter(model) or steady_filter(model.replace(A=model.A * (1 - 1e-6)))
    if steady is None:
        raise UnsettledError("the model's filter never settles: no output shows an unstable state")
    return steady


def _unsettled_modes(A: Array) -> Array:
    """Return an orthonormal basis of the modes that do not decay."""
    from scipy.linalg import schur

    _, vectors, count = schur(A, sort=lambda re, im: bool(np.hypot(re, im) > _EDGE))
    return np.array(vectors[:, :count])


def _copies(
    detector: Detector[Any], start: Model, held: Array, threshold: float, *, driven: bool
) -> list[Detector[Any]]:
    """Return detectors with the extra inputs, whose largest statistic is that of `detector`."""

    def steered(model: Model) -> Model:
        if not held.size:
            return model
        D = np.pad(model.D, ((0, 0), (0, held.shape[1])))
        return model.replace(B=np.hstack([model.B, held]), D=D, inputs=None)

    arguments = detector._arguments
    if not isinstance(detector, OnsetBank):
        changes: dict[str, Any] = {"model": steered(start), "threshold": threshold}
        if isinstance(detector, GLR):
            changes["faults"] = {
                name: replace(fault, input=fault.input and fault.input + (0.0,) * held.shape[1])
                for name, fault in arguments["faults"].items()
            }
        return [detector._replace(**changes)]

    # The λ of a fault that the filter absorbs stops moving, so its elder would keep one peak for
    # ever. Such faults get a bank of their own, whose window outlasts the absorbing.
    odds = prior_odds(detector)
    groups: dict[bool, dict[str, Model]] = {True: {}, False: {}}
    for name, fault in arguments["faults"].items():
        if odds[name]:
            _require_independence(name, start, fault, held)
            lasts = arguments["elder"] and not _is_absorbed(start, fault, driven=driven)
            groups[lasts][name] = steered(fault)
    return [
        detector._replace(
            nominal=steered(start),
            faults=faults,
            prior={name: odds[name] for name in faults},
            threshold=threshold,
            warmup=0,
            elder=elder,
            window=detector.window * (1 if elder == arguments["elder"] else 4),
        )
        for elder, faults in groups.items()
        if faults
    ]


def _require_independence(name: str, nominal: Model, fault: Model, held: Array) -> None:
    for matrix in "AC":
        change = getattr(fault, matrix) - getattr(nominal, matrix)
        if (np.abs(change @ held) > 1e-9 * np.abs(change).max()).any():
            raise UnsettledError(
                f"fault {name!r} changes {matrix} for a state that never settles, so its false "
                "alarms depend on where that state wanders"
            )


def _is_absorbed(nominal: Model, fault: Model, *, driven: bool) -> bool:
    if driven and any((getattr(fault, m) != getattr(nominal, m)).any() for m in "ABCD"):
        return False
    try:
        return drifts(nominal, fault)[0] > -1e-9
    except InputError:
        return False


def _span(detector: Detector[Any]) -> float:
    """Return the rows that the detector's own windows and averages take to fill."""
    arguments = detector._arguments
    if "smoothing" in arguments:
        return float(3 / arguments["smoothing"])
    return float(arguments["horizon"][1] if "horizon" in arguments else arguments["window"])


def _cost(detector: Detector[Any]) -> float:
    arguments, n, m = detector._arguments, detector.model.n_states, detector.model.n_outputs
    one_filter = 30 + (n + m) ** 2
    if isinstance(detector, OnsetBank):
        return 200 + one_filter * (1 + len(arguments["faults"]) * (detector.window + 1) / 12)
    if isinstance(detector, GLR):
        return one_filter + len(arguments["faults"]) * _span(detector) * (m + 2) / 2
    if isinstance(detector, PredictorTest):
        shortest, longest = arguments["horizon"]
        each = 3 * one_filter + (1200 + 400 * n if arguments["rule"] == "kl" else 0)
        return float(each * (1 if shortest == longest else 3))
    return 1.5 * one_filter
