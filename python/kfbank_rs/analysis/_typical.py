"""The inputs that a simulation of healthy rows repeats."""

import numpy as np

from .._base.arrays import Array, finite_array
from ..errors import InputError
from ..model import Model
from ..model._data import as_inputs
from ..model._runs import paired_logs


def typical_inputs(model: Model, u: object) -> Array | None:
    """Return the rows of one log of inputs or several, or `None` if they are all zero."""
    if u is None:
        return None
    logs = [as_inputs(model, log, None) for log, _ in paired_logs(u, None, model.n_inputs)]
    inputs = finite_array("u", np.vstack(logs))
    if not len(inputs):
        raise InputError("u has no rows; give typical inputs, or leave it out")
    return inputs if inputs.any() else None
