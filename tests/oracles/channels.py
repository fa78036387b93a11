"""The channel bank as its manual describes it, one value at a time."""

from typing import NamedTuple

import numpy as np

from oracles.kalman import advance

# What is averaged, whether it is the size, the span, and the clip.
AVERAGES = [
    (source, of_size, span, 2.0 if span == 64 else np.inf)
    for of_size in (False, True)
    for source in ("alone", "together")
    for span in (4, 16, 64)
] + [("level", False, 16, np.inf), ("level", False, 64, np.inf), ("level", False, 512, 1.5)]


def mean_size(clip):
    grid = np.linspace(0, 12, 1_200_001)
    return np.trapezoid(np.minimum(grid, clip) * np.exp(-(grid**2) / 2), grid) * np.sqrt(2 / np.pi)


MEAN_SIZE = {clip: mean_size(clip) for clip in (2.0, np.inf)}


class Filters:
    """Residuals from textbook filters, by inverting the innovations' covariance."""

    def __init__(self, model):
        self.model, self.beliefs = model, {"clean": None, "full": None}

    def residuals(self, which, y, u, left_out):
        y = np.where(left_out, np.nan, y)
        model, seen = self.model, ~np.isnan(y)
        # A row with nothing measured leaves the prediction.
        predicted, _, _ = advance(self.beliefs[which], model, y * np.nan, u)
        H = np.hstack([model["C"], np.eye(len(y))])[seen]
        S, r = H @ predicted.cov @ H.T, advance(self.beliefs[which], model, y, u)[1][seen]
        found = np.full((len(y), 2), np.nan)
        found[seen, 0] = r / np.sqrt(np.diag(S))
        found[seen, 1] = np.linalg.solve(S, r) / np.sqrt(np.diag(np.linalg.inv(S)))
        return found

    def take(self, y, u, left_out):
        for which, row in (("clean", np.where(left_out, np.nan, y)), ("full", y)):
            self.beliefs[which] = advance(self.beliefs[which], self.model, row, u)[0]


class Terms:
    """Residuals from the table of a fitted model with no held channel, angle or calm rows."""

    def __init__(self, table):
        self.table, self.pasts = table, {"clean": [], "full": []}

    def predict(self, which, present, j, kind):
        own, rows = self.table["channels"][j][kind], [*self.pasts[which], present]
        value, doubt = own["constant"], 0
        for column, lag, weight in zip(own["columns"], own["lags"], own["weights"], strict=True):
            past = rows[-1 - lag][column] if lag < len(rows) else (0, 1e6)
            value, doubt = value + weight * past[0], doubt + abs(weight) * past[1]
        return value, doubt, own["deviation"]

    def filled(self, which, present, j, kind):
        value, doubt, deviation = self.predict(which, present, j, kind)
        return value, min(doubt + deviation, 1e6)

    def present(self, which, y, u, left_out):
        values = (np.r_[y, u] - self.table["centre"]) / self.table["scale"]
        present = [(value, 0) for value in values]
        for j in np.flatnonzero(left_out | np.isnan(y)):
            present[j] = self.filled(which, present, j, "alone")
        return present

    def residuals(self, which, y, u, left_out):
        present, found = self.present(which, y, u, left_out), np.full((len(y), 2), np.nan)
        for j in np.flatnonzero(~left_out & ~np.isnan(y)):
            for at, kind in enumerate(("alone", "together")):
                value, doubt, deviation = self.predict(which, present, j, kind)
                found[j, at] = (present[j][0] - value) / np.hypot(doubt, deviation)
        return found * min((len(self.pasts[which]) + 1) / 64, 1)

    def take(self, y, u, left_out):
        clean = self.present("clean", y, u, left_out)
        for j in np.flatnonzero(left_out | np.isnan(y)):
            other = self.filled("clean", clean, j, "together")
            clean[j] = other if other[1] < clean[j][1] else clean[j]
        self.pasts["full"].append(self.present("full", y, u, np.zeros(len(y), bool)))
        self.pasts["clean"].append(clean)


