"""Which rows and channels of a healthy log lie behind peaks of a statistic."""

from collections.abc import Sequence

import numpy as np

from .._base.arrays import Array
from ..detectors import KalmanFilter
from ..model import Model
from ..model._data import Rows
from ..model._fitted import channel_names
from ..model._matrices import core_matrices
from ._check import next_covariances, seen_part
from ._peaks import Excursions

_MOST_LISTED = 10
# The rows before a peak in which its cause is looked for.
_LOOK_BACK = 200


def causes(model: Model, runs: Sequence[Rows], peaks: Excursions) -> str:
    """Return words such as "row 12 ('flow'), row 80 ('level')" for the first of `peaks`."""
    listed = peaks[:_MOST_LISTED]
    names = channel_names(model.outputs, model.n_outputs)
    places = set()
    for log in np.unique(listed["log"]).tolist():
        kalman = KalmanFilter(model, form="bierman")
        innovation = np.asarray(kalman.run(runs[log], keep=["innovation"]).innovation)
        all_seen = np.ones((1, model.n_outputs), dtype=bool)
        S = next_covariances(core_matrices(model), np.asarray(kalman.P, float)[None], all_seen)[0]
        for peak in listed[listed["log"] == log]:
            rows = slice(max(peak["start"], peak["row"] - _LOOK_BACK), peak["row"] + 1)
            sizes = _sizes(innovation[rows], ~np.isnan(runs[log].y[rows]), S)
            channel = int(np.square(sizes / (sizes.max() or 1)).sum(axis=0).argmax())
            # A wild value echoes in later rows, sometimes more strongly.
            first = int((sizes[:, channel] >= sizes[:, channel].max() / 2).argmax())
            places.add((log, int(rows.start) + first, names[channel]))
    words = ", ".join(
        f"row {row}{f' of log {log}' if len(runs) > 1 else ''} ({name!r})"
        for log, row, name in sorted(places)
    )
    return f"{words} and {more} more" if (more := len(peaks) - len(listed)) else words


def _sizes(innovation: Array, seen: np.ndarray, S: Array) -> Array:
    """Return each innovation in deviations, given the others of its row, whatever their order."""
    inverse = np.linalg.inv(seen_part(S, seen))
    weighted = (inverse @ np.where(seen, innovation, 0)[:, :, None])[:, :, 0]
    return np.asarray(np.abs(weighted) / np.sqrt(np.abs(np.einsum("kii->ki", inverse))))
