"""A sparse autoregression of standardised channels, one equation after another.

Channel j is regressed on the past of all channels and inputs, on the present inputs, and on the
present of the channels before it. The equations' errors are then uncorrelated, so each can choose
its terms alone, and a channel that nearly copies another costs a single term.
"""

import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from .._base.arrays import Array

Mask: TypeAlias = NDArray[np.bool_]
Rows: TypeAlias = NDArray[np.intp]

# The least noise, as a share of a channel's variance. It keeps R definite for exact copies.
LEAST_VARIANCE = 1e-10
# The 5% point of the Dickey-Fuller statistic with a constant.
_DICKEY_FULLER = -2.86
# A drifting level will leave the range that was fitted, so it needs this much more evidence.
_DRIFT_CAUTION = 4
_LEAST_ROWS = 10
_CHUNK = 4096


@dataclass(frozen=True, eq=False)
class Autoregression:
    """For each channel j: `sum(weights[j, lag] @ row[k - lag]) - constant[j]` is white noise."""

    weights: Array
    """Channels by lags by columns; a row has the channels and then the inputs."""
    constant: Array
    variance: Array
    drifting: Mask

    @property
    def order(self) -> int:
        """The longest lag that an equation may use."""
        return int(self.weights.shape[1]) - 1

    def errors(self, data: Array) -> Array:
        """Return each equation's error, for the rows that have a full past."""
        order = self.order
        terms = (
            data[order - lag : len(data) - lag] @ self.weights[:, lag].T for lag in range(order + 1)
        )
        return sum(terms, -self.constant)


def regress(data: Array, seen: Mask, order: int, rows: Rows) -> Autoregression:
    """Fit each equation on those of `rows` in which its channel was seen. `data` has no gaps."""
    channels, width = seen.shape[1], data.shape[1]
    total = _moments(data, order, rows)
    measured = [rows[seen[rows, j]] for j in range(channels)]
    measured = [some if len(some) >= _LEAST_ROWS else rows for some in measured]
    drifting = np.zeros(width, dtype=bool)
    for j, some in enumerate(measured):
        drifting[j] = _drifts(_moments(data[:, j : j + 1], order, some))
    weights, variance = np.empty((channels, len(total) - 1)), np.empty(channels)
    for j, some in enumerate(measured):
        sums = total
        if 2 * len(some) < len(rows):
            sums = _moments(data, order, some)
        elif len(some) < len(rows):
            sums = total - _moments(data, order, rows[~seen[rows, j]])
        weights[j], variance[j] = _equation(sums, j, channels, drifting)
    lags = weights[:, :-1].reshape(channels, order + 1, width)
    return Autoregression(lags, -weights[:, -1], variance, drifting[:channels])


def _moments(data: Array, order: int, rows: Rows) -> Array:
    """Return the sums of products of [row k, row k - 1, ..., row k - order, 1, 0] over `rows`.

    With the 0, every candidate term is the difference of two entries.

    One lag further back, a stretch of consecutive rows has the same products but for one row at
    each end. So only the products with row k are summed in full, which is `order` times less work.
    """
    taken = np.zeros(len(data) + 1, dtype=bool)
    taken[rows] = True
    before, last = np.flatnonzero(np.diff(taken)).reshape(-1, 2).T
    if 4 * len(last) > len(rows) or order * len(rows) < len(data):
        return _moments_by_row(data, order, rows)
    width = data.shape[1]
    size = (order + 1) * width
    present = np.hstack([data, np.ones((len(data), 1))]) * taken[:-1, None]
    first = np.zeros((order + 1, width + 1, width))
    for start in range(order, len(data), _CHUNK):
        part = present[start : start + _CHUNK].T
        for lag in range(order + 1):
            first[lag] += part @ data[start - lag : start - lag + part.shape[1]]
    total = np.zeros((size + 2, size + 2))
    total[[*range(width), size], :size] = np.hstack(list(first))
    total[size, size] = len(rows)
    ends = _moments_by_row(data, order - 1, before) - _moments_by_row(data, order - 1, last)
    for at in range(0, size - width, width):
        earlier = slice(at, at + width), slice(at, size - width)
        total[at + width : at + 2 * width, at + width : size] = total[earlier] + ends[earlier]
    total[:size, size] = total[size, :size]
    return np.triu(total) + np.triu(total, 1).T


def _moments_by_row(data: Array, order: int, rows: Rows) -> Array:
    """Return the same sums term by term, which suits few or scattered rows."""
    windows = sliding_window_view(data, order + 1, axis=0)[:, :, ::-1].transpose(0, 2, 1)
    size = (order + 1) * data.shape[1]
    total = np.zeros((size + 2, size + 2))
    for start in range(0, len(rows), _CHUNK):
        part = windows[rows[start : start + _CHUNK] - order].reshape(-1, size)
        part = np.hstack([part, np.ones((len(part), 1))])
        total[:-1, :-1] += part.T @ part
    return total


