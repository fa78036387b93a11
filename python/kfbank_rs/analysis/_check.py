"""Whether a model's innovations on a log are white and of the right size."""

import numpy as np

from .._base.arrays import Array
from ..detectors import KalmanFilter
from ..errors import InputError, NumericalError
from ..model import Model
from ..model._fitted import ModelReport, channel_names
from ..model._matrices import check_compatible, core_matrices, initial_state
from ..model._runs import as_runs
from ._autoregression import Mask
from ._each_run import each_run

_LAGS = 10
# The chance that a right model fails either test in any channel is at most about twice this.
_LEVEL = 0.01
# A long log shows up every flaw, so a flaw must also be large enough to matter.
_SIZES = (0.8, 1.25)
_CORRELATION = 0.1


def check_model(model: Model, y: object, u: object = None) -> ModelReport:
    """Return whether the innovations of `model` on a healthy log are white and of the right size.

    `y` and `u` are as for a detector's `run`, or lists of logs, each of which is run from a fresh
    start. A channel that is never measured has a size of 0, and fails no test.

    Raises:
        InputError: The log does not suit the model, or nothing in it was measured.
    """
    check_compatible({"nominal": model}, same_states=True)
    kalman = KalmanFilter(model, form="bierman")
    runs = as_runs(model, y, u)
    if all(np.isnan(run.y).all() for run in runs):
        raise InputError("y has no measured value to check the model against")
    # Missing rows between the logs keep a lag from reaching from one into the next.
    apart = np.full((_LAGS, model.n_outputs), np.nan)
    parts = each_run(runs, lambda run: _whitened(kalman, *run))
    white = np.vstack([piece for part in parts for piece in (part, apart)])
    channels = channel_names(model.outputs, model.n_outputs)
    exact = np.isin(channels, model.report.exact if model.report else ())
    return summarise(white, channels, exact)


def _whitened(kalman: KalmanFilter, y: Array, u: Array) -> Array:
    """Return the innovations, each whitened by the Cholesky factor of its covariance S."""
    kalman.reset()
    model, core = kalman.model, core_matrices(kalman.model)
    seen, white = ~np.isnan(y), np.empty_like(y)
    S = model.C @ initial_state(model)[1] @ model.C.T + model.R
    # A chunk's state covariances must fit in memory.
    chunk = min(max(2**20 // max(model.n_states, model.n_outputs) ** 2, 1), 1024)
    for start in range(0, len(y), chunk):
        rows = slice(start, start + chunk)
        settled = kalman.steady and seen[rows].all()
        keep = ["innovation"] if settled else ["innovation", "P"]
        result = kalman.run(y[rows], u[rows], keep=keep)
        assert result.innovation is not None
        stack, mask = S[None], seen[rows][:1]
        if result.P is not None:
            following, mask = next_covariances(core, np.asarray(result.P), seen[rows]), seen[rows]
            stack, S = np.concatenate([stack, following[:-1]]), following[-1]
        try:
            unmix = np.linalg.inv(np.linalg.cholesky(seen_part(stack, mask)))
        except np.linalg.LinAlgError:
            raise NumericalError(
                "R is lost to rounding beside the state's uncertainty; give a smaller P0"
            ) from None
        white[rows] = (unmix @ np.where(seen[rows], result.innovation, 0)[:, :, None])[:, :, 0]
    return np.where(seen, white, np.nan)


def next_covariances(core: dict[str, Array], P: Array, seen: Mask) -> Array:
    """Return S for the row after each row, from the state's covariance and the channels seen."""
    A, C, Q, R, N = (core[name] for name in "ACQRN")
    # The part of the next process noise that this row's measurement noise gives away.
    cross = (C @ N) * seen[:, None, :]
    known = np.linalg.solve(seen_part(R, seen), cross.swapaxes(1, 2)).swapaxes(1, 2)
    ahead = C @ A - known @ C
    unknown = C @ Q @ C.T - known @ cross.swapaxes(1, 2)
    return np.asarray(ahead @ P @ ahead.swapaxes(1, 2) + unknown + R)


def seen_part(covariance: Array, seen: Mask) -> Array:
    """Return a covariance for each row, in which a missing channel is unit noise on its own."""
    return np.where(seen[:, :, None] & seen[:, None, :], covariance, np.eye(seen.shape[1]))


def summarise(white: Array, channels: tuple[str, ...], exact: Mask) -> ModelReport:
    """Return the report on whitened innovations. `exact` channels may be as small as they like."""
    from scipy.special import chdtr, chdtrc

    seen = ~np.isnan(white)
    z, count = np.where(seen, white, 0).clip(-1e50, 1e50), np.maximum(seen.sum(axis=0), 1)
    size = (z**2).sum(axis=0) / count
    tail = np.minimum(chdtr(count, count * size), chdtrc(count, count * size))

    # A portmanteau test in which each lag is scaled by its own variance, so that gaps and bursts
    # of noise do not pass for correlation. The mean is left in: a bias is not white.
    portmanteau, lags = np.zeros(len(channels)), np.zeros(len(channels))
    correlations = np.zeros((_LAGS, len(channels)))
    for lag in range(1, _LAGS + 1):
        products, pairs = z[lag:] * z[:-lag], (seen[lag:] & seen[:-lag]).sum(axis=0)
        total, squares = products.sum(axis=0), (products**2).sum(axis=0)
        portmanteau += total**2 / np.where(squares > 0, squares, 1)
        lags += squares > 0
        correlations[lag - 1] = total / np.where(squares > 0, pairs * size, 1)
    worst = correlations[np.abs(correlations).argmax(axis=0), np.arange(len(channels))]

    level = _LEVEL / len(channels)
    judged = seen.any(axis=0) & ~(exact & (size < 1))
    wrong_size = (2 * tail < level) & ((size < _SIZES[0]) | (size > _SIZES[1]))
    coloured = (chdtrc(np.maximum(lags, 1), portmanteau) < level) & (np.abs(worst) > _CORRELATION)

    def named(flags: Mask) -> tuple[str, ...]:
        return tuple(name for name, flag in zip(channels, flags, strict=True) if flag)

    return ModelReport(
        rows=int(seen.any(axis=1).sum()),
        held_out=False,
        channels=channels,
        size=tuple(size.tolist()),
        mean=tuple((z.sum(axis=0) / count).tolist()),
        correlation=tuple(np.where(judged, worst.clip(-1, 1), 0).tolist()),
        wrong_size=named(wrong_size & judged),
        not_white=named(coloured & judged),
        exact=named(exact),
    )
