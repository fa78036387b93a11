"""The thresholds at which the innovation tests flag a chosen share of healthy rows."""

import math

import numpy as np


def level(test: str, channels: int, smoothing: float, rate: float) -> float:
    """Return the level that the settled statistic of `test` reaches with probability `rate`.

    For `"both"` the two tails are added, which errs on the safe side.
    """
    from scipy.optimize import brentq
    from scipy.special import chdtrc, chdtri

    plain = float(chdtri(channels, rate))
    if test in ("row", "mean") or smoothing == 1:
        return plain

    # The average is a weighted sum of chi-squares. Its tail comes from the saddle point of its
    # cumulant function (Lugannani and Rice), which gives level and tail for each tilt.
    weights = smoothing * (1 - smoothing) ** np.arange(math.ceil(30 / smoothing))
    sharpness = math.sqrt((2 - smoothing) / smoothing)

    def level_and_tail(closeness: float) -> tuple[float, float]:
        tilt = -math.expm1(-closeness) / (2 * smoothing)
        tilted = weights / (1 - 2 * tilt * weights)
        average = channels * float(tilted.sum())
        cumulant = -channels / 2 * float(np.log1p(-2 * tilt * weights).sum())
        root = math.sqrt(2 * (tilt * average - cumulant))
        scaled_tilt = tilt * math.sqrt(2 * channels * float(tilted @ tilted))
        density = math.exp(-root * root / 2) / math.sqrt(2 * math.pi)
        tail = math.erfc(root / math.sqrt(2)) / 2 + density * (1 / scaled_tilt - 1 / root)
        statistic = channels + (average - channels) * sharpness
        return statistic, tail + (float(chdtrc(channels, statistic)) if test == "both" else 0)

    # Just above the mean the tail is a little under a half, and the formula is 0/0 at it.
    low = 1e-3 * math.sqrt(smoothing / channels)
    if level_and_tail(low)[1] <= rate:
        return level_and_tail(low)[0]
    return level_and_tail(brentq(lambda x: level_and_tail(x)[1] - rate, low, 12.0))[0]
