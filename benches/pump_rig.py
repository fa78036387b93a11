"""Fitted, calibrated monitors on the SKAB pump rig.

Give it the data folder of https://github.com/waico/SKAB, or any part of it. The protocol is the
benchmark's: in each file fit on the first 400 rows, score the rest row by row, and pool the counts.
"""

import argparse
from collections import defaultdict
from pathlib import Path

import pandas as pd
from harness import table
from scoring import HEADER, healthy_cells, monitors, pooled, score

TRAINING_ROWS = 400


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    scored = defaultdict(list)
    for path in sorted(folder.rglob("*.csv")):
        log = pd.read_csv(path, sep=";")
        if "anomaly" not in log:  # The set's one healthy log has no labels, and is not scored.
            continue
        sensors = log.drop(columns=["datetime", "anomaly", "changepoint"])
        for name, monitor in monitors(sensors[:TRAINING_ROWS]):
            faulty = log["anomaly"].to_numpy() > 0
            scored[name].append(score(monitor, sensors, faulty, TRAINING_ROWS))
    if not scored:
        parser.error(f"{folder} holds no labelled CSV file")

    lines = []
    for name, logs in scored.items():
        flag, _, faulty = pooled(logs)
        f1 = 2 * (flag & faulty).sum() / (flag.sum() + faulty.sum())
        lines.append([name, f"{f1:.3f}", *healthy_cells(logs)])
    always = 2 * faulty.sum() / (len(faulty) + faulty.sum())
    lines.append(["Always in alarm", f"{always:.3f}", "100%", "", ""])
    print(f"{len(logs)} files, {len(faulty)} scored rows.\n")
    print(table(("Monitor", "F1", *HEADER), lines))


if __name__ == "__main__":
    main()
