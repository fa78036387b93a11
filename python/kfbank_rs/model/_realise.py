"""A fitted model's terms in state-space form."""

from typing import Any

import numpy as np

from .._base.arrays import Array
from .._base.covariance import symmetric
from ._linear import Model, terms_of, with_terms
from ._terms import Terms
from ._terms_table import as_table, read_terms

# Process noise that no measurement explains, as a share of the rest. Without it the filter's
# covariance would fall to mere rounding, which never settles.
_UNEXPLAINED = 1e-6
# The variance of a drifting channel's level at row 0, in units of its variance in the log.
_DRIFT_AT_START = 1e3


def chained_weights(terms: Terms) -> Array:
    """Return W, channels by lags by columns: `sum(W[j, lag] @ row[k - lag])` is white noise."""
    equations = [channel.chained for channel in terms.channels]
    order = max(max(own.lags, default=1) for own in equations)
    weights = np.zeros((len(equations), max(order, 1) + 1, len(terms.centre)))
    for j, own in enumerate(equations):
        weights[j, 0, j] = 1
        np.subtract.at(weights[j], (list(own.lags), list(own.columns)), own.weights)
    return weights


def realise(terms: Terms, **labels: Any) -> Model:
    """Return the model, whose states are past values of the standardised columns."""
    weights, centre, scale = chained_weights(terms), np.array(terms.centre), np.array(terms.scale)
    m, lags, width = weights.shape
    variance = np.array([channel.chained.deviation for channel in terms.channels]) ** 2
    unmix = np.tril(np.linalg.inv(weights[:, 0, :m]))
    slopes = -(unmix @ weights.reshape(m, -1)).reshape(weights.shape)
    constant = unmix @ [channel.chained.constant for channel in terms.channels]
    noise = symmetric(unmix * variance @ unmix.T)

    depths = (weights.any(axis=0) * np.arange(lags)[:, None]).max(axis=0)
    if not depths.any():
        depths[0] = 1  # A model needs a state, even for white noise.
    column = np.repeat(np.arange(width), depths)
    lag = np.concatenate([np.arange(1, depth + 1) for depth in depths])
    C, D = slopes[:, lag, column], slopes[:, 0, m:]
    # Each column's newest state takes the row just gone, and the others move down by one.
    entry = ((lag == 1)[:, None] & (column[:, None] == np.arange(width))).astype(np.float64)
    G = entry[:, :m]
    A = np.diag((lag[1:] > 1).astype(np.float64), -1) + G @ C
    B = (entry[:, m:] + G @ D) / scale[m:]
    D = scale[:m, None] * D / scale[m:]

    # A run may start anywhere, also in ways that the log never showed.
    level = np.ones(width)
    drifting = [channel.drifting for channel in terms.channels]
    # A channel with no noise could not resolve a start that is wider still.
    level[:m] = np.minimum(np.where(drifting, _DRIFT_AT_START, 1), 1e10 * variance)
    # Lags of one column move together, so some sum of them varies as much as they all do.
    P0 = np.diag(2.0 * depths[column]) + (column[:, None] == column) * level[column]
    model = Model(
        A=A,
        C=scale[:m, None] * C,
        G=G,
        Q=noise * (1 + _UNEXPLAINED),
        R=noise * np.outer(scale[:m], scale[:m]),
        N=noise * scale[:m],
        state_offset=G @ constant - B @ centre[m:],
        output_offset=centre[:m] + scale[:m] * constant - D @ centre[m:],
        x0=np.zeros(len(A)),
        P0=P0,
        B=B if width > m else None,
        D=D if width > m else None,
        **labels,
    )
    return with_terms(model, terms)


def terms_table(model: Model) -> dict[str, Any] | None:
    """Return a fitted model as a table for a monitor file, or `None` if it has no terms."""
    terms = terms_of(model)
    return None if terms is None else as_table(terms)


def model_from_terms(table: dict[str, Any], **labels: Any) -> Model:
    """Return the model of such a table. `labels` are its `dt`, `inputs` and `outputs`."""
    with np.errstate(all="ignore"):
        return realise(read_terms(table), **labels)
