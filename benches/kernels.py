"""Each kernel's share of the core's peak arithmetic rate. A multiply-add is one operation."""

import fleet
import isolation
import kfbank_rs as kf
import onset
from harness import Block, Times, figure, fresh_job, settled_job, table
from peers import blas_job
from plants import MODEL, after_lead, dense_plant, healthy, with_gaps
from targets import large_jobs


def mean_work(n: int, m: float) -> float:
    """`A x`; then for each channel its innovation, the correction and the likelihood."""
    return n * n + m * (2 * n + 3)


def offsets_work(n: int, m: int, hypotheses: int) -> float:
    """The reference and the base as one matrix each; then each offset, its likelihood and λ."""
    return 2 * ((n + m) ** 2 + 2 * m) + hypotheses * (2 * m * n + m * (m + 3) / 2 + 2)


def general_work(n: int, m: float) -> float:
    """The mean work, `A P Aᵀ`, and for each channel `P h`, its variance, the gain and the update.

    Symmetric results count as triangles. What Joseph's form adds for safety does not count.
    """
    triangle = n * (n + 1) / 2
    return mean_work(n, m) + n**3 + n * triangle + m * (n * n + 2 * n + triangle)


def blocks() -> list[Block]:
    n, m, modes = MODEL.n_states, MODEL.n_outputs, len(isolation.MODES)
    mean, gappy, large = mean_work(n, m), general_work(n, 0.9 * m), dense_plant(50, 20)
    mixing = modes**2 * (n + n * (n + 1) / 2)
    # At this drop level every hypothesis lives out its window, which ends before the gains fade.
    full = onset.bank("0001", window=40, elder=False, beta=1e-300)
    full_job = settled_job("", full, after_lead(20_000))
    one = settled_job("", kf.KalmanFilter(MODEL), after_lead(100_000))
    one_gappy = fresh_job("", kf.KalmanFilter(MODEL), with_gaps(healthy(5000)))
    big = settled_job("", kf.KalmanFilter(large), kf.simulate(large, 2300, seed=1).y, lead=300)
    kernels = [
        ("Mean update", "One filter", one, mean),
        ("Mean update", "One filter, 50 states, 20 channels", big, mean_work(50, 20)),
        ("Mean update", "1000 streams", fleet.filter_jobs()[0], mean),
        ("Offsets from a base", "Onset bank, 40 alive", full_job, offsets_work(n, m, 40)),
        ("Mean update, posterior", "Isolation bank", isolation.bank_jobs(False)[0], modes * mean),
        ("Covariance update", "One filter", one_gappy, gappy),
        ("Covariance update", "50 states, 20 channels", large_jobs(True)[0], general_work(50, 18)),
        ("Covariance update", "Isolation bank", isolation.bank_jobs(True)[0], modes * gappy),
        ("Mixing", "IMM", isolation.imm_job(), modes * general_work(n, m) + mixing),
    ]
    peaks = [blas_job(size) for size in (96, 144, 240)]

    def text(times: Times) -> str:
        peak = max(1 / times[job] for job in peaks)
        lines = []
        for kernel, work, job, count in kernels:
            rate = count / times[job]
            lines.append((kernel, work, f"{count:,.0f}", figure(rate), f"{rate / peak:.0%}"))
        lines.append(("Matrix product", "BLAS, one thread", "", figure(peak), "100%"))
        header = "Kernel", "Work", "Operations per row", "Operations per ns", "Share of the peak"
        return table(header, lines, labels=2)

    return [Block("kernels", [*peaks, *(job for _, _, job, _ in kernels)], text)]
