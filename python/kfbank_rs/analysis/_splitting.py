"""Thresholds for alarms too rare to wait for, by subset simulation (a form of splitting).

A particle is the noise of a stretch of rows, and its score is the highest statistic in the second
half of the stretch. Each stage keeps the best fifth of the particles, and makes a full set from
them by random moves that keep the noise Gaussian and the score above the cut. So each stage looks
at peaks five times as rare, and nothing is assumed about the shape of the tail.
"""

import math

import numpy as np

from .._base.arrays import Array
from ..detectors._protocol import UnsettledError
from ._probe import Probe
from ._record import Estimate

_REPLICATES = 10
_STUDENT = 2.262  # The 97.5% point, for ten replicates.
_CHAIN = 5
_MOVES = 2
LEAST_PARTICLES = 50
_MOST_PARTICLES = 5000


def rows_per_particle(interval: float, memory: int) -> float:
    """Return the rows that `split` simulates in all, for each particle of a stage."""
    stages = max(math.log(interval / memory / 3) / math.log(_CHAIN), 0) + 0.5
    return _REPLICATES * 2 * memory * (1 + stages * _MOVES * (_CHAIN - 1) / _CHAIN)


def split(probe: Probe, interval: float, memory: int, particles: float) -> Estimate:
    """Return the level that new peaks reach once in `interval` rows.

    `memory` is the rows that such a peak lasts. Independent replicates give the uncertainty.
    """
    chains = int(min(particles, _MOST_PARTICLES)) // _CHAIN
    wanted = memory / interval
    replicates = [_replicate(probe, memory, chains, 3 * wanted) for _ in range(_REPLICATES)]

    def chances(level: float) -> Array:
        # A peak that began in the first half is not a new one.
        return np.array([w[(early < level) & (level <= s)].sum() for s, early, w in replicates])

    def level_for(chance: float) -> float:
        low = min(float(np.median(scores[: chains * _CHAIN])) for scores, _, _ in replicates)
        high = max(float(scores.max()) for scores, _, _ in replicates)
        for _ in range(40):
            level = (low + high) / 2
            if chances(level).mean() > chance:
                low = level
            else:
                high = level
        return high

    threshold = level_for(wanted)
    factor = math.exp(_STUDENT * chances(threshold).std(ddof=1) / math.sqrt(_REPLICATES) / wanted)
    return Estimate(threshold, level_for(wanted * factor), level_for(wanted / factor))


def _replicate(probe: Probe, memory: int, chains: int, rarest: float) -> Array:
    """Return a weighted sample, in three rows: score, highest statistic just before, weight."""
    rng, count = probe.rng, chains * _CHAIN
    noise = rng.standard_normal((count, 2 * memory, probe.channels))
    peaks = _peaks(probe, noise)
    chance, step = 1.0, 0.6
    strata = []
    while chance > rarest:
        cut = np.sort(peaks[0])[-chains - 1]
        above = peaks[0] > cut
        if not above.any():
            raise UnsettledError("the statistic hardly moves on healthy data")
        strata.append(np.vstack([peaks[:, ~above], np.full(count - above.sum(), chance / count)]))
        chance *= above.mean()
        # Ties at the cut leave fewer seeds than chains.
        seeds = np.resize(rng.permutation(np.flatnonzero(above)), chains)
        now, now_peaks = noise[seeds], peaks[:, seeds]
        for link in range(_CHAIN):
            for _ in range(_MOVES if link else 0):
                moved = math.sqrt(1 - step**2) * now + step * rng.standard_normal(now.shape)
                moved_peaks = _peaks(probe, moved)
                kept = moved_peaks[0] > cut
                now[kept], now_peaks[:, kept] = moved[kept], moved_peaks[:, kept]
                step = min(step * math.exp((kept.mean() - 0.35) / 2), 1.0)
            place = slice(link * chains, (link + 1) * chains)
            noise[place], peaks[:, place] = now, now_peaks
    strata.append(np.vstack([peaks, np.full(count, chance / count)]))
    return np.hstack(strata)


def _peaks(probe: Probe, noise: Array) -> Array:
    """Return each particle's score, and its highest statistic in the quarter before that half.

    Particles run end to end as one log. In the first quarter the one before is forgotten.
    """
    count, rows, channels = noise.shape
    peaks = np.empty((2, count))
    step = max(probe.piece // rows, 1)
    for start in range(0, count, step):
        statistic = probe.run(noise[start : start + step].reshape(-1, channels)).reshape(-1, rows)
        peaks[0, start : start + step] = statistic[:, rows // 2 :].max(axis=1)
        peaks[1, start : start + step] = statistic[:, rows // 4 : rows // 2].max(axis=1)
    return peaks
