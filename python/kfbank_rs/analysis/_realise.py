"""An autoregression in state-space form."""

import numpy as np

from .._base.arrays import Array
from .._base.covariance import symmetric
from ..model import Model
from ._autoregression import Autoregression

# Process noise that no measurement explains, as a share of the rest. Without it the filter's
# covariance would fall to mere rounding, which never settles.
_UNEXPLAINED = 1e-6
# The variance of a drifting channel's level at row 0, in units of its variance in the log.
_DRIFT_AT_START = 1e3


def realise(fitted: Autoregression, data: Array, centre: Array, scale: Array) -> Model:
    """Return the model of `centre + scale * data`. Its states are past values of `data`."""
    m, width = len(fitted.variance), data.shape[1]
    unmix = np.tril(np.linalg.inv(fitted.weights[:, 0, :m]))
    slopes, constant = -np.einsum("ij,jkl->ikl", unmix, fitted.weights), unmix @ fitted.constant
    noise = symmetric(unmix * fitted.variance @ unmix.T)

    used = fitted.weights.any(axis=0)
    depths = (used * np.arange(fitted.order + 1)[:, None]).max(axis=0)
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

    # A run may start anywhere in the log, or after it.
    rows = np.unique(np.linspace(fitted.order, len(data) - 1, 4096).astype(np.intp))
    past = data[rows[:, None] - lag, column]
    jitter, level = np.ones(width), np.ones(width)
    jitter[:m] = np.diag(noise)
    # A channel with no noise could not resolve a start that is wider still.
    level[:m] = np.minimum(np.where(fitted.drifting, _DRIFT_AT_START, 1), 1e10 * fitted.variance)
    P0 = past.T @ past / len(past) + np.diag(jitter[column])
    P0 += (column[:, None] == column) * level[column]
    return Model(
        A=A,
        C=scale[:m, None] * C,
        G=G,
        Q=noise * (1 + _UNEXPLAINED),
        R=noise * np.outer(scale[:m], scale[:m]),
        N=noise * scale[:m],
        state_offset=G @ constant - B @ centre[m:],
        output_offset=centre[:m] + scale[:m] * constant - D @ centre[m:],
        x0=np.zeros(len(A)),
        P0=symmetric(P0),
        B=B if width > m else None,
        D=D if width > m else None,
    )
