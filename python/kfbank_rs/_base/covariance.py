"""Checking and factoring covariances.

Everything here works on the correlation matrix, so that a state in nanometres beside one in
kilometres is judged, and factored, as well as two in metres.
"""

from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from .arrays import Array

# Room for the rounding of whatever computed the matrix, relative to a correlation of 1.
_ROUNDING = 1e-9
# Above this size, a factorisation is tried first: it is far quicker than the eigenvalues.
_LARGE = 100


def checked_covariance(name: str, matrix: Array, *, definite: bool = False) -> Array:
    """Return `matrix` (or a stack of them by row) exactly symmetric, if it is a covariance."""
    variances = np.diagonal(matrix, axis1=-2, axis2=-1)
    needed = "positive definite" if definite else "positive semidefinite"
    bad = variances <= 0 if definite else variances < 0
    if bad.any():
        *row, i = np.argwhere(bad)[0]
        raise InputError(
            f"{name}{_at(row)} must be {needed}, but the variance {name}[{i}, {i}] is "
            f"{variances[*row, i]:g}"
        )
    transposed = np.swapaxes(matrix, -1, -2)
    bad = np.abs(matrix / 2 - transposed / 2) > _ROUNDING * _scales(matrix)
    if bad.any():
        *row, i, j = np.argwhere(bad)[0]
        raise InputError(
            f"{name}{_at(row)} must be symmetric, but {name}[{i}, {j}] is {matrix[*row, i, j]} "
            f"and {name}[{j}, {i}] is {matrix[*row, j, i]}"
        )
    matrix = symmetric(matrix)
    bad = _indefinite(matrix, definite=definite)
    if bad.any():
        raise InputError(
            f"{name}{_at(list(np.argwhere(bad)[0]))} must be {needed}, but its entries off the "
            "diagonal are too large for the variances on it"
        )
    return matrix


def check_cross_covariance(Q: Array, N: Array, R: Array, *, first_row: int = 0) -> None:
    """Refuse an `N` that no pair of noises with covariances `Q` and `R` could have."""
    if not N.any():
        return
    bad = _indefinite(joint_covariance(Q, N, R), definite=False)
    if bad.any():
        raise InputError(
            f"N{_at(list(np.argwhere(bad)[0] + first_row))} is too large for Q and R: "
            "[[Q, N], [N', R]] must be positive semidefinite"
        )


def joint_covariance(Q: Array, N: Array, R: Array) -> Array:
    """Return [[Q, N], [N', R]]; any of the three may be a stack by row."""
    rows = np.broadcast_shapes(Q.shape[:-2], N.shape[:-2], R.shape[:-2])
    Q, N, R = (np.broadcast_to(part, rows + part.shape[-2:]) for part in (Q, N, R))
    return np.block([[Q, N], [np.swapaxes(N, -1, -2), R]])


def symmetric(matrix: Array) -> Array:
    """Return the symmetric part of `matrix`, leaving alone the entries that already agree."""
    transposed = np.swapaxes(matrix, -1, -2)
    return np.where(matrix == transposed, matrix, matrix / 2 + transposed / 2)


def square_root(matrix: Array, *, less: Array | float = 0.0) -> Array:
    """Return a square L with L L' = `matrix` - `less`, which may be singular or a stack."""
    scales = _scales(matrix)
    values, vectors = np.linalg.eigh((matrix - less) / np.where(scales > 0, scales, 1.0))
    # The root would turn an eigenvalue that is only rounding, 1e-16, into noise of 1e-8.
    values[values < _resolution(matrix)] = 0.0
    # The symmetric root is unique, so a seed gives the same draws with any LAPACK.
    unit = (vectors * np.sqrt(values)[..., None, :]) @ np.swapaxes(vectors, -1, -2)
    root: Array = np.sqrt(np.diagonal(matrix, axis1=-2, axis2=-1))[..., None] * unit
    return root


def _indefinite(matrix: Array, *, definite: bool) -> NDArray[np.bool_]:
    # This also catches a covariance beside a variance of zero, which has no correlation.
    excess = np.asarray((np.abs(matrix) / (1 + _ROUNDING) > _scales(matrix)).any(axis=(-2, -1)))
    correlation = _correlation(np.where(excess[..., None, None], 0.0, matrix))
    floor = _resolution(matrix) if definite else -_ROUNDING * matrix.shape[-1]
    if matrix.shape[-1] > _LARGE:
        with suppress(np.linalg.LinAlgError):
            np.linalg.cholesky(correlation - floor * np.eye(matrix.shape[-1]))
            return excess
    least = np.linalg.eigvalsh(correlation)[..., 0]
    return np.asarray(excess | (least < floor))


def _scales(matrix: Array) -> Array:
    deviations = np.sqrt(np.diagonal(matrix, axis1=-2, axis2=-1))
    scales: Array = deviations[..., :, None] * deviations[..., None, :]
    return scales


def _correlation(matrix: Array) -> Array:
    scales = _scales(matrix)
    return matrix / np.where(scales > 0, scales, 1.0)


def _resolution(matrix: Array) -> float:
    """The least eigenvalue of a correlation matrix that can be told from zero."""
    return 4 * int(matrix.shape[-1]) * float(np.finfo(np.float64).eps)


def _at(row: list[int]) -> str:
    return f" at row {row[0]}" if row else ""
