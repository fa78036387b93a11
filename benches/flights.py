"""Fitted, calibrated monitors on the flights of the ALFA set.

Give it a folder of CSV files at 20 Hz, plain or gzipped, each with a `time` and a `fault` column,
from https://github.com/FabioCarosi/FaultDetection_ALFA-Dataset. Sorties go to three folds in turn.
Each fold is watched by monitors that were made from the healthy rows of the other two. A flight is
right if its first alarm follows its fault, or if it is healthy and raises none.
"""

import argparse
from collections import defaultdict
from pathlib import Path

import kfbank_rs as kf
import numpy as np
import pandas as pd
from harness import table
from scoring import HEADER, healthy_cells, monitors, score

FOLDS = 3
ROWS_IN_A_SECOND = 20
# A file's name starts with its sortie's date and time.
SORTIE = slice(0, 19)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    paths = sorted([*folder.glob("*.csv"), *folder.glob("*.csv.gz")])
    sorties = sorted({path.name[SORTIE] for path in paths})
    if len(sorties) < FOLDS:
        parser.error(f"{folder} needs the flights of at least {FOLDS} sorties")
    flights = []
    for path in paths:
        log = pd.read_csv(path)
        fold = sorties.index(path.name[SORTIE]) % FOLDS
        flights.append((fold, log.drop(columns=["time", "fault"]), log["fault"].to_numpy() > 0))

    scored = defaultdict(list)
    for watched in range(FOLDS):
        healthy = [y[~faulty] for fold, y, faulty in flights if fold != watched]
        # An innovation test of 450 states would take many minutes over the flights' gaps.
        for name, monitor in monitors(healthy, [kf.ChannelBank]):
            scored[name] += [score(monitor, y, own) for fold, y, own in flights if fold == watched]

    lines = []
    for name, logs in scored.items():
        early = sum(log.alarm[~log.faulty].any() for log in logs)
        found = [log for log in logs if log.alarm.any() and log.faulty[log.alarm.argmax()]]
        right = len(found) + sum(not (log.faulty.any() or log.alarm.any()) for log in logs)
        delays = [(log.alarm.argmax() - log.faulty.argmax()) / ROWS_IN_A_SECOND for log in found]
        delay = f"{np.median(delays):.1f} s" if delays else ""
        lines.append([name, *map(str, (right, len(found), early)), delay, *healthy_cells(logs)])
    print(f"{len(flights)} flights, {sum(own.any() for _, _, own in flights)} with a fault.\n")
    print(
        table(("Monitor", "Right", "Faults found", "Alarm early", "Median delay", *HEADER), lines)
    )


if __name__ == "__main__":
    main()
