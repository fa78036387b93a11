"""One design over many streams: against simdkalman, and on two cores against one."""

from functools import cache, partial
from typing import Any

import kfbank_rs as kf
import numpy as np
from harness import Array, Block, Job, Times, comparison, figure, require_agreement, table
from onset import bank
from peers import blas_job, simdkalman_fleet
from plants import MODEL, streams


def fleet_job(name: str, detector: Any, y: Array, cores: int = 1) -> Job:
    work = partial(kf.run_many, detector, y, keep=(), workers=cores, progress=False)
    return Job(name, work, y.shape[0] * y.shape[1], cores=cores)


@cache
def filter_jobs() -> tuple[Job, Job, Job]:
    """1000 streams of 1000 rows: ours, simdkalman's, and ours on two cores."""
    y, ours, peer = streams(1000, 1000), kf.KalmanFilter(MODEL), simdkalman_fleet(MODEL)
    # Every row costs simdkalman the same, so the first of each stream do for timing it.
    short = np.ascontiguousarray(y[:, :25])
    results = kf.run_many(ours, short, keep=(), workers=1, progress=False)
    loglik = [results[i].loglik.sum() for i in range(len(y))]
    require_agreement("simdkalman's log-likelihood", loglik, peer(short))
    return (
        fleet_job("1000 filters", ours, y),
        Job("simdkalman, 1000 filters", partial(peer, short), short.shape[0] * short.shape[1]),
        fleet_job("1000 filters, two cores", ours, y, 2),
    )


@cache
def bank_jobs() -> tuple[Job, Job]:
    """32 streams of 5000 rows through the default bank for fault 0001: two cores, then one."""
    y, ours = streams(32, 5000), bank("0001")
    jobs = fleet_job("32 onset banks, two cores", ours, y, 2), fleet_job("32 onset banks", ours, y)
    two, one = ([result.statistic for result in job.work().values()] for job in jobs)
    require_agreement("The statistic on two cores", two, one, 0)
    return jobs


def blocks() -> list[Block]:
    ours, peer, two_cores = filter_jobs()
    pairs = {
        "32 onset banks": bank_jobs(),
        "1000 filters": (two_cores, ours),
        "BLAS products that share nothing": (blas_job(144, 2), blas_job(144)),
    }

    def text(times: Times) -> str:
        gains = [
            (work, f"{figure(times[one] / times[two])}×") for work, (two, one) in pairs.items()
        ]
        return table(("Work", "Two cores against one"), gains)

    cores = Block("cores", [job for pair in pairs.values() for job in pair], text)
    return [comparison("fleet", peer, ours, bank_jobs()[1]), cores]
