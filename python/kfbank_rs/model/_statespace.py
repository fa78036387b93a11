"""Reading python-control and SciPy systems by their attributes, so that neither is imported."""

import math
from typing import Any

import numpy as np

from ..errors import InputError


def system_arguments(system: Any) -> dict[str, Any]:
    """Return a system's matrices, and the names of its signals, as arguments of a model."""
    realised = system if all(hasattr(system, name) for name in "ABCD") else _realised(system)
    arguments = {name: getattr(realised, name) for name in "ABCD"}
    for argument, attribute, letter in (
        ("inputs", "input_labels", "u"),
        ("outputs", "output_labels", "y"),
    ):
        labels = list(getattr(system, attribute, ()))
        # The labels that python-control makes up are the names of no one's columns.
        if labels != [f"{letter}[{i}]" for i in range(len(labels))]:
            arguments[argument] = labels
    return arguments


def time_base(system: Any, dt: float | None) -> tuple[bool, float | None]:
    """Return whether a system is in continuous time, and the time between rows if it is known."""
    if not hasattr(system, "dt"):
        raise _unknown(system)
    own = system.dt
    # None is continuous time to SciPy, but either kind to python-control, which has `isctime`.
    if own is None and hasattr(system, "isctime"):
        raise InputError(
            "the system has dt=None, so it could be continuous or discrete; build it with dt=0 "
            "or with its sampling time"
        )
    if not own:
        if dt is None:
            raise InputError(
                "dt is needed: the system is continuous, so give the time between rows"
            )
        return True, dt
    if isinstance(own, bool | np.bool_):
        return False, dt
    if dt is not None and not math.isclose(dt, own, rel_tol=1e-9):
        raise InputError(
            f"dt is {dt}, but the system is discrete with dt = {own}; leave dt out, or give the "
            "continuous system"
        )
    return False, own


def _realised(system: Any) -> Any:
    if not callable(getattr(system, "to_ss", None)):
        raise _unknown(system)
    try:
        return system.to_ss()
    except (ValueError, TypeError, NotImplementedError) as error:
        raise InputError(f"the system cannot be put in state-space form: {error}") from error


def _unknown(system: object) -> InputError:
    return InputError(
        "system must be a state-space system or a transfer function of python-control or "
        f"scipy.signal, not {type(system).__name__}"
    )
