"""A fitted model's terms as the core takes them: by their places in one history."""

import math
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

from .._base import rust
from ..model._terms import Channel, Terms


@dataclass(frozen=True, eq=False, repr=False)
class Layout:
    """The arguments of the core's `Terms`, which says what they are."""

    length: int
    columns: list[tuple[int, float, float]]
    equations: list[dict[str, Any]]
    terms: list[tuple[int, float]]

    def statics(self, dtype: str) -> str:
        """Return the Rust that holds it in flash."""

        def literal(value: Any) -> str:
            if isinstance(value, list):
                return f"[{', '.join(map(literal, value))}]"
            return rust.array(value, dtype) if isinstance(value, float) else str(value).lower()

        def struct(name: str, fields: dict[str, Any]) -> str:
            return f"{name} {{ {', '.join(f'{key}: {literal(v)}' for key, v in fields.items())} }}"

        keys = ("start", "centre", "scale")
        entries = {
            "Column": [struct("Column", dict(zip(keys, c, strict=True))) for c in self.columns],
            "Equations": [struct("Equations", own) for own in self.equations],
            "Term": [f"Term({place}, {literal([own, abs(own)])})" for place, own in self.terms],
        }
        lines = ["use kfbank::fitted::{Column, Equations, Term};"]
        for name, items in entries.items():
            lines += ["", f"static {name.upper().removesuffix('S')}S: &[{name}<Real>] = &["]
            lines += [*(f"    {item}," for item in items), "];"]
        return "\n".join(lines)

    def words(self) -> int:
        """Return a bound on the size of that, in floats."""
        return 3 * len(self.columns) + 18 * len(self.equations) + 3 * len(self.terms)


def lay_out(model: Terms) -> Layout:
    """Return the layout, in which each column has a place for every lag that is read."""
    channels, depths = model.channels, model.depths("alone", "together")
    depths[: len(channels)] = [max(depth, 1) for depth in depths[: len(channels)]]
    *starts, length = accumulate((depth + 1 for depth in depths), initial=0)
    centres = list(model.centre)
    terms: list[tuple[int, float]] = []
    equations = []
    for j, channel in enumerate(channels):
        centres[j] = channel.angle.centre if channel.angle else centres[j]
        bounds = [len(terms)]
        for own, present in (
            (channel.alone, False),
            (channel.together, False),
            (channel.together, True),
        ):
            for column, lag, weight in zip(own.columns, own.lags, own.weights, strict=True):
                if present == (lag == 0 and column < len(channels)):
                    terms.append((starts[column] + lag, weight))
            bounds.append(len(terms))
        equations.append({"bounds": bounds} | _fields(channel, j, starts, model.scale[j]))
    return Layout(length, list(zip(starts, centres, model.scale, strict=True)), equations, terms)


def _fields(channel: Channel, j: int, starts: list[int], scale: float) -> dict[str, Any]:
    calm, deviations = channel.calm, [channel.alone.deviation, channel.together.deviation]
    return {
        "constants": [channel.alone.constant, channel.together.constant],
        "deviations": deviations,
        "calm_deviations": list(calm.deviations) if calm else deviations,
        "calm_place": starts[calm.column] + (calm.column == j) if calm else 0,
        "calm_range": [calm.low, calm.high] if calm else [math.inf, math.inf],
        "calm_delay": calm.delay if calm else 0,
        "turn": channel.angle.period / scale if channel.angle else 0.0,
        "hold": channel.hold,
        "is_held": channel.held,
    }
