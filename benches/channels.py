"""What a fitted model of 25 channels costs under a channel bank, and under an innovation test.

Give it healthy CSV logs to use in place of a simulated plant. Columns named `time` and `fault` are
left out.
"""

import os

os.environ.update(OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1", VECLIB_MAXIMUM_THREADS="1")

import argparse
import tempfile
import warnings
from pathlib import Path

import kfbank_rs as kf
import numpy as np
import pandas as pd
from harness import Array, Job, best_times, figure, fresh_job, pin, print_machine, table
from kfbank_rs.model._linear import terms_of

CHANNELS = 25
ROWS = 20_000
# The innovation test takes too long for more.
FEW_ROWS = 30


def simulated() -> list[Array]:
    """Sensors of twelve hidden oscillators, which need long lags."""
    rng = np.random.default_rng(1)
    turns = [np.exp(1j * angle) * 0.99 for angle in rng.uniform(0.02, 1, 12)]
    A = np.kron(np.diag(np.real(turns)), np.eye(2))
    A += np.kron(np.diag(np.imag(turns)), [[0, 1], [-1, 0]])
    C = rng.standard_normal((CHANNELS, 24)) * (rng.random((CHANNELS, 24)) < 0.15)
    plant = kf.Model(A=A, C=C, Q=0.1 * np.eye(24), R=np.eye(CHANNELS))
    return [np.array(kf.simulate(plant, ROWS, seed=1).y)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("logs", nargs="*", type=Path)
    frames = [pd.read_csv(path) for path in parser.parse_args().logs]
    columns = [own.drop(columns=["time", "fault"], errors="ignore") for own in frames]
    logs = [own.to_numpy(float) for own in columns] or simulated()
    warnings.simplefilter("ignore", UserWarning)
    model = kf.fit(logs)
    bank, test = kf.calibrate(kf.ChannelBank(model), 1e4, logs), kf.InnovationTest(model)
    y = np.ascontiguousarray(max(logs, key=len)[:2000])
    gappy = np.where(np.random.default_rng(2).random(y.shape) < 0.1, np.nan, y)
    faulty = y + 100 * np.nanstd(y, axis=0) * (np.arange(y.shape[1]) % 5 == 0)

    with tempfile.TemporaryDirectory() as folder:
        kf.save(bank, path := Path(folder, "bank.toml"))
        starts = [
            Job("Build a bank, and take a row", lambda: kf.ChannelBank(model).step(y[0]), 1),
            Job("Load a bank from its file, and take a row", lambda: kf.load(path).step(y[0]), 1),
        ]
        rows = [
            fresh_job("`InnovationTest`, 10% missing", test, gappy[:FEW_ROWS]),
            fresh_job("`ChannelBank`", bank, y),
            fresh_job("`ChannelBank`, 10% missing", bank, gappy),
            fresh_job("`ChannelBank`, a fifth of the channels in alarm", bank, faulty),
        ]
        pin(1)
        times, _ = best_times([*starts, *rows], 30, 15)

    terms = terms_of(model)
    assert terms is not None
    count = sum(len(own.alone.lags) + len(own.together.lags) for own in terms.channels)
    print_machine()
    print(f"{model.n_outputs} channels, {model.n_states} states, {count} terms.\n")
    lines = [
        (job.name, figure(times[job] / 1e3), f"{figure(times[rows[0]] / times[job])}×")
        for job in rows
    ]
    print(table(("Work", "µs per row", "Speed against the first line"), lines), end="\n\n")
    print(table(("Start", "ms"), [(job.name, figure(times[job] / 1e6)) for job in starts]))


if __name__ == "__main__":
    main()
