"""Additive faults of unknown size."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import Array, finite_array
from .._base.settings import choice
from ..errors import InputError
from ..model import Model
from ..model._matrices import require_linear


@dataclass(frozen=True, init=False)
class Signature:
    """The direction and time course of a fault whose size is unknown.

    Args:
        state: What a fault of size 1 adds to the step into each row, from its onset on.
        output: What it adds to each measurement.
        input: What it adds to the inputs, in place of those two.
        shape: `"step"` stays at its size. `"ramp"` grows by its size in each row.
    """

    state: tuple[float, ...] | None
    output: tuple[float, ...] | None
    input: tuple[float, ...] | None
    shape: Literal["step", "ramp"]

    def __init__(
        self,
        state: ArrayLike | None = None,
        output: ArrayLike | None = None,
        input: ArrayLike | None = None,
        shape: Literal["step", "ramp"] = "step",
    ):
        given = {"state": state, "output": output, "input": input}
        vectors = {name: as_vector(name, v) for name, v in given.items() if v is not None}
        if "input" in vectors and len(vectors) > 1:
            raise InputError("a Signature takes input, or else state and output, but not both")
        if not any(vector.any() for vector in vectors.values()):
            raise InputError("a Signature needs a state, output or input that is not all zero")
        for name in given:
            value = tuple(vectors[name].tolist()) if name in vectors else None
            object.__setattr__(self, name, value)
        object.__setattr__(self, "shape", choice("shape", shape, ("step", "ramp")))

    @staticmethod
    def biases(model: Model) -> dict[str, "Signature"]:
        """Return the usual catalogue: a bias on each sensor, and on each input that has an effect.

        Each is named after its column, as in `"flow bias"`, or else as in `"y[0] bias"`.
        """
        require_linear("model", model)
        catalogue = {}
        for j, unit in enumerate(np.eye(model.n_outputs)):
            catalogue[f"{model.outputs[j] if model.outputs else f'y[{j}]'} bias"] = Signature(
                output=unit
            )
        for j, unit in enumerate(np.eye(model.n_inputs)):
            if model.B[:, j].any() or model.D[:, j].any():
                name = model.inputs[j] if model.inputs else f"u[{j}]"
                catalogue[f"{name} bias"] = Signature(input=unit)
        return catalogue


def as_vector(name: str, value: ArrayLike, length: int | None = None) -> Array:
    """Return a direction, which may be given as a column, as a finite vector."""
    array = finite_array(name, value)
    vector = array.ravel()
    is_vector = array.shape in ((), vector.shape, (vector.size, 1))
    if not is_vector or length not in (None, vector.size):
        needed = "to be a vector" if length is None else f"shape ({length},)"
        raise InputError(f"{name} has shape {array.shape}, but needs {needed}")
    return vector


def resolve(name: str, fault: Signature, model: Model) -> tuple[Array, Array, bool, bool]:
    """Return the state and output directions, whether it is a ramp, and whether the state lags."""
    if not isinstance(fault, Signature):
        raise InputError(f"fault {name!r} must be a Signature, not {type(fault).__name__}")

    def part(field: str, length: int) -> Array:
        value = getattr(fault, field)
        where = f"the {field} of fault {name!r}"
        return np.zeros(length) if value is None else as_vector(where, value, length)

    push = part("input", model.n_inputs)
    state = part("state", model.n_states) + model.B @ push
    output = part("output", model.n_outputs) + model.D @ push
    if not (state.any() or output.any()):
        raise InputError(f"fault {name!r} has no effect: B and D are zero along its input")
    return state, output, fault.shape == "ramp", fault.input is not None and bool(output.any())
