"""Fitting an autoregression to a log with gaps, by stochastic expectation-maximisation."""

from dataclasses import replace

import numpy as np

from ..model._terms import Equation
from ._autoregression import Table, drifting_columns, errors_of, regress

_ROUNDS = 12


def with_drawn_gaps(table: Table) -> Table:
    """Return the table with its gaps, which hold the last readings, drawn from an autoregression.

    A draw has the noise that a measurement would have had. Interpolated values are too smooth,
    and would make the channels look more predictable than they are.
    """
    if table.seen.all():
        return table
    table, random = replace(table, data=table.data.copy()), np.random.default_rng(0)
    # A few gaps have little pull on the fit.
    for _ in range(_ROUNDS if table.seen.mean(axis=0).min() < 0.98 else 2):
        _redraw(table, regress(table, "chained", drifting_columns(table)), random)
    return table


def _redraw(table: Table, equations: list[Equation], random: np.random.Generator) -> None:
    """Draw all missing values anew, given all measured ones.

    The values that bring the equations' errors closest to fresh noise are such a draw.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.linalg import splu

    rows, channels = table.rows, len(equations)
    row, channel = np.nonzero(~table.seen)
    unknowns_of = [np.flatnonzero(channel == column) for column in range(table.data.shape[1])]
    place = np.full(len(table.data) + len(table.data) - len(rows), -1)
    place[rows] = np.arange(len(rows))
    errors, parts = np.empty((len(rows), channels)), []
    for j, own in enumerate(equations):
        errors[:, j] = errors_of(own, j, table.data, rows) / own.deviation
        terms = zip((j, *own.columns), (0, *own.lags), (-1.0, *own.weights), strict=True)
        for column, lag, weight in terms:
            at = place[row[unknowns_of[column]] + lag]
            unknowns, at = unknowns_of[column][at >= 0], at[at >= 0]
            parts.append((np.full(len(at), -weight / own.deviation), at * channels + j, unknowns))
    values, places, unknowns = map(np.concatenate, zip(*parts, strict=True))
    slopes = coo_array((values, (places, unknowns)), shape=(errors.size, len(row))).tocsc()
    # A log's first rows have no equations of their own, so they stay near where they were.
    each = np.arange(len(row))
    normal = slopes.T @ slopes + coo_array(((place[row] < 0) + 1e-9, (each, each)))
    solver = splu(normal.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0)
    noise = random.standard_normal(errors.size)
    table.data[row, channel] += solver.solve(slopes.T @ (noise - errors.ravel()))
