"""Upper bounds on the size of each detector's state, for the C header.

They mirror the core's structs for fixed sizes, on a 64-bit machine. The exported crate asserts the
bound when it is compiled, so a mistake here cannot overrun a caller's memory.
"""

from dataclasses import dataclass

from ..model import Model

# Room for a struct's counters, flags and padding.
_SMALL = 16
_ALARM = 80


@dataclass(frozen=True)
class Parts:
    """The bytes of the parts that detectors are built from."""

    n: int
    m: int
    p: int
    real: int

    @classmethod
    def of(cls, models: list[Model], real: int) -> "Parts":
        """Return the parts for these models, in floats of `real` bytes."""
        states = max(model.n_states for model in models)
        return cls(states, models[0].n_outputs, models[0].n_inputs, real)

    def _reals(self, count: int, others: int = 0) -> int:
        return count * self.real + others

    @property
    def _gain(self) -> int:
        return self._reals(self.m * self.n + self.m + 1)

    @property
    def _covariance(self) -> int:
        return self._reals(self.n * self.n + self.n)

    @property
    def _motion(self) -> int:
        return self._covariance + self._reals(self.n * (2 * self.n + self.m + 1), _SMALL + 8)

    @property
    def _plant(self) -> int:
        n, m, p = self.n, self.m, self.p
        matrices = 3 * n * n + 2 * n * m + m * m + (n + m) * p + 2 * n + m
        sensor = self._reals(m * m + m * n + 2 * m, m + 8)
        return self._reals(matrices, _SMALL) + self._motion + 2 * sensor

    @property
    def _estimate(self) -> int:
        return self._reals(self.n) + self._covariance + self._gain

    @property
    def _settling(self) -> int:
        return self._covariance + self._reals(self.m, 32)

    @property
    def _track(self) -> int:
        return 2 * self._estimate + self._settling

    @property
    def _shared(self) -> int:
        """The feed, the workspace, an alarm and the settings."""
        n, m = self.n, self.m
        return self._reals(self.p + 2 * n * n + 2 * n + 2 * m * n + m * m + m, _ALARM + 160)

    def filter(self) -> int:
        """A Kalman filter, with what a detector adds to it in any case."""
        return self._shared + self._plant + self._track + self._reals(2 * self.n + self.m)

    def onset(self, models: int, window: int, ages: int) -> int:
        """An onset bank."""
        block = self._estimate + self._reals(1, _SMALL)
        table = (ages + 1) * self._gain + 2 * self._covariance + self._settling + 2 * _SMALL
        pool = (window + 1) * (block + 4) + table + self._motion + self._reals(self.n, 3 * _SMALL)
        pool += self._covariance + self._reals(2, 3 * _SMALL)  # A frame, without its tables.
        shared = self._shared + self._covariance + _SMALL
        return shared + models * (self._plant + self._track + pool + 32)

    def steady_onset(self, faults: int, window: int) -> int:
        """A steady-only onset bank."""
        pool = self._reals((window + 1) * (self.n + 1) + self.m, 32)
        return faults * pool + self._reals(self.n + self.m + self.p + 1, _ALARM + 80)

    def modes(self, modes: int, *, mixing: bool) -> int:
        """An isolation bank, or with `mixing` an IMM."""
        law = self._reals(2 * modes + 1 + self.n) + self._covariance if mixing else self._reals(6)
        return self._shared + 160 + modes * (self._plant + self._track + self._reals(9, 8) + law)

    def innovation(self) -> int:
        """An innovation test."""
        return self.filter() + self._reals(6 * self.m)

    def glr(self, faults: int, window: int) -> int:
        """A GLR."""
        n, m = self.n, self.m
        fault = self._reals(n + 3 * m + window * (n + m + 3) + 4, _SMALL)
        return self.filter() + self._reals(3 * n + m, 64) + faults * fault

    def detection(self, faults: int, window: int) -> int:
        """A detection filter."""
        n, m = self.n, self.m
        fault = self._reals(window * (n + 3) + n * n + n + 3 * m + 8, _ALARM + 64)
        rest = self._reals(8 * n * n + 6 * n * m + 2 * m * m + 6 * n + 4 * m, 160)
        return self._shared + self._plant + self._settling + rest + faults * fault

    def _lookback(self, span: int) -> int:
        n, m = self.n, self.m
        return self._reals((2 * span + 2) * (2 * n * n + n) + m * n + m + n + n * n, 64)

    def _judge(self, points: int) -> int:
        n, m = self.n, self.m
        chi2 = 4 * self._reals(n * n + n, 8 * n + 24) + self._reals(n)
        divergence = self._reals(points * (n + 4) + 4 * n * n + 2 * m * m + 6 * n + 4 * m + 8)
        return max(chi2, divergence) + 96

    def predictor(self, span: int, points: int) -> int:
        """A predictor test."""
        return self.filter() + self._lookback(span) + self._judge(points)

    def particles(self, modes: int, particles: int, span: int, points: int) -> int:
        """A particle bank."""
        particle = 2 * self._estimate + self._lookback(span) + self._reals(self.m + 3, 40)
        mode = self._plant + self._reals(modes + 9, 8)
        shared = self._shared + self._judge(points) + self._motion + self._reals(self.n, 240)
        return shared + modes * mode + particles * particle
