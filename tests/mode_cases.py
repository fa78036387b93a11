"""Random banks of modes with a log, for the tests of the isolation bank and the IMM."""

from dataclasses import dataclass
from functools import cache, cached_property

import kfbank_rs as kf
import numpy as np
import pytest
from kfbank_rs._core import cpu_levels
from oracles.models import by_row, random_log, random_model, varying, with_fault, with_gaps

PRECISIONS = pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-8), ("float32", 2e-3)])
CHANGES = ("output_offset", "A", "R", "C", "Q", "B", "D", "state_offset")


@dataclass(frozen=True)
class Case:
    models: list[dict]
    y: np.ndarray
    u: np.ndarray
    prior: np.ndarray
    transition: np.ndarray

    @cached_property
    def modes(self):
        return {f"m{i}": kf.Model(**model) for i, model in enumerate(self.models)}

    @property
    def by_row(self):
        return [by_row(model, len(self.y)) for model in self.models]

    def varied(self, start, stop):
        """Per-row keywords for a span (A by mode, G for all), and each mode's model by row."""
        rng, rows, modes = np.random.default_rng(2), stop - start, self.by_row
        G = varying(rng, self.models[0], rows, ["G"])
        A = {f"m{i}": varying(rng, m, rows, ["A"])["A"] for i, m in enumerate(self.models)}
        for models, own in zip(modes, A.values(), strict=True):
            models[start:stop] = by_row(models[0], rows, G | {"A": own})
        return G | {"A": A}, modes


@cache
def make_case(count, size=(3, 2), rows=60, changes=CHANGES, gaps=(20, 30), **kind):
    """The log goes from the first mode to the last half-way."""
    rng = np.random.default_rng(count)
    models = [random_model(rng, *size, **kind)]
    models += [with_fault(rng, models[0], changes[i % len(changes)]) for i in range(count - 1)]
    y, u = random_log(rng, [models[0]] * (rows // 2) + [models[-1]] * (rows // 2))
    prior = rng.dirichlet(np.full(count, 3.0))
    transition = 0.8 * np.eye(count) + 0.2 * rng.dirichlet(np.ones(count), count)
    return Case(models, with_gaps(rng, y, *gaps) if gaps else y, u, prior, transition)


def each_cpu_level(monkeypatch):
    for level in cpu_levels():
        monkeypatch.setenv("KFBANK_CPU", level)
        yield level


def joined(parts):
    """The per-row outputs of several runs, as those of one."""
    names = ("probability", "log_probability", "mode", "x", "P")
    arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    return type("Joined", (), arrays)


def constant(**changes):
    """A scalar that never moves, measured with unit noise."""
    return kf.Model(**{"A": 1, "C": 1, "Q": 0, "R": 1, "x0": 0, "P0": 1} | changes)


def fixed(*levels):
    """Modes, named by their level, that differ only in a known mean."""
    return {str(level): constant(x0=level, P0=0) for level in levels}


def offsets(**levels):
    """The same, but with no state to mix, so that they serve an IMM too."""
    return {name: constant(P0=0, output_offset=level) for name, level in levels.items()}
