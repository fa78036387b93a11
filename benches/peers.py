"""The same work in other libraries. Each is imported only when it is needed."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import kfbank_rs as kf
import numpy as np
from harness import Array, Job
from scipy.linalg import solve_discrete_lyapunov


def matrices(model: kf.Model) -> tuple[Array, Array, Array, Array, Array]:
    """`A`, `C`, the process noise on the states, `R`, and the covariance at row 0."""
    A, C, G, Q, R = (np.array(getattr(model, name)) for name in "ACGQR")
    Q = G @ Q @ G.T
    return A, C, Q, R, solve_discrete_lyapunov(A, Q) if model.P0 is None else np.array(model.P0)


def statsmodels_filter(model: kf.Model, y: Array) -> Any:
    """A filter with statsmodels' defaults, which stop updating a settled gain."""
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    A, C, _, R, P0 = matrices(model)
    G, Q = np.array(model.G), np.array(model.Q)
    peer = KalmanFilter(
        len(C), len(A), len(Q), transition=A, design=C, selection=G, state_cov=Q, obs_cov=R
    )
    peer.bind(np.array(y, order="C"))
    peer.initialize_known(np.zeros(len(A)) if model.x0 is None else np.array(model.x0), P0)
    return peer


def filterpy_filter(model: kf.Model) -> Any:
    """A filter that is ready for the update of row 0."""
    from filterpy.kalman import KalmanFilter

    peer = KalmanFilter(model.n_states, model.n_outputs)
    peer.F, peer.H, peer.Q, peer.R, peer.P = matrices(model)
    peer.x = np.zeros(model.n_states)
    return peer


def filterpy_imm(modes: list[kf.Model], transition: Array, y: Array) -> Array:
    """Each row's mode probabilities."""
    from filterpy.kalman import IMMEstimator

    filters = [filterpy_filter(mode) for mode in modes]
    imm = IMMEstimator(filters, np.full(len(modes), 1 / len(modes)), transition)
    probability = np.empty((len(y), len(modes)))
    for k, row in enumerate(y):
        if k:
            imm.predict()
        imm.update(row)
        probability[k] = imm.mu
    return probability


def simdkalman_fleet(model: kf.Model) -> Callable[[Array], Array]:
    """Each stream's log-likelihood, with no other output asked for."""
    from simdkalman import KalmanFilter

    A, C, Q, R, P0 = matrices(model)
    peer = KalmanFilter(A, Q, C, R)
    off = dict.fromkeys(("smoothed", "states", "covariances", "observations"), False)

    def loglik(y: Array) -> Array:
        result = peer.compute(y, 0, np.zeros(len(A)), P0, log_likelihood=True, **off)
        return result.log_likelihood - y[0].size * math.log(2 * math.pi) / 2

    return loglik


def jax_bank(modes: list[kf.Model], forgetting: float, gaps: bool) -> Callable[[Array], Array]:
    """The log-odds bank as one jitted scan, with the filters under `vmap`.

    The modes may differ only in `C`. With `gaps`, missing channels are masked out.
    """
    import jax
    import jax.numpy as jnp
    from jax.scipy.linalg import solve_triangular

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    A, _, Q, R, P0 = matrices(modes[0])
    sensors = np.array([mode.C for mode in modes])

    def one_filter(x: Any, P: Any, C: Any, noise: Any, y: Any) -> tuple[Any, Any, Any]:
        root = jnp.linalg.cholesky(C @ P @ C.T + noise)
        white = solve_triangular(root, jnp.column_stack([y - C @ x, C @ P]), lower=True)
        error, gain = white[:, 0], white[:, 1:].T
        loglik = -error @ error / 2 - jnp.log(jnp.diag(root)).sum()
        return A @ (x + gain @ error), A @ (P - gain @ gain.T) @ A.T + Q, loglik

    def row(state: tuple[Any, Any, Any], y: Any) -> tuple[tuple[Any, Any, Any], Any]:
        (x, P, odds), C, noise = state, sensors, R
        if gaps:
            seen = ~jnp.isnan(y)
            noise = jnp.where(jnp.outer(seen, seen), R, np.eye(len(R)))
            C, y = sensors * seen[:, None], jnp.where(seen, y, 0)
        x, P, loglik = jax.vmap(one_filter, (0, 0, 0, None, None))(x, P, C, noise, y)
        odds = jax.nn.log_softmax(odds + loglik)
        return (x, P, forgetting * odds), jnp.exp(odds)

    count = len(modes)
    start = (np.zeros((count, len(A))), np.tile(P0, (count, 1, 1)), np.zeros(count))
    scan = jax.jit(lambda y: jax.lax.scan(row, start, y)[1])
    return lambda y: np.asarray(scan(y))


def blas_job(size: int, cores: int = 1) -> Job:
    """Matrix products that stay in the cache, a share for each core. A "row" is a multiply-add."""
    matrices = np.random.default_rng(0).random((cores, 3, size, size))
    count = 100_000_000 // size**3

    def multiply(own: Array) -> None:
        for _ in range(count):
            np.matmul(own[0], own[1], out=own[2])

    def work() -> None:
        with ThreadPoolExecutor(cores) as threads:
            list(threads.map(multiply, matrices))

    return Job(f"BLAS, {size} by {size}", work, cores * count * size**3, cores=cores)