def _drifts(sums: Array) -> bool:
    """Return whether an augmented Dickey-Fuller test leaves one channel with a unit root."""
    count = sums[-2, -2]
    floor = count * LEAST_VARIANCE
    if sums[0, 0] - sums[0, -2] ** 2 / count <= floor:
        return False
    tests = []
    for lags in range(1, min(len(sums) - 3, int(count) // 4) + 1):
        terms = [*range(1, lags + 1), -2]
        inverse = np.linalg.inv(sums[np.ix_(terms, terms)] + floor / 100 * np.eye(lags + 1))
        slopes = inverse @ sums[terms, 0]
        squares = max(sums[0, 0] - slopes @ sums[terms, 0], floor)
        deviation = math.sqrt(squares / (count - lags - 1) * abs(inverse[:-1, :-1].sum()))
        # Akaike's criterion takes more lags than Schwarz's; too few hide a drift under noise.
        akaike = count * math.log(squares) + 2 * lags
        tests.append((akaike, (slopes[:-1].sum() - 1) / deviation))
    return bool(tests and min(tests)[1] > _DICKEY_FULLER)


def _equation(sums: Array, j: int, channels: int, drifting: Mask) -> tuple[Array, float]:
    """Return channel j's weights on the entries of `_moments`, and the variance of its error."""
    width, count = len(drifting), float(sums[-2, -2])
    one, zero = len(sums) - 2, len(sums) - 1
    lag, column = np.divmod(np.arange(one), width)
    levels = np.flatnonzero((lag > 0) | (column < j) | (column >= channels))
    steps = levels[levels + width < one]
    # The candidates are levels, steps from one row to the next, and the constant. Last comes
    # the target, which for a drifting channel is its step.
    plus = np.concatenate([levels, steps, [one, j]])
    target = j + width if drifting[j] else zero
    minus = np.concatenate([np.full(len(levels), zero), steps + width, [zero, target]])

    # Schwarz's criterion; a term from another column also pays for the search among so many.
    own, other = math.log(count), math.log(count) + 2 * math.log(one)
    cost = np.append(np.where(column[plus[:-2]] == j, own, other), [own, math.inf])
    risky = np.flatnonzero(drifting[column[levels]])
    cost[risky] = _DRIFT_CAUTION * other

    first = None if drifting[j] else len(plus) - 2
    choices = [_select(sums, plus, minus, cost, first)]
    if np.isin(choices[0][0], risky).any():
        # A level can be the best single term, and yet no better than a few steps together.
        wary = cost.copy()
        wary[risky] = math.inf
        choices.append(_select(sums, plus, minus, wary, first))
    floor = count * LEAST_VARIANCE
    chosen, slopes, squares = min(
        choices, key=lambda choice: count * math.log(max(choice[2], floor)) + cost[choice[0]].sum()
    )
    weights = np.zeros(len(sums))
    for ends, sign in ((plus, 1), (minus, -1)):
        np.add.at(weights, ends[[*chosen, -1]], sign * np.append(-slopes, 1))
    # The final prediction error: the variance on new rows, which the slopes' errors add to.
    variance = squares / (count - len(chosen)) * (1 + len(chosen) / count)
    return weights[:-1], max(variance, LEAST_VARIANCE)


def _select(
    sums: Array, plus: Rows, minus: Rows, cost: Array, first: int | None
) -> tuple[list[int], Array, float]:
    """Add the best term for as long as one gains more than it costs, starting with `first`.

    This is a Cholesky factorisation that picks its own pivots. Returns the terms, their slopes
    and the sum of squared errors.
    """

    def products(term: int) -> Array:
        row = sums[plus[term]] - sums[minus[term]]
        return np.asarray(row[plus] - row[minus])

    count = float(sums[-2, -2])
    floor = count * LEAST_VARIANCE
    left = sums[plus, plus] - 2 * sums[plus, minus] + sums[minus, minus]
    shared = products(-1)
    chosen: list[int] = []
    factor = np.zeros((0, len(plus)))
    while len(chosen) < count / 4:
        term = first
        if chosen or term is None:
            squares = max(left[-1], floor)
            # A term that the chosen ones already span has only rounding left.
            after = squares - shared**2 / np.where(left > 10 * floor, left, math.inf)
            gain = count * np.log(squares / np.maximum(after, floor)) - cost
            term = int(gain.argmax())
            if gain[term] <= 0:
                break
        row = (products(term) - factor[:, term] @ factor) / math.sqrt(left[term])
        factor, left, shared = np.vstack([factor, row]), left - row**2, shared - row * row[-1]
        chosen.append(term)
    return chosen, np.asarray(np.linalg.solve(factor[:, chosen], factor[:, -1])), float(left[-1])
