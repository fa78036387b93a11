"""Programs written for the first release run unchanged. These copies do not follow the README."""

from importlib import import_module

import pytest

NAVIGATION = """
import kfbank_rs as kf
from kfbank_rs.scenarios import navigation

plant = navigation()
faults = {"0010": plant.faults["0010"]}
log = kf.simulate({0: plant.nominal, 40: faults["0010"]}, rows=100, seed=1)

result = kf.OnsetBank(plant.nominal, faults).run(log.y)
for alarm in result.alarms:
    print(f"row {alarm.index}: fault {alarm.fault} since row {alarm.onset}")
"""
TANK = """
tank = kf.Model(A=0.9, C=1.0, Q=0.01, R=0.04)
bank = kf.OnsetBank(tank, {"sensor bias": tank.replace(output_offset=1.0)})

for level in [0.1, -0.2, float("nan"), 0.0, 1.1, 0.9, 1.2, 1.0, 1.1]:
    for alarm in bank.step(level):
        print(alarm.fault, "since row", alarm.onset)
"""

IMPORTS = {
    "kfbank_rs": """
        Alarm DetectionFilter GLR IMM InnovationTest InputError IsolationBank KalmanFilter Model
        NumericalError OnsetBank ParticleBank PredictorTest SPRT Signature bank_size calibrate
        check_model evaluate export fit fit_noise load run_many separability simulate
        analysis detectors errors fleet io model results scenarios
    """,
    "kfbank_rs.analysis": """
        BankSize Evaluation ModelReport bank_size calibrate check_model evaluate fit fit_noise
        separability
    """,
    "kfbank_rs.cli": "main detect export fit",
    "kfbank_rs.detectors": """
        DetectionFilter Detector GLR IMM InnovationTest IsolationBank KalmanFilter OnsetBank
        ParticleBank PredictorTest SPRT Signature
    """,
    "kfbank_rs.errors": "InputError NumericalError",
    "kfbank_rs.fleet": "Fleet run_many",
    "kfbank_rs.io": "Export export load",
    "kfbank_rs.model": "Model",
    "kfbank_rs.results": """
        Alarm Calibration Context DetectionResult DetectorResult FilterResult Floats GLRResult
        ModeResult ParticleResult PredictorResult Result SPRTResult log_odds_matrix
    """,
    "kfbank_rs.scenarios": """
        Scenario Simulation aircraft navigation oscillator scalar simulate thermostat
    """,
}


def test_the_readme_s_examples_print_what_they_did(capsys):
    exec(NAVIGATION + TANK, {})
    assert capsys.readouterr().out.splitlines() == [
        "row 40: fault 0010 since row 40",
        "sensor bias since row 4",
    ]


@pytest.mark.parametrize("path", IMPORTS)
def test_every_name_is_still_where_it_was(path):
    module = import_module(path)
    assert [name for name in IMPORTS[path].split() if not hasattr(module, name)] == []
