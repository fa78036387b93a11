"""A model from a healthy log."""

import math
from dataclasses import replace

import numpy as np

from .._base.arrays import Array
from .._base.limits import MAX_CHANNELS, MAX_INPUTS, MAX_STATES
from .._base.settings import whole
from ..errors import InputError
from ..model import Model
from ..model._data import as_named_table
from ..model._fitted import Training, channel_names, row_marks
from ..model._linear import with_fit
from ..model._matrices import spectral_radius
from ._autoregression import LEAST_VARIANCE, Autoregression, Mask, regress
from ._check import summarise
from ._gaps import regress_with_gaps
from ._realise import realise

_LEAST_VALUES = 30
_LONGEST_DEFAULT = 32
_FOLDS = 5
# In a longer log, a row has too little pull on the fit to be worth remembering.
_REMEMBERED_ROWS = 20_000


def fit(y: object, u: object = None, *, order: int | None = None) -> Model:
    """Return a model of a plant, from a log of it in good health.

    The model is an autoregression in state-space form, in which each channel has chosen its own
    terms. Its `report` says whether innovations on held-out rows are white and of the right size.

    Args:
        y: Evenly spaced rows by channels. NaN marks a missing value. A frame's column names become
            the model's `outputs`.
        u: Rows by inputs, with no gaps. A frame's names become the model's `inputs`, and columns of
            those names in `y` are left out. A named Series counts as a frame.
        order: The longest lag that a term may have. By default half the square root of the number
            of rows, up to 32 and to what the limit on states allows.

    Raises:
        InputError: The log is too short, too wide, or holds something other than numbers.
    """
    inputs, input_names = as_named_table("u", u, ()) if u is not None else (None, None)
    measured, names = as_named_table("y", y, input_names or ())
    rows, m = measured.shape
    inputs = np.empty((rows, 0)) if inputs is None else inputs
    channels = channel_names(names, m)
    _check_log(measured, inputs, channels)
    seen = ~np.isnan(measured)
    data, centre, scale = _standardised(np.hstack([measured, inputs]))
    longest = min(MAX_STATES // data.shape[1], rows // 4)
    if order is None:
        order = min(math.isqrt(int(seen.any(axis=1).sum())) // 2, _LONGEST_DEFAULT, longest)
    order = whole("order", order, 1, longest)

    fitted, filled = regress_with_gaps(data, seen, order)
    model = realise(fitted, filled, centre, scale).replace(outputs=names, inputs=input_names)
    errors = _held_out_errors(filled, seen, order)
    white = np.where(seen[order:], errors / np.sqrt(fitted.variance), np.nan)
    exact = fitted.variance <= LEAST_VARIANCE
    report = replace(
        summarise(white, channels, exact),
        held_out=True,
        drifting=tuple(name for name, flag in zip(channels, fitted.drifting, strict=True) if flag),
    )
    excess = np.vstack([np.zeros((order, m)), errors - fitted.errors(filled)])
    shift = _response(fitted, excess[-_REMEMBERED_ROWS:], spectral_radius(model.A))
    marks = row_marks(measured)[-_REMEMBERED_ROWS:]
    return with_fit(model, report, Training(marks, shift.astype(np.float32), scale[:m]))


def _check_log(y: Array, u: Array, channels: tuple[str, ...]) -> None:
    hint = "; is it transposed?" if y.shape[1] > len(y) > 0 else ""
    if not 1 <= y.shape[1] <= MAX_CHANNELS:
        raise InputError(f"y has {y.shape[1]} channels, but needs 1 to {MAX_CHANNELS}{hint}")
    if len(u) != len(y):
        raise InputError(f"u has {len(u)} rows, but needs one for each of the {len(y)} rows of y")
    if u.shape[1] > MAX_INPUTS:
        raise InputError(f"u has {u.shape[1]} inputs, but the limit is {MAX_INPUTS}")
    for name, array, bad in (("y", y, np.isinf(y)), ("u", u, ~np.isfinite(u))):
        if bad.any():
            row, column = np.argwhere(bad)[0]
            raise InputError(f"{name} is {array[row, column]} at row {row}, column {column}")
    for channel, count in zip(channels, (~np.isnan(y)).sum(axis=0), strict=True):
        if count < _LEAST_VALUES:
            raise InputError(
                f"channel {channel!r} has {count} value(s), but a fit needs at least "
                f"{_LEAST_VALUES}{hint}"
            )


def _standardised(log: Array) -> tuple[Array, Array, Array]:
    """Return the log with mean 0 and variance 1 in each column, and the centres and scales."""
    largest = np.nanmax(np.abs(log), axis=0)
    largest[largest == 0] = 1.0
    if (extreme := np.abs(np.log10(largest)) > 100).any():
        raise InputError(
            f"the log has a column of size {largest[extreme][0]:.3g}, whose variance a model "
            "cannot hold; rescale it"
        )
    centre, scale = np.nanmean(log, axis=0), np.nanstd(log, axis=0)
    constant = np.nanmax(log, axis=0) - np.nanmin(log, axis=0) <= 1e-14 * largest
    scale[constant] = largest[constant]
    return (log - centre) / scale * ~constant, centre, scale


def _held_out_errors(data: Array, seen: Mask, order: int) -> Array:
    """Return each block's errors under a fit, choice of terms included, to the other blocks."""
    rows = np.arange(order, len(data))
    errors = []
    for block in np.array_split(rows, _FOLDS):
        others = rows[(rows < block[0]) | (rows > block[-1])]
        fitted = regress(data, seen, order, others)
        errors.append(fitted.errors(data[block[0] - order : block[-1] + 1]))
    return np.vstack(errors)


def _response(fitted: Autoregression, excess: Array, radius: float) -> Array:
    """Return the change in the channels that adds `excess` to the equations' errors."""
    order, m = fitted.order, excess.shape[1]
    weights = fitted.weights[:, :, :m]
    # An unstable plant's response would overflow. With its pole mirrored, errors keep their size.
    if len(excess) * math.log(max(radius, 1)) > math.log(1e3):
        weights = weights * (radius ** (-2.0 * np.arange(order + 1)))[:, None]
    unmix = np.linalg.inv(weights[:, 0])
    feedback = unmix @ weights[:, :0:-1].reshape(m, -1)
    change = np.vstack([np.zeros((order, m)), excess @ unmix.T])
    for row in range(order, len(change)):
        change[row] -= feedback @ change[row - order : row].ravel()
    return change[order:]
