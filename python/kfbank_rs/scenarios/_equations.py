"""Drawing data from nonlinear models."""

import numpy as np

from .. import _core
from .._base.arrays import Array, contiguous
from .._base.covariance import checked_covariance, square_root
from .._base.settings import within
from ..errors import NumericalError
from ..model import NonlinearModel
from ..model._compiled import program_of, tabulate
from ..model._nonlinear import compiled_of, functions_of, noises_of

# The noises' matrices are made for so many rows at a time.
_PIECE = 1024


def draw_span(
    model: NonlinearModel, span: slice, u: Array, draws: tuple[Array, Array], x: Array, y: Array
) -> None:
    """Fill in a span of `x` and `y` from standard draws for the channels and for the process.

    Row 0 of `x` is given.
    """
    (v, w), functions, compiled = draws, functions_of(model), compiled_of(model)
    f = program_of(functions["f"], False).bound(model.parameters)
    for start in range(span.start, span.stop, _PIECE):
        rows = slice(start, min(start + _PIECE, span.stop))
        steps = slice(max(start, 1), rows.stop)
        before = slice(steps.start - 1, steps.stop - 1)
        if start == 0:
            x[:1] = _wrapped(x[:1], compiled.state_periods)
        drive = _noise(model, "Q", u[before], w[steps], before.start) @ model.G.T
        drive = contiguous(drive + model.state_offset)
        x[steps] = _core.iterate(f, u[before], drive, x[before.start], compiled.state_periods)
        seen = tabulate(functions["h"], model.parameters, x[rows], u[rows]) + model.output_offset
        seen += _noise(model, "R", u[rows], v[rows], start)
        y[rows] = _wrapped(seen, compiled.channel_periods)

        if (bad := np.argwhere(~np.isfinite(np.hstack([x[rows], y[rows]])))).size:
            row, column = bad[0]
            name, what, place, names = "f", "state", column, model.states
            if column >= model.n_states:
                name, what, place, names = "h", "channel", column - model.n_states, model.outputs
            raise NumericalError(
                f"at row {start + row} of the simulation, {name} gives no number for {what} {place}"
                f"{f' ({names[place]!r})' if names else ''}; is the plant unstable, or has the "
                "state left the range of a root or a logarithm?"
            )


def _noise(model: NonlinearModel, name: str, u: Array, draws: Array, first_row: int) -> Array:
    """Return noise of covariance `Q` or `R`, under inputs that begin at `first_row`."""
    covariance = getattr(noises_of(model), name)
    draws = draws[:, : len(covariance)]
    if name not in functions_of(model):
        return draws @ square_root(covariance).T
    stack = tabulate(functions_of(model)[name], model.parameters, u, u)
    if not (finite := np.isfinite(stack).all(axis=(1, 2))).all():
        row = first_row + np.argmin(finite)
        raise NumericalError(f"{name} gives no number for the inputs of row {row}")
    with within(f"counting from the inputs of row {first_row}" if first_row else "", ", "):
        stack = checked_covariance(name, stack, definite=name == "R")
    noise: Array = (square_root(stack) @ draws[..., None])[..., 0]
    return noise


def _wrapped(values: Array, periods: list[float]) -> Array:
    for column, period in enumerate(periods):
        if period:
            values[:, column] -= period * np.floor(values[:, column] / period + 0.5)
    return values
