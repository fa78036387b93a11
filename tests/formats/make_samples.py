"""Store pickles of every detector in mid-stream, and a checkpoint, in today's formats.

Run `PYTHONPATH=tests python -m formats.make_samples` for each new format, with `pickle`,
`frames` or `checkpoint` after it to make only that one. A released format's sample stands for the
files that users hold, so it is never made again.
"""

import pickle
import sys
import tempfile
from pathlib import Path

import kfbank_rs as kf
import numpy as np
from kfbank_rs.detectors._base import PICKLE_FORMAT
from kfbank_rs.io._checkpoint import FORMAT as CHECKPOINT_FORMAT
from kfbank_rs.io._detect import detect
from oracles.models import random_log, random_model, with_fault, with_gaps

HERE = Path(__file__).parent
NILE = HERE.parent.parent / "examples" / "nile.csv"
# Between the onset and the alarm.
NILE_ROWS = 31
# One cut on the steady path, and one among the gaps, where each hypothesis has a covariance.
CUTS = (90, 104)
BANK = {"window": 5, "threshold": 8.0, "after_alarm": "restart", "margin": 3.0}
SPRT = {"alpha": 1e-5, "beta": 1e-300}


def as_lists(model):
    return {name: value.tolist() for name, value in model.items()}


def build(healthy, faulty):
    """Return the detectors by name. Between them they have every kind of saved state."""
    modes, faults = {"nominal": healthy, "bias": faulty}, {"bias": faulty}
    rule = {"prior": [0.9, 0.1], "hold": 3}
    shapes = {
        "step": kf.Signature(output=[1, 0]),
        "ramp": kf.Signature(output=[0, 1], shape="ramp"),
    }
    push = {"push": healthy.C.sum(axis=0)}
    return {
        "filter": kf.KalmanFilter(healthy, form="bierman"),
        "sprt": kf.SPRT(healthy, faulty, **SPRT),
        "bank": kf.OnsetBank(healthy, faults, **BANK),
        "bank32": kf.OnsetBank(healthy, faults, **BANK, dtype=np.float32),
        "following bank": kf.OnsetBank(healthy, faults, window=5, threshold=8.0),
        "log odds": kf.IsolationBank(
            modes, forgetting=0.8, parameters={"nominal": [0], "bias": [1]}, **rule
        ),
        "probability": kf.IsolationBank(
            modes, "probability", forgetting=0.9, form="carlson", **rule
        ),
        "imm": kf.IMM(modes, [[0.95, 0.05], [0.1, 0.9]], **rule),
        "particle": kf.ParticleBank(modes, dwell=10, particles=6, seed=3, **rule),
        "tested particle": kf.ParticleBank(modes, dwell=10, particles=4, horizon=(2, 3), **rule),
        "glr": kf.GLR(healthy, shapes, window=5, threshold=6.0, form="potter"),
        "detection": kf.DetectionFilter(healthy, push, window=5, threshold=2.0),
        "detection with poles": kf.DetectionFilter(
            healthy, push, poles=[0.2, 0.3], window=5, threshold=1.0, quiet=1
        ),
        "innovation": kf.InnovationTest(healthy, threshold=15.0, quiet=5),
        "predictor": kf.PredictorTest(healthy, (2, 4), threshold=20.0),
        "kl predictor": kf.PredictorTest(healthy, 3, "kl", threshold=2.0),
    }


def make_pickles():
    rng = np.random.default_rng(1)
    nominal = random_model(rng, 3, 2, correlated=True)
    fault = with_fault(rng, nominal, "output_offset")
    y, u = random_log(rng, [nominal] * 110 + [fault] * 20)
    y = with_gaps(rng, y, 100, 104)

    healthy, faulty = kf.Model(**nominal), kf.Model(**fault)
    pickles = {}
    for cut in CUTS:
        for name, detector in build(healthy, faulty).items():
            detector.run(y[:cut], u[:cut])
            pickles[name, cut] = pickle.dumps(detector, protocol=4)
    sample = {
        "nominal": as_lists(nominal),
        "fault": as_lists(fault),
        "log": as_lists({"y": y, "u": u}),
        "bank": BANK,
        "pickles": pickles,
    }
    (HERE / f"format-{PICKLE_FORMAT}.pickle").write_bytes(pickle.dumps(sample, protocol=4))


def make_frames():
    """An onset bank that holds offsets, which takes vector lanes and uncorrelated noise."""
    plant = kf.scenarios.navigation()
    bank = kf.OnsetBank(plant.nominal, {"0001": plant.faults["0001"]})
    y = np.array(kf.simulate(plant.nominal, 500, seed=1).y)
    bank.run(y[:400])
    sample = {"y": y.tolist(), "bank": pickle.dumps(bank, protocol=4)}
    (HERE / f"frames-{PICKLE_FORMAT}.pickle").write_bytes(pickle.dumps(sample, protocol=4))


def make_checkpoint():
    sample = HERE / f"checkpoint-{CHECKPOINT_FORMAT}.bin"
    sample.unlink(missing_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder) / "start.csv"
        log.write_bytes(b"".join(NILE.read_bytes().splitlines(True)[: NILE_ROWS + 1]))
        detect(HERE / "checkpoint-monitor.toml", log, checkpoint_path=sample)


if __name__ == "__main__":
    makers = {"pickle": make_pickles, "frames": make_frames, "checkpoint": make_checkpoint}
    for make in [makers[name] for name in sys.argv[1:] or makers]:
        make()
