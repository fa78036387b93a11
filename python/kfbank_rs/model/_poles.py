"""The poles of an observer: which of them a gain can move, and the gain that moves them."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._base.arrays import Array
from ..errors import InputError
from ._matrices import spectral_radius

Poles: TypeAlias = NDArray[np.complex128]

# In a balanced system, a coupling this small is rounding.
_NOTHING = 1e-10
# Well clear of the scatter of a repeated eigenvalue of 1, and no number that a model would hold.
_SLOW = 0.98765


def as_poles(value: object) -> Poles:
    """Return `value` as the poles of a stable, real system."""
    try:
        given = np.atleast_1d(np.asarray(value))
    except ValueError:
        given = np.array([None])
    if given.dtype.kind not in "fiuc" or given.ndim != 1 or np.ma.is_masked(value):
        raise InputError(f"poles must be a list of real or complex numbers, not {value!r}")
    poles = given.astype(np.complex128)
    if (unstable := poles[~(np.abs(poles) < 1)]).size:
        raise InputError(f"poles must lie inside the unit circle, but holds {listed(unstable)}")
    poles.imag[np.abs(poles.imag) < _NOTHING] = 0.0
    for pole in poles:
        copies, mirrored = (np.abs(poles - p) < _NOTHING for p in (pole, pole.conjugate()))
        if copies.sum() > mirrored.sum():
            raise InputError(f"poles holds {listed(np.array([pole]))} without its conjugate")
    return poles


def listed(poles: Poles) -> str:
    """Return poles as text for a message."""
    rounded = np.round(poles, 6) + 0.0
    return ", ".join(f"{pole:g}" if pole.imag else f"{pole.real:g}" for pole in rounded)


def balance(A: Array, C: Array) -> tuple[NDArray[np.bool_], Array, Array, Array]:
    """Measure each state by its effect on the outputs, which takes its own unit out of play.

    Returns which states have a path to an output, the factor on each of those, and A and C for
    them in the new units.
    """
    paths = np.abs(A) / max(1.0, spectral_radius(np.abs(A)))
    effect = scale = np.abs(C).max(axis=0)
    for _ in A:
        effect = effect @ paths
        scale = np.maximum(scale, effect)
    seen = scale > 0
    scale = scale[seen]
    return seen, scale, scale[:, None] * A[seen][:, seen] / scale, C[:, seen] / scale


def hidden_modes(A: Array, C: Array) -> tuple[Poles, Poles]:
    """Return the eigenvectors and eigenvalues that `C` does not show, of slow or growing modes.

    Leaving out the fast modes keeps the search short, and so its rounding small.
    """
    from scipy.linalg import schur

    _, vectors, count = schur(A, sort=lambda re, im: bool(np.hypot(re, im) > _SLOW))
    slow = vectors[:, :count]
    _, hidden = _staircase(slow.T @ A @ slow, C @ slow, _tolerance(A))
    hidden = slow @ hidden
    values, motions = np.linalg.eig(hidden.T @ A @ hidden)
    return (hidden @ motions).astype(np.complex128), values.astype(np.complex128)


def observable_part(A: Array, C: Array) -> tuple[Array, Poles]:
    """Return an orthonormal basis of what `C` shows of the state, and the poles of the rest."""
    tolerance = _tolerance(A)
    # Poles at 0 go first. They come in chains, which rounding would scatter widely.
    basis = np.eye(len(A))
    while True:
        kept, lost = _row_space(np.vstack([basis.T @ A, C]) @ basis, tolerance)
        if not lost.size:
            break
        basis = basis @ kept
    shown, hidden = (basis @ part for part in _staircase(basis.T @ A @ basis, C @ basis, tolerance))
    at_zero = np.zeros(len(A) - basis.shape[1], np.complex128)
    return shown, np.concatenate([at_zero, np.linalg.eigvals(hidden.T @ A @ hidden)])


def place(A: Array, C: Array, poles: Poles) -> Array:
    """Return a K for which A - K C has the `poles`. The pair must be observable.

    Each real pole or conjugate pair gets a left eigenvector, which is then projected out. Unlike
    SciPy's `place_poles`, that allows a pole any number of times, as a deadbeat filter needs.
    """
    K = np.zeros((len(A), len(C)))
    rest = np.eye(len(A))
    for pole in np.sort(poles[poles.imag >= 0]):
        vectors, gains = _eigenvector(rest.T @ A @ rest, C @ rest, pole)
        K += rest @ np.linalg.pinv(vectors) @ gains
        rest = rest @ np.linalg.qr(vectors.T, mode="complete")[0][:, len(vectors) :]

    # Repeated poles scatter, so compare the characteristic polynomials, around the unit circle.
    reached = np.linalg.eigvals(A - K @ C)
    circle = np.exp(1j * np.concatenate([np.angle(poles), np.linspace(0, np.pi, 9)]))[:, None]
    with np.errstate(all="ignore"):
        error = np.abs(((circle - reached) / (circle - poles)).prod(axis=1) - 1)
    if not ((error < 1e-3).all() and (np.abs(reached) < 1).all()):
        raise InputError(
            "these poles cannot be placed accurately: the outputs show some state too faintly; "
            "choose poles nearer to the plant's own, or leave poles out"
        )
    return K


def _eigenvector(A: Array, C: Array, pole: complex) -> tuple[Array, Array]:
    """Return real rows V and V K that give A - K C the pole, for a small K."""
    # Each solution of v (A - pole I) = g C is a left eigenvector v, if v K = g.
    n = len(A)
    pencil = np.vstack([A - (pole if pole.imag else pole.real) * np.eye(n), -C])
    solutions = np.linalg.qr(pencil, mode="complete")[0][:, n:].conj().T
    # The rows are orthonormal, so those with the longest v have the shortest g.
    best = np.linalg.svd(solutions[:, :n], full_matrices=False)[0].conj().T[:2] @ solutions
    if not pole.imag:
        return best[:1, :n], best[:1, n:]
    # A pair needs independent real and imaginary parts, which the best v may not have.
    mixes = [best[0], *(best[0] + turn * other for other in best[1:] for turn in (1, 1j))]
    pairs = [np.array([mix.real, mix.imag]) for mix in mixes]
    pair = max(pairs, key=lambda p: np.linalg.norm(p[:, :n], -2) / np.linalg.norm(p))
    return pair[:, :n], pair[:, n:]


def _staircase(A: Array, C: Array, tolerance: float) -> tuple[Array, Array]:
    """Return orthonormal bases of the observable states and of the others."""
    shown, hidden, rows = np.zeros((len(A), 0)), np.eye(len(A)), C
    while rows.size and hidden.size:
        new, rest = _row_space(rows @ hidden, tolerance)
        rows = (hidden @ new).T @ A
        shown, hidden = np.hstack([shown, hidden @ new]), hidden @ rest
    return shown, hidden


def _row_space(matrix: Array, tolerance: float) -> tuple[Array, Array]:
    """Return orthonormal columns that span the rows of `matrix`, and its null space."""
    _, values, vectors = np.linalg.svd(matrix)
    rank = int((values > tolerance).sum())
    return vectors[:rank].T, vectors[rank:].T


def _tolerance(A: Array) -> float:
    return _NOTHING * float(np.abs(A).max(initial=1.0))
