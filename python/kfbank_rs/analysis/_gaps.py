"""Fitting an autoregression to a log with gaps, by stochastic expectation-maximisation."""

import numpy as np

from .._base.arrays import Array
from ._autoregression import Autoregression, Mask, regress

_ROUNDS = 12


def regress_with_gaps(data: Array, seen: Mask, order: int) -> tuple[Autoregression, Array]:
    """Return the autoregression, and `data` with its gaps filled by a draw from it.

    A draw has the noise that a measurement would have had. Interpolated values are too smooth,
    and would make the channels look more predictable than they are.
    """
    rows = np.arange(order, len(data))
    filled = data.copy()
    for j, measured in enumerate(seen.T):
        latest = np.maximum.accumulate(np.where(measured, np.arange(len(data)), measured.argmax()))
        filled[:, j] = data[latest, j]
    random = np.random.default_rng(0)
    fitted = regress(filled, seen, order, rows)
    for _ in range(0 if seen.all() else _ROUNDS):
        _redraw(filled, seen, fitted, random)
        fitted = regress(filled, seen, order, rows)
    return fitted, filled


def _redraw(filled: Array, seen: Mask, fitted: Autoregression, random: np.random.Generator) -> None:
    """Draw all missing values anew, given all measured ones.

    The values that bring the equations' errors closest to fresh noise are such a draw.
    """
    from scipy.sparse import coo_array, diags_array
    from scipy.sparse.linalg import splu

    order, channels = fitted.order, seen.shape[1]
    deviation = np.sqrt(fitted.variance)
    errors = fitted.errors(filled) / deviation
    row, channel = np.nonzero(~seen)
    parts = []
    for j in np.unique(channel):
        unknown = np.flatnonzero(channel == j)[:, None]
        equation, lag = np.nonzero(fitted.weights[:, :, j])
        at = row[unknown] + lag - order
        slope = fitted.weights[equation, lag, j] / deviation[equation]
        entries = np.broadcast_arrays(slope, at * channels + equation, unknown)
        parts.append([entry[(at >= 0) & (at < len(errors))] for entry in entries])
    values, equations, unknowns = map(np.concatenate, zip(*parts, strict=True))
    slopes = coo_array((values, (equations, unknowns)), shape=(errors.size, len(row))).tocsc()
    # The first rows have no equations of their own, so they stay near where they were.
    normal = slopes.T @ slopes + diags_array((row < order) + 1e-9)
    solver = splu(normal.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0)
    noise = random.standard_normal(errors.size)
    filled[row, channel] += solver.solve(slopes.T @ (noise - errors.ravel()))
