"""Fitted, calibrated monitors on the Tennessee Eastman process.

Give it a folder with d00.dat, d00_te.dat and any of d01_te.dat to d21_te.dat, from
https://github.com/camaramm/tennessee-eastman-profBraatz. The monitors see only d00.dat.
"""

import argparse
from pathlib import Path

import numpy as np
from harness import Array, table
from scoring import HEADER, healthy_cells, monitors, pooled, score

CHANNELS = 52
ONSET = 160


def read(path: Path) -> Array:
    """Return a file's rows by channels. The training file is stored transposed."""
    rows = np.loadtxt(path)
    return rows if rows.shape[1] == CHANNELS else rows.T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    logs = {int(path.name[1:3]): read(path) for path in sorted(folder.glob("d??_te.dat"))}
    faults = [fault for fault in logs if fault]
    if not ((folder / "d00.dat").is_file() and faults):
        parser.error(f"{folder} needs d00.dat and at least one fault's dNN_te.dat")

    totals, by_fault = [], []
    for name, monitor in monitors(read(folder / "d00.dat")):
        scored = {
            fault: score(monitor, y, (np.arange(len(y)) >= ONSET) & (fault > 0))
            for fault, y in logs.items()
        }
        every = pooled(list(scored.values()))
        found = f"{every.flag[every.faulty].mean():.1%}"
        totals.append([name, found, *healthy_cells(list(scored.values()))])
        by_fault.append([name, *(f"{scored[fault].flag[ONSET:].mean():.0%}" for fault in faults)])
    print(table(("Monitor", "Faulty rows flagged", *HEADER), totals), end="\n\n")
    print(table(("Faulty rows flagged, by fault", *map(str, faults)), by_fault))


if __name__ == "__main__":
    main()
