"""The exported steady-only bank against one whole filter per hypothesis, row by row."""

import json
from types import SimpleNamespace

import kfbank_rs as kf
import numpy as np
from crates import cargo
from oracles.models import random_log, random_model, with_fault
from oracles.onset import assert_same_outcome, onset_bank
from scipy.linalg import solve_discrete_are

ROWS = 260
OPTIONS = {"window": 4, "threshold": 6.0, "after_alarm": "restart", "margin": 3.0, "warmup": 60}
CASES = [
    (False, {}),
    (True, {}),
    (False, {"elder": False, "prior": {"faint": 0.5, "A": 2.0, "R": 1.0}}),
    (True, {"after_alarm": "stop", "window": 1}),
]
PRINT_ROWS = """
#[test] fn rows() {
    use kfbank::Detector;
    let mut bank = design::new().unwrap();
    bank.run(rows::Y.as_flattened(), rows::U.as_flattened(), |bank| {
        let alarm = bank.alarms().iter().flat_map(|a| [a.onset.unwrap(), a.fault.unwrap() as u64]);
        let (alarm, candidates) = (alarm.collect::<Vec<_>>(), bank.candidates());
        println!("\\nrow [{:?}, {:?}, {alarm:?}, {candidates:?}]", CASE, bank.statistic());
    }).unwrap();
}
"""


def make_case(correlated):
    """A plant that starts settled, a faint fault that needs the elder, and two clear ones."""
    rng = np.random.default_rng(13)
    nominal = random_model(rng, 3, 2, correlated=correlated)
    A, C, G, Q, R, N = (nominal[name] for name in "ACGQRN")
    nominal["P0"] = solve_discrete_are(A.T, C.T, G @ Q @ G.T, R, s=G @ N)
    faults = {"faint": nominal | {"output_offset": nominal["output_offset"] + 0.7}}
    faults |= {name: with_fault(rng, nominal, name) for name in "AR"}
    story = [nominal] * 80 + [faults["faint"]] * 120 + [faults["A"]] * 30 + [faults["R"]] * 30
    return nominal, faults, *random_log(rng, story)


def test_statistics_and_alarms_are_those_of_whole_filters(tmp_path):
    source, expected = [], []
    for number, (correlated, changes) in enumerate(CASES):
        (nominal, faults, y, u), options = make_case(correlated), OPTIONS | changes
        models = {name: kf.Model(**fault) for name, fault in faults.items()}
        bank = kf.OnsetBank(kf.Model(**nominal), models, **options)
        made = kf.export(bank, tmp_path / f"m{number}", steady=True, y=y, u=u)
        folder = made.path / "detector" / "src"
        paths = {name: json.dumps(str(folder / f"{name}.rs")) for name in ("design", "rows")}
        modules = "".join(f"#[path = {path}] mod {name};" for name, path in paths.items())
        source.append(f"mod m{number} {{ const CASE: u8 = {number}; {modules} {PRINT_ROWS} }}")
        by_row = {name: [fault] * ROWS for name, fault in faults.items()}
        expected.append(onset_bank([nominal] * ROWS, by_row, y, u, **options))
    crate = tmp_path / "m0" / "detector"
    (crate / "src" / "lib.rs").write_text("#![allow(dead_code)]\n" + "\n".join(source))
    _, printed = cargo(crate, "test", "--lib", "--", "--nocapture", "--test-threads=1")
    rows = [json.loads(line[4:]) for line in printed.splitlines() if line.startswith("row ")]

    names = ["nominal", *faults]
    for number, outcome in enumerate(expected):
        own = [row[1:] for row in rows if row[0] == number]
        alarms = [
            SimpleNamespace(
                index=index,
                onset=alarm[0],
                fault=names[alarm[1]],
                statistic=statistic,
                candidates=[names[fault] for fault in candidates],
                isolated=len(candidates) == 1,
            )
            for index, (statistic, alarm, candidates) in enumerate(own)
            if alarm
        ]
        assert alarms
        assert_same_outcome([row[0] for row in own], alarms, outcome)
    elders = [a for a in expected[0].alarms if a.index - max(a.onsets) >= OPTIONS["window"]]
    assert elders, "an elder should raise one of the alarms"
