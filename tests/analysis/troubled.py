"""Healthy logs with the troubles of real sensors, each with a fault that must be found."""

from dataclasses import dataclass, field

import numpy as np
from scipy.signal import lfilter

ONSET = 500


def ar(rng, rows, pole, deviation):
    """A settled autoregression."""
    noise = rng.normal(0, deviation, rows)
    noise[0] /= np.sqrt(1 - pole**2)
    return lfilter([1], [1, -pole], noise)


def switched(rng, rows, shortest, longest):
    """0 and 1 by turns, from anywhere in the cycle."""
    lengths = rng.integers(shortest, longest + 1, rows // shortest + 4)
    return np.repeat(np.arange(len(lengths)) % 2, lengths)[rng.integers(2 * shortest) :][:rows]


@dataclass
class Case:
    """`log(rng, rows)` gives `y`, or `y` and `u`."""

    log: object
    channel: int = 1
    size: float = 5
    onset: int = ONSET
    within: int = 100
    options: dict = field(default_factory=dict)
    healthy: object = None
    """Gives the logs to fit to, if they are not just a long `log`."""
    fault: object = None
    """Changes `y` in place, and may return another onset."""

    def draw(self, rng, rows):
        made = self.log(rng, rows)
        return made if isinstance(made, tuple) else (made, None)

    def training(self, rng):
        return self.healthy(rng) if self.healthy else self.draw(rng, 30_000)

    def faulty(self, rng):
        y, u = self.draw(rng, self.onset + 1000)
        if self.fault:
            return y, u, self.fault(y, u) or ONSET
        y[self.onset :, self.channel] += self.size
        return y, u, self.onset


def paired(rng, first):
    return np.column_stack([first, ar(rng, len(first), 0.5, 1)])


def spikes(count=1, length=1, size=1000, **more):
    def log(rng, rows):
        return paired(rng, ar(rng, rows, 0.5, 1))

    def healthy(rng):
        y = log(rng, 30_000)
        for start in rng.integers(100, 29_000, count):
            y[start : start + length, 0] += size * rng.choice([-1, 1])
        return y, None

    return Case(log, healthy=healthy, **more)


def coarse(level=20, deviation=0.065, step=1, pole=0.9, **more):
    def log(rng, rows):
        return paired(rng, step * np.round(level + ar(rng, rows, pole, deviation)))

    return Case(log, **more)


def runs(joined=False, lengths=(1000,) * 30, start=60, pole=0.99, **more):
    def log(rng, rows):
        fading = rng.uniform(-start, start) * pole ** np.arange(rows)
        return paired(rng, ar(rng, rows, pole, 1) + fading)

    def healthy(rng):
        logs = [log(rng, rows) for rows in lengths]
        return np.vstack(logs) if joined else logs, None

    return Case(log, healthy=healthy, **more)


def seldom(every=50, held=True, regular=True, pole=0.99, step=0, **more):
    """Two sensors of one quantity, of which the second is read seldom."""

    def log(rng, rows):
        y = ar(rng, rows, pole, 0.3)[:, None] + rng.normal(0, 0.3, (rows, 2))
        row = np.arange(rows)
        is_read = (row + rng.integers(every)) % every == 0
        is_read = is_read if regular else rng.random(rows) < 1 / every
        y = step * np.round(y / step) if step else y
        if held:
            y[:, 1] = y[np.maximum.accumulate(row * is_read), 1]
        else:
            y[~is_read, 1] = np.nan
        return y

    return Case(log, **{"channel": int(not held), "size": 3, "within": 100 if held else 200} | more)


def stuck(pole=0.95, step=0):
    def log(rng, rows):
        first = ar(rng, rows, pole, 1)
        return paired(rng, step * np.round(first / step) if step else first)

    def fault(y, u):
        y[ONSET:, 0] = y[ONSET, 0]

    return Case(log, channel=0, fault=fault)


def angle(turn=360, low=-180, centre=150, speed=0, pole=0.99, size=-40, named=True):
    """All but `turn` are in degrees."""

    def wrap(degrees):
        return ((degrees - low) % 360 + low) * turn / 360

    def log(rng, rows):
        start = rng.uniform(0, 360) if speed else centre
        return wrap(start + speed * np.arange(rows) + ar(rng, rows, pole, 2))[:, None]

    def fault(y, u):
        y[ONSET:] = wrap(y[ONSET:] * 360 / turn + size)

    return Case(log, channel=0, fault=fault, options={"angles": {"y[0]": turn}} if named else {})


def schedule(period=288, smooth=False, pole=0, any_phase=False, days=None, **more):
    def log(rng, rows):
        phase = (np.arange(rows) + any_phase * rng.integers(period)) % period / period
        shape = 0.5 - np.cos(2 * np.pi * phase) / 2 if smooth else (phase >= 0.375) & (phase < 0.75)
        return (60 * shape + ar(rng, rows, pole, 1))[:, None]

    healthy = days and (lambda rng: (log(rng, days * period), None))
    return Case(log, channel=0, size=15, options={"period": period}, healthy=healthy, **more)


def dead_time(delay=60, shortest=100, longest=100, pole=0.5, smooth=False):
    def log(rng, rows):
        total = rows + 500
        u = ar(rng, total, 0.98, 1) if smooth else 10.0 * switched(rng, total, shortest, longest)
        y = lfilter([1 - pole], [1, -pole], np.roll(u, delay)) + rng.normal(0, 0.1, total)
        return y[500:, None], u[500:, None]

    return Case(log, channel=0, size=2)


def on_off(shortest=400, longest=400, pole=0, off=0.02):
    def log(rng, rows):
        on = switched(rng, rows + 200, shortest, longest).astype(float)
        y = lfilter([50 * (1 - pole)], [1, -pole], on) + rng.normal(0, np.where(on, 2, off))
        return y[200:, None], on[200:, None]

    def fault(y, u):
        is_off = u[:, 0] == 0
        wait = min(100, shortest // 2)
        settled = np.convolve(is_off, np.ones(wait + 20))[: len(y)] == wait + 20
        onset = ONSET + int(settled[ONSET:].argmax()) - 20
        y[onset:, 0] += 0.5 * is_off[onset:]
        return onset

    return Case(log, channel=0, fault=fault)


def rounded_later(decimals=2, deviation=1, **more):
    def exact(rng, rows):
        p = 30 + ar(rng, rows, 0.9, deviation)
        return np.column_stack([p, 0.97 * p + 1.234, ar(rng, rows, 0.5, 1)])

    def log(rng, rows):
        return exact(rng, rows).round(decimals)

    return Case(log, healthy=lambda rng: (exact(rng, 30_000), None), **{"channel": 2} | more)


def with_gaps(case, share=0.1):
    def log(rng, rows):
        y, u = case.draw(rng, rows)
        return np.where(rng.random(y.shape) < share, np.nan, y), u

    return Case(**vars(case) | {"log": log})


CASES = {
    "one spike": spikes(),
    "coarse sensor": coarse(),
    "runs as a list": runs(),
    "runs joined": runs(joined=True),
    "held values": seldom(),
    "stuck sensor": stuck(),
    "wrapping angle": angle(),
    "daily schedule": schedule(),
    "dead time": dead_time(),
    "on and off": on_off(),
    "sparse sensor": seldom(held=False),
    "rounded later": rounded_later(),
}

VARIANTS = {
    "spike, fault on its channel": spikes(channel=0),
    "40 spikes": spikes(40, channel=0),
    "1300 spikes": spikes(1300, channel=0),
    "small spikes": spikes(30, size=15, channel=0),
    "spikes of 1e37": spikes(3, size=9.9e37, channel=0),
    "bursts of 8": spikes(5, 8, channel=0),
    "bursts of 25": spikes(2, 25, channel=0),
    "coarse, fault on it": coarse(channel=0, size=3),
    "coarse at an edge": coarse(20.5, channel=0, size=4),
    "coarse and slow": coarse(deviation=0.02, pole=0.999, channel=0, size=4),
    "coarse in tenths": coarse(deviation=0.1, step=0.1, channel=0, size=0.4),
    "coarse, never moved": coarse(deviation=0.04),
    "unequal runs": runs(lengths=(3000, 40, 700, 5, 9000, 200, 1500, 12_000)),
    "short runs": runs(lengths=(100,) * 200),
    "runs, fault on them": runs(channel=0, size=15),
    "joined, wide starts": runs(joined=True, start=600, pole=0.95, channel=0, size=15),
    **{f"held for {rows}": seldom(rows) for rows in (3, 10, 16, 25, 100)},
    "held irregularly": seldom(30, regular=False, size=4),
    "held and rounded": seldom(step=0.1),
    "held, fault on it": seldom(20, channel=1),
    **{f"read every {rows}": seldom(rows, held=False) for rows in (2, 5, 20, 100)},
    "read irregularly": seldom(30, held=False, regular=False),
    "sparse, fault on the other": seldom(held=False, channel=0, within=100),
    "stuck and slow": stuck(0.999),
    "stuck and rounded": stuck(step=0.5),
    "angle unnamed": angle(named=False),
    "radians": angle(2 * np.pi),
    "radians unnamed": angle(2 * np.pi, low=0, centre=10, named=False),
    "compass": angle(low=0, centre=355),
    "angle that seldom wraps": angle(centre=100),
    "angle that turns": angle(speed=3),
    "angle that spins": angle(speed=-50, named=False),
    "angle that wanders": angle(pole=0.99999),
    "angle with gaps": with_gaps(angle(centre=175)),
    "turning with gaps": with_gaps(angle(speed=10)),
    "schedule at any phase": schedule(any_phase=True),
    "smooth schedule": schedule(smooth=True, any_phase=True),
    "noisy schedule": schedule(96, pole=0.8, any_phase=True),
    "short schedule": schedule(24, any_phase=True),
    "very short schedule": schedule(7, any_phase=True),
    "long schedule": schedule(1440, onset=2000),
    "a week of schedule": schedule(days=7),
    "schedule with gaps": with_gaps(schedule(), 0.03),
    **{f"dead time of {rows}": dead_time(rows, 20, 300) for rows in (12, 20, 33, 120, 200)},
    "regular dead time of 150": dead_time(150),
    "dead time, slow plant": dead_time(60, 20, 300, pole=0.95),
    "dead time, smooth input": dead_time(80, smooth=True),
    "dead time with gaps": with_gaps(dead_time()),
    "on and off irregularly": on_off(150, 600),
    "on and off with a lag": on_off(pole=0.8),
    "on and off quickly": on_off(60, 100),
    "exactly 0 while off": on_off(off=0),
    "on and off with gaps": with_gaps(on_off()),
    "rounded, fault on the copy": rounded_later(channel=1),
    "rounded to one decimal": rounded_later(1),
    "rounded and small": rounded_later(deviation=0.1),
    "held with gaps": with_gaps(seldom(size=4)),
}
