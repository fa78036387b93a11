"""A plant and a log on which every detector in the catalogue alarms.

The log has gaps in rows 120 to 129, a bias from row 150, and a recovery at row 400.
"""

import kfbank_rs as kf
import numpy as np
from oracles.models import random_log, random_model, varying, with_fault, with_gaps

ROWS = 450
NAMES = {"outputs": ["flow", "level"], "inputs": ["pump", "valve"]}


def make_plant():
    rng = np.random.default_rng(1)
    nominal = random_model(rng, 3, 2, correlated=True)
    faults = {
        "bias": with_fault(rng, nominal, "output_offset"),
        "gain": with_fault(rng, nominal, "C"),
    }
    y, u = random_log(rng, [nominal] * 150 + [faults["bias"]] * 250 + [nominal] * 50)
    models = {name: kf.Model(**fault, **NAMES) for name, fault in faults.items()}
    per_row = varying(rng, nominal, ROWS, ["A", "R"])
    return kf.Model(**nominal, **NAMES), models, with_gaps(rng, y, 120, 130), u, per_row


NOMINAL, FAULTS, Y, U, PER_ROW = make_plant()
