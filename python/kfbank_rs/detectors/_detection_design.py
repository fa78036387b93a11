"""Whether a detection filter can work, and the gain that gives it chosen poles.

The gains L with L C E = E are E Π1 + K Π0, for any K. The error then follows F - K H, where
F = (I - E Π1 C) A and H = Π0 C A. So K moves just the modes of F that H shows. The others are the
invariant zeros of (A, E, C), and a pole at 0 for each fault.
"""

from collections.abc import Sequence

import numpy as np

from .._base.arrays import Array
from .._base.covariance import square_root
from ..errors import InputError
from ..model import Model
from ..model._poles import Poles, as_poles, balance, hidden_modes, listed, observable_part, place

# A mode this near to the unit circle counts as on it, as for a steady Kalman filter.
_EDGE = 1e-7
# A fixed pole may be copied from a message, which rounds it.
_MATCH = 1e-4


def fixed_gain(model: Model, names: Sequence[str], E: Array, poles: object) -> Array | None:
    """Check Volovyk and Kychak's conditions (21), and return the gain for `poles`, if any.

    Args:
        model: The healthy plant.
        names: The faults' names.
        E: A column for each fault: its direction in the first row that it shows in. C E must have
            full column rank.
        poles: The poles that a gain can move, or all of them, or `None`.

    Returns:
        The measurement update's gain L, for which L C E = E and (I - L C) (A - G N R⁻¹ C) has the
        poles. `None` if there are no `poles`.

    Raises:
        InputError: No such filter is stable, or the poles cannot be had.
    """
    wanted = None if poles is None else as_poles(poles)
    root = square_root(model.R)
    C = np.linalg.solve(root, model.C).astype(np.float64)
    shared = np.linalg.solve(root, model.N.T).T
    A = model.A - model.G @ shared @ C
    _check_detectable(model.A, C)

    # From here on, no tolerance depends on the units of a state, a channel or a fault.
    seen, scale, A_seen, C_seen = balance(A, C)
    unit_E = E / np.linalg.norm(C @ E, axis=0)
    shown = C @ unit_E
    Pi1 = np.linalg.pinv(shown)
    Pi0 = np.linalg.qr(shown, mode="complete")[0][:, len(names) :].T
    to_fault = Pi1 @ C_seen @ A_seen
    F = A_seen - (scale[:, None] * unit_E[seen]) @ to_fault
    H = Pi0 @ C_seen @ A_seen
    _check_zeros(names, F, H, to_fault)
    if wanted is None:
        noise = model.G @ square_root(model.Q, less=shared @ shared.T)
        _check_driven(names, A, np.hstack([noise, unit_E]))
        return None

    basis, fixed = observable_part(F, H)
    fixed = np.concatenate([fixed, np.linalg.eigvals(A[~seen][:, ~seen])])
    K = basis @ place(basis.T @ F @ basis, H @ basis, _free_poles(wanted, fixed, len(A)))
    gain = unit_E @ Pi1
    gain[seen] += K @ Pi0 / scale[:, None]
    return np.ascontiguousarray(np.linalg.solve(root.T, gain.T).T, dtype=np.float64)


def _check_detectable(A: Array, C: Array) -> None:
    modes = _unseen(A, C)
    if (lasting := modes[np.abs(modes) >= 1 - _EDGE]).size:
        raise InputError(
            f"the plant itself is undetectable, whatever the faults: no output shows its mode at "
            f"{listed(lasting)}, which does not decay"
        )


def _check_zeros(names: Sequence[str], F: Array, H: Array, to_fault: Array) -> None:
    """Refuse faults that can move the state for good and leave the outputs as they were."""
    motions, zeros = hidden_modes(F, H)
    lasting = np.abs(zeros) >= 1 - _EDGE
    if not lasting.any():
        return
    shares = np.abs(to_fault @ motions[:, lasting])
    involved = (shares >= 1e-4 * shares.max(axis=0)).any(axis=1)
    culprits = [name for name, takes_part in zip(names, involved, strict=True) if takes_part]
    raise InputError(
        f"{_faults(culprits)} cannot be estimated: there is an invariant zero at "
        f"{listed(zeros[lasting])}, on or outside the unit circle, so a fault signal that does not "
        "decay can leave no trace in the outputs; add a sensor or drop a direction"
    )


def _check_driven(names: Sequence[str], A: Array, drives: Array) -> None:
    """Refuse a mode whose gain would fall to zero, and leave a pole on the unit circle."""
    modes = _unseen(A.T, drives.T)
    # Rounding scatters a repeated eigenvalue, but keeps the mean.
    centres = np.array([modes[np.abs(modes - mode) < 1e-3].mean() for mode in modes])
    modes = np.where(np.abs(np.abs(centres) - 1) <= _EDGE, centres, modes)
    if (idle := modes[np.abs(np.abs(modes) - 1) <= _EDGE]).size:
        raise InputError(
            f"the filter for {_faults(names)} does not settle: neither process noise nor a fault "
            f"reaches the mode at {listed(idle)}, on the unit circle; add noise to Q, or give poles"
        )


def _unseen(A: Array, C: Array) -> Poles:
    """Return eigenvalues of `A` that `C` does not show, among them all that do not decay."""
    seen, _, A_seen, C_seen = balance(A, C)
    sizes = np.linalg.norm(C_seen, axis=1)
    _, modes = hidden_modes(A_seen, C_seen[sizes > 0] / sizes[sizes > 0, None])
    return np.concatenate([modes, np.linalg.eigvals(A[~seen][:, ~seen])])


def _free_poles(wanted: Poles, fixed: Poles, states: int) -> Poles:
    """Return `wanted` without the fixed poles, if it holds them."""
    free = states - len(fixed)
    if len(wanted) == free:
        return wanted
    needed = (
        f"give the {free} that a gain can move, or all {states} with the fixed ones among them: "
        f"{listed(fixed)}"
    )
    if len(wanted) != states:
        raise InputError(f"poles has {len(wanted)} entries; {needed}")
    for pole in fixed:
        nearest = np.argmin(np.abs(wanted - pole))
        if abs(wanted[nearest] - pole) > _MATCH:
            raise InputError(f"poles lacks a fixed pole at {listed(np.array([pole]))}; {needed}")
        wanted = np.delete(wanted, nearest)
    return as_poles(wanted)


def _faults(names: Sequence[str]) -> str:
    return ("fault " if len(names) == 1 else "faults ") + " and ".join(map(repr, names))
