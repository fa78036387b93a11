"""The sizes of a model, and the shape that each of its arrays must have."""

import math

import numpy as np

from .._base.arrays import Array
from .._base.limits import MAX_CHANNELS, MAX_INPUTS, MAX_STATES
from ..errors import InputError

# What each axis of each array counts.
AXES = {
    "A": ("states", "states"),
    "B": ("states", "inputs"),
    "C": ("channels", "states"),
    "D": ("channels", "inputs"),
    "G": ("states", "process noises"),
    "Q": ("process noises", "process noises"),
    "R": ("channels", "channels"),
    "N": ("process noises", "channels"),
    "state_offset": ("states",),
    "output_offset": ("channels",),
    "x0": ("states",),
    "P0": ("states", "states"),
}
_LIMITS = {
    "states": MAX_STATES,
    "channels": MAX_CHANNELS,
    "inputs": MAX_INPUTS,
    "process noises": MAX_STATES,
}


def read_sizes(arrays: dict[str, Array], named_inputs: int) -> dict[str, int]:
    """Read each size from the first matrix that has it; the others must then agree."""

    def length(name: str, axis: int) -> int:
        return int(arrays[name].shape[axis]) if arrays[name].ndim == 2 else 1

    states = int(arrays["A"].shape[0]) if arrays["A"].ndim else 1
    sizes = {
        "states": states,
        "channels": length("C", 0),
        "inputs": next((length(name, 1) for name in "BD" if name in arrays), named_inputs),
        "process noises": length("G", 1) if "G" in arrays else states,
    }
    for what, size in sizes.items():
        if size > _LIMITS[what]:
            raise InputError(f"the model has {size} {what}, but the limit is {_LIMITS[what]}")
        if size == 0 and what != "inputs":
            raise InputError(f"the model has no {what}, but needs at least one")
    return sizes


def shaped(name: str, array: Array, sizes: dict[str, int]) -> Array:
    """Return `array` in the shape that it needs, or say how to write it."""
    needed = tuple(sizes[axis] for axis in AXES[name])
    if array.shape == needed or (array.ndim == 0 and math.prod(needed) == 1):
        return array.reshape(needed)
    hint = ""
    if len(needed) == 2 and name in ("A", "Q", "R", "P0") and array.shape == needed[:1]:
        hint = f"; for a diagonal matrix use np.diag({name})"
    elif len(needed) == 2 and name in ("A", "Q", "R", "P0") and array.ndim == 0:
        hint = f"; for a diagonal matrix use {name} * np.eye({needed[0]})"
    elif array.ndim == 1 and needed == (1, array.size):
        hint = "; write one row as [[a, b, ...]]"
    elif array.ndim == 1 and needed == (array.size, 1):
        hint = "; write one column as [[a], [b], ...]"
    given = f"has shape {array.shape}" if array.ndim else "is a scalar"
    raise InputError(f"{name} {given}, but needs shape {needed} ({' by '.join(AXES[name])}){hint}")


def check_names(names: dict[str, tuple[str, ...]], sizes: dict[str, int]) -> None:
    """Refuse names that do not fit the columns."""
    for argument, what in (("inputs", "inputs"), ("outputs", "channels")):
        if argument in names and len(names[argument]) != sizes[what]:
            raise InputError(
                f"{argument} has {len(names[argument])} name(s), but the model's number of "
                f"{what} is {sizes[what]}"
            )
    for name in names.get("inputs", ()):
        if name in names.get("outputs", ()):
            raise InputError(f"{name!r} is named in both inputs and outputs")


def default(name: str, sizes: dict[str, int]) -> Array | None:
    """Return the value of an argument that was left out."""
    if name in ("x0", "P0") or name not in AXES:
        return None
    shape = [sizes[axis] for axis in AXES[name]]
    return frozen(np.eye(shape[0]) if name == "G" else np.zeros(shape))


def frozen(array: Array) -> Array:
    """Return a read-only copy. Backed by bytes, it cannot be made writeable again."""
    return np.frombuffer(array.tobytes(), dtype=np.float64).reshape(array.shape)
