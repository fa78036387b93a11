"""A fitted model as the terms of its equations, which is all that a `ChannelBank` runs."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Equation:
    """A channel is `constant`, plus each weight times a column some rows back, plus noise.

    The columns are the channels and then the inputs, each less its centre and over its scale.
    """

    columns: tuple[int, ...]
    lags: tuple[int, ...]
    weights: tuple[float, ...]
    constant: float
    deviation: float


@dataclass(frozen=True, kw_only=True)
class Calm:
    """The rows in which a channel has less noise, such as those with a machine switched off."""

    column: int
    """The input that tells them, or the channel itself, which is read one row back."""
    low: float
    high: float
    """They begin once that column has been within these bounds for `delay` rows."""
    delay: int
    deviations: tuple[float, ...]
    """Those of the equations `alone` and `together` there."""


@dataclass(frozen=True, kw_only=True)
class Angle:
    """A channel that wraps. Both numbers are in its own units."""

    period: float
    centre: float


@dataclass(frozen=True, kw_only=True)
class Channel:
    """All that `fit` found of one channel."""

    alone: Equation
    """From its own past and the inputs, so that no other channel can blind it."""
    together: Equation
    """From everything else, the present of the other channels included."""
    chained: Equation
    """From the past, and the present of the channels before it. These give the matrices."""
    drifting: bool
    """Whether a drift could not be ruled out."""
    low: float
    high: float
    """Values beyond these are out of range."""
    stuck: int
    """The repeats of one value that mean it is stuck, or 0 if no number does."""
    hold: int
    """The missing rows through which a reading stands, for a sensor that is read seldom."""
    held: bool
    """Whether a repeated value is the old reading, and not a new one."""
    wander: tuple[float, ...]
    """Alone and together: the share of held-out errors' variance that does not average out."""
    readings: int
    """The number that it was fitted to."""
    calm: Calm | None = None
    angle: Angle | None = None


@dataclass(frozen=True, kw_only=True)
class Terms:
    """The channels of a fitted model."""

    centre: tuple[float, ...]
    scale: tuple[float, ...]
    channels: tuple[Channel, ...]
    distinct: float
    """The number of independent residuals that would raise as many false alarms as these."""

    def depths(self, *kinds: str) -> list[int]:
        """Return the longest lag at which these kinds of equation read each column."""
        depths = [0] * len(self.centre)
        for equation in (getattr(channel, kind) for channel in self.channels for kind in kinds):
            for column, lag in zip(equation.columns, equation.lags, strict=True):
                depths[column] = max(depths[column], lag)
        return depths