class Channel:
    def __init__(self, limits):
        self.levels = np.array(limits[:15])
        self.wild, self.mean, self.deviation, self.middle, self.reach, self.stuck = limits[15:]
        self.averages, self.values, self.wild_run = np.zeros(15), [], 0
        self.in_alarm, self.quiet, self.episode = False, np.inf, None

    def observe(self, y, residuals):
        self.values.append(y)
        self.wild_run = self.wild_run + 1 if abs(residuals).max() > self.wild else 0
        level = (y - self.mean) / self.deviation
        sources = {"alone": residuals[0], "together": residuals[1], "level": level}
        for at, (source, of_size, span, clip) in enumerate(AVERAGES):
            value = np.clip(sources[source], -min(clip, self.wild), min(clip, self.wild))
            most = 1.1 * self.levels[at]
            old = np.clip(self.averages[at], -np.inf if of_size else -most, most)
            # The core keeps that mean in single precision.
            value = abs(value) - float(np.float32(MEAN_SIZE[clip])) if of_size else value
            self.averages[at] = old + (value - old) / (min(span, 64) if self.in_alarm else span)

    @property
    def score(self):
        if not self.values:
            return 0
        sizes = np.where([own[1] for own in AVERAGES], self.averages, abs(self.averages))
        last = np.array(self.values[-3:])
        outside = abs(last - self.middle).min() / self.reach if len(last) == 3 else 0
        earlier = np.flatnonzero(np.array(self.values) != self.values[-1])
        repeats = len(self.values) - 2 - (earlier[-1] if len(earlier) else -1)
        return max((sizes / self.levels).max(), outside, repeats / self.stuck, 0)


class Watched(NamedTuple):
    score: np.ndarray
    flag: np.ndarray
    episodes: list  # of [start, end, channel, peak]


def channel_bank(predictor, limits, y, u, quiet=50):
    channels, scores, flags, episodes = [Channel(own) for own in limits], [], [], []
    for row, (values, inputs) in enumerate(zip(y, u, strict=True)):
        in_alarm = np.array([own.in_alarm for own in channels])
        residuals = predictor.residuals("full", values, inputs, in_alarm & False)
        left_out = in_alarm.copy()
        while True:
            residuals[~left_out] = predictor.residuals("clean", values, inputs, left_out)[~left_out]
            wild = [
                j
                for j, own in enumerate(channels)
                if not left_out[j] and own.wild_run < 3 and abs(residuals[j]).max() > own.wild
            ]
            if not wild:
                break
            left_out[max(wild, key=lambda j: abs(residuals[j]).sum())] = True
        predictor.take(values, inputs, left_out)

        seen = [(j, own) for j, own in enumerate(channels) if not np.isnan(values[j])]
        for j, own in seen:
            own.observe(values[j], residuals[j])
        while over := [(own.score, j) for j, own in seen if not own.in_alarm and own.score >= 1]:
            j = max(over)[1]
            if channels[j].quiet >= quiet:
                channels[j].episode = [row, None, j, 0]
                episodes.append(channels[j].episode)
            channels[j].in_alarm, channels[j].episode[1] = True, None
            for own in channels:
                own.averages[[at[0] == "together" and not own.in_alarm for at in AVERAGES]] = 0
        for _, own in seen:
            if own.quiet < quiet or own.in_alarm:
                own.quiet = own.quiet + 1 if own.score < 0.75 else 0
                own.episode[3] = max(own.episode[3], own.score)
            if own.in_alarm and own.score < 0.75:
                own.in_alarm, own.episode[1] = False, row
        scores.append([own.score for own in channels])
        flags.append(any(own.in_alarm for own in channels))
    return Watched(np.array(scores), np.array(flags), sorted(episodes, key=lambda e: (e[0], e[2])))
