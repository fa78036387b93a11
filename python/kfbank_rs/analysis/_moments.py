"""Sums of products of lagged columns, from which every regression on them follows."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from .._base.arrays import Array

_CHUNK = 4096


def moments(data: Array, order: int, rows: NDArray[np.intp]) -> Array:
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


def _moments_by_row(data: Array, order: int, rows: NDArray[np.intp]) -> Array:
    """Return the same sums term by term, which suits few or scattered rows."""
    windows = sliding_window_view(data, order + 1, axis=0)[:, :, ::-1].transpose(0, 2, 1)
    size = (order + 1) * data.shape[1]
    total = np.zeros((size + 2, size + 2))
    for start in range(0, len(rows), _CHUNK):
        part = windows[rows[start : start + _CHUNK] - order].reshape(-1, size)
        part = np.hstack([part, np.ones((len(part), 1))])
        total[:-1, :-1] += part.T @ part
    return total
