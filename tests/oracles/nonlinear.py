"""The extended and the cubature filter as in textbooks, from the moments of each function."""

import numpy as np
from scipy.stats import multivariate_normal


def wrap(values, periods):
    safe = np.where(periods, periods, 1)
    return np.where(periods, (values + safe / 2) % safe - safe / 2, values)


def extended(function, x, P, periods):
    """Return a function's mean, covariance and covariance with x. The slope is a complex step's."""
    slope = np.array([np.imag(function(x + 1e-30j * unit)) for unit in np.eye(len(x))]).T * 1e30
    return function(x), slope @ P @ slope.T, P @ slope.T


def unscented(function, x, P, periods):
    root = np.linalg.cholesky(len(x) * P).T
    steps, centre = np.vstack([root, -root]), function(x)
    changes = wrap(np.array([function(x + step) for step in steps]) - centre, periods)
    offsets = changes - changes.mean(axis=0)
    count = len(steps)
    return centre + changes.mean(axis=0), offsets.T @ offsets / count, steps.T @ offsets / count


def nonlinear_filter(moments, plant, y, u, state_periods, channel_periods):
    """Return each row's x, P, innovation and loglik. `plant` has functions for f, h, Q and R."""
    x, P, p = np.array(plant["x0"], float), plant["P0"], plant["parameters"]
    rows = []

    def at(name, k):
        return lambda x: np.array(plant[name](x, u[k], p))

    for k, row in enumerate(y):
        if k:
            x, P, _ = moments(at("f", k - 1), x, P, state_periods)
            x = wrap(x + plant["state_offset"], state_periods)
            P = P + plant["G"] @ plant["Q"](u[k - 1], p) @ plant["G"].T
        mean, S, cross = moments(at("h", k), x, P, channel_periods)
        innovation = wrap(row - mean - plant["output_offset"], channel_periods)
        seen, loglik = ~np.isnan(row), 0.0
        if seen.any():
            S = (S + plant["R"](u[k], p))[np.ix_(seen, seen)]
            gain = cross[:, seen] @ np.linalg.inv(S)
            x, P = wrap(x + gain @ innovation[seen], state_periods), P - gain @ S @ gain.T
            loglik = multivariate_normal(cov=S).logpdf(innovation[seen])
        rows.append((x, P, innovation, loglik))
    columns = map(np.array, zip(*rows, strict=True))
    return dict(zip(("x", "P", "innovation", "loglik"), columns, strict=True))
