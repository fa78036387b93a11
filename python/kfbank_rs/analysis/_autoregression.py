"""Sparse autoregressions of standardised channels, in which each equation chooses its terms."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._base.arrays import Array
from ..model._terms import Equation
from ._moments import moments

Mask: TypeAlias = NDArray[np.bool_]
Rows: TypeAlias = NDArray[np.intp]
# What an equation may read: see `Channel`.
Kind: TypeAlias = Literal["alone", "together", "chained"]

# The least noise, as a share of a channel's variance. It keeps R definite for exact copies.
LEAST_VARIANCE = 1e-10
# The 5% point of the Dickey-Fuller statistic with a constant.
_DICKEY_FULLER = -2.86
# A drifting level will leave the range that was fitted, so it needs this much more evidence.
_DRIFT_CAUTION = 4
_LEAST_ROWS = 10
_FOLDS = 5
# In a long log, many terms are significant that take off less than this share of the variance.
_LEAST_GAIN = 0.003


@dataclass(frozen=True, eq=False)
class Table:
    """Logs end to end, to regress on."""

    data: Array
    """Rows by channels and then inputs, with no gaps."""
    seen: Mask
    """Rows by channels: the values that an equation is to predict."""
    age: Rows
    """Each row's number in its own log."""
    order: int
    delayed: tuple[tuple[int, int], ...] = ()
    """Columns whose lags are tried again from a delay onward, each with that delay."""
    turning: tuple[int, ...] = ()
    """Angles that go right round, so that only their steps mean anything."""

    @property
    def rows(self) -> Rows:
        """The rows that have a full past in their own log."""
        reach = self.order + max((delay for _, delay in self.delayed), default=0)
        return np.flatnonzero(self.age >= reach)


def errors_of(equation: Equation, channel: int, data: Array, rows: Rows) -> Array:
    """Return the channel less the equation's prediction, in `rows`."""
    errors = data[rows, channel] - equation.constant
    for column, lag, weight in zip(equation.columns, equation.lags, equation.weights, strict=True):
        errors -= weight * data[rows - lag, column]
    return np.asarray(errors)


def drifting_columns(table: Table) -> Mask:
    """Return which columns a unit root cannot be ruled out for."""
    drifting, rows = np.zeros(table.data.shape[1], dtype=bool), table.rows
    for j in range(table.seen.shape[1]):
        sums = moments(table.data[:, j : j + 1], table.order, _targets(table, j, rows))
        drifting[j] = j in table.turning or _drifts(sums)
    return drifting


def regress(table: Table, kind: Kind, drifting: Mask) -> list[Equation]:
    """Return an equation for each channel."""
    found = {
        j: _equation(table, sums[0], j, kind, drifting)
        for channels, _, sums in _shared_moments(table, 1)
        for j in channels
    }
    return [found[j] for j in sorted(found)]


def cross_validate(
    table: Table, kinds: Sequence[Kind], drifting: Mask
) -> list[tuple[list[Equation], Array]]:
    """Return each kind's equations, and its errors on held-out rows, with NaN in other rows.

    Each block of rows is predicted by a fit, choice of terms included, to the other blocks.
    """
    found: dict[tuple[Kind, int], Equation] = {}
    errors = {kind: np.full(table.seen.shape, np.nan) for kind in kinds}
    for channels, blocks, sums in _shared_moments(table, _FOLDS):
        total = sum(sums[1:], sums[0])
        for kind in kinds:
            found |= {(kind, j): _equation(table, total, j, kind, drifting) for j in channels}
        for block, own in zip(blocks, sums, strict=True):
            others = total - own
            for kind in kinds:
                for j in channels:
                    equation = _equation(table, others, j, kind, drifting)
                    errors[kind][block, j] = errors_of(equation, j, table.data, block)
    channels = list(range(table.seen.shape[1]))
    return [([found[kind, j] for j in channels], errors[kind]) for kind in kinds]


def _targets(table: Table, channel: int, rows: Rows) -> Rows:
    some = rows[table.seen[rows, channel]]
    return some if len(some) >= _LEAST_ROWS else rows


def _shared_moments(
    table: Table, folds: int
) -> Iterator[tuple[list[int], list[Rows], list[Array]]]:
    """Yield channels that were seen in the same rows, blocks of those rows, and their moments."""
    copies = [np.roll(table.data[:, column], delay) for column, delay in table.delayed]
    data, rows = np.column_stack([table.data, *copies]), table.rows
    groups = defaultdict(list)
    for j in range(table.seen.shape[1]):
        groups[np.packbits(table.seen[rows, j]).tobytes()].append(j)
    blocks = np.array_split(rows, folds)
    whole: list[Array] = []
    for channels in groups.values():
        targets = _targets(table, channels[0], rows)
        parts = [np.intersect1d(block, targets, assume_unique=True) for block in blocks]
        if 2 * len(targets) < len(rows):
            parts = np.array_split(targets, folds)
            yield channels, parts, [moments(data, table.order, part) for part in parts]
            continue
        # With few rows missing, it is quicker to take those out of the sums over all.
        whole = whole or [moments(data, table.order, block) for block in blocks]
        missing = [np.setdiff1d(block, targets, assume_unique=True) for block in blocks]
        sums = [
            own - moments(data, table.order, gone) if len(gone) else own
            for own, gone in zip(whole, missing, strict=True)
        ]
        yield channels, parts, sums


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


def _equation(table: Table, sums: Array, j: int, kind: Kind, drifting: Mask) -> Equation:
    """Return channel j's equation, from the `moments` of the columns and their delayed copies."""
    sources = [(column, 0) for column in range(table.data.shape[1])] + list(table.delayed)
    width, count = len(sources), float(sums[-2, -2])
    one, zero = len(sums) - 2, len(sums) - 1
    lag, place = np.divmod(np.arange(one), width)
    column, delay = np.array(sources)[place].T
    lag += delay
    is_input = column >= table.seen.shape[1]
    allowed = {
        "alone": (lag > 0) & (column == j),
        "together": (lag > 0) | (column != j),
        "chained": (lag > 0) | (column < j),
    }[kind]
    usable = np.flatnonzero(allowed | is_input)
    levels, steps = usable[~np.isin(column[usable], table.turning)], usable[usable + width < one]
    # The candidates are levels, steps from one row to the next, and the constant. Last comes
    # the target, which for a drifting channel is its step.
    plus = np.concatenate([levels, steps, [one, j]])
    target = j + width if drifting[j] else zero
    minus = np.concatenate([np.full(len(levels), zero), steps + width, [zero, target]])

    # Schwarz's criterion; a term from another column also pays for the search among so many.
    own, other = math.log(count), math.log(count) + 2 * math.log(one)
    if kind == "together":
        other = max(other, _LEAST_GAIN * count)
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
    weights[j] = 0
    used = np.flatnonzero(weights[:one])
    return Equation(
        columns=tuple(column[used].tolist()),
        lags=tuple(lag[used].tolist()),
        weights=tuple((-weights[used]).tolist()),
        constant=float(-weights[one]),
        deviation=math.sqrt(max(variance, LEAST_VARIANCE)),
    )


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
