"""Every detector on a Cortex-M4F: the proof that no step can panic, and what each one takes.

`python benches/cortex_m/run.py link-check` fails unless no step can panic or allocate.
`python benches/cortex_m/run.py measure` runs each under QEMU, and prints the table of the docs.
Both need what `examples/firmware/cargo-m4` does; `measure` also needs binutils' `size`.
"""

import argparse
import json
import os
import subprocess
from pathlib import Path
from typing import Any

import kfbank_rs as kf
import numpy as np
from kfbank_rs.detectors import Detector

HERE = Path(__file__).resolve().parent
CARGO = HERE.parents[1] / "examples" / "firmware" / "cargo-m4"
TARGET = Path(os.environ.get("CARGO_TARGET_DIR", HERE / "target"))
PLANT = kf.scenarios.navigation()
ROWS = 600


def detectors() -> dict[str, Detector[Any]]:
    """Each kind of detector, on the navigation plant."""
    model, fault = PLANT.nominal, {"0010": PLANT.faults["0010"]}
    modes = {name: PLANT.modes[name] for name in ("nominal", "0010", "0001", "0100")}
    directions = {"third": np.eye(5)[2], "fourth": np.eye(5)[3]}
    return {
        "steady": kf.OnsetBank(model, fault, window=15, after_alarm="restart"),
        "steady_faint": kf.OnsetBank(model, {"0001": PLANT.faults["0001"]}, window=15),
        "onset": kf.OnsetBank(model, fault, window=15),
        "sprt": kf.SPRT(model, PLANT.faults["0001"], beta=1e-30),
        "isolation": kf.IsolationBank(modes),
        "imm": kf.IMM(modes),
        "glr": kf.GLR(model),
        "detection": kf.DetectionFilter(model, directions),
        "innovation": kf.InnovationTest(model),
        "channels": kf.ChannelBank(model),
        "channels_fitted": kf.ChannelBank(kf.fit(kf.simulate(model, 3000, seed=2).y)),
        "predictor": kf.PredictorTest(model),
        "predictor_kl": kf.PredictorTest(model, rule="kl"),
        "particle": kf.ParticleBank(modes, particles=50),
    }


def with_inputs() -> dict[str, Detector[Any]]:
    """The same kinds in double precision, on a plant of other sizes that has an input."""
    plant = kf.scenarios.aircraft()
    model, modes = plant.nominal, plant.modes
    log = kf.simulate(model, 2000, np.random.default_rng(1).standard_normal(2000), seed=1)
    return {
        "onset_f64": kf.OnsetBank(model, plant.faults, window=7),
        "isolation_f64": kf.IsolationBank(modes, "probability"),
        "imm_f64": kf.IMM(modes),
        "glr_f64": kf.GLR(model),
        "detection_f64": kf.DetectionFilter(model, plant.directions),
        "innovation_f64": kf.InnovationTest(model),
        "channels_f64": kf.ChannelBank(model),
        "channels_fitted_f64": kf.ChannelBank(kf.fit(log.y, log.u)),
        "predictor_f64": kf.PredictorTest(model, (2, 9), "kl"),
        "particle_f64": kf.ParticleBank(modes, particles=10, horizon=(2, 9)),
    }


def export(name: str, detector: Detector[Any]) -> tuple[kf.io.Export, Path]:
    """Export with a log that is healthy long enough to settle. Returns the source's folder too."""
    if name.endswith("f64"):
        made = kf.export(detector, TARGET / "exports" / name)
        return made, made.path / "detector" / "src"
    y = kf.simulate({0: PLANT.nominal, ROWS - 100: PLANT.faults["0010"]}, ROWS, seed=1).y
    steady = name.startswith("steady")
    made = kf.export(detector, TARGET / "exports" / name, dtype="float32", steady=steady, y=y)
    return made, made.path / "detector" / "src"


def cargo(*arguments: str, **includes: str) -> subprocess.CompletedProcess[str]:
    """Run cargo. Each keyword is an environment variable that names a file with this source."""
    environment = os.environ | {"CARGO_TARGET_DIR": str(TARGET)}
    for variable, source in includes.items():
        environment[variable] = str(TARGET / f"{variable.lower()}.rs")
        Path(environment[variable]).write_text(source)
    command = [str(CARGO), arguments[0], "--quiet", "--release", *arguments[1:]]
    return subprocess.run(command, cwd=HERE, env=environment, text=True, capture_output=True)


def link_check(chosen: dict[str, Detector[Any]]) -> None:
    paths = {name: export(name, detector)[1] / "design.rs" for name, detector in chosen.items()}
    listed = "".join(f"{name} = {json.dumps(str(path))};" for name, path in paths.items())
    good = cargo("build", "--bin", "link_check", DESIGNS=f"check! {{ {listed} }}")
    if good.returncode:
        raise SystemExit(f"{good.stderr}\nA step can panic or allocate.")
    print(f"No step can panic or allocate in: {', '.join(chosen)}.")
    first = listed.partition(";")[0]
    bad = cargo("build", "--bin", "link_check", "--features=bad", DESIGNS=f"check! {{ {first}; }}")
    if not bad.returncode or "a_step_can_panic" not in bad.stderr:
        raise SystemExit(f"{bad.stderr}\nThe check missed a step that can panic.")
    print("A step that can panic fails the link, as it should.")


def measure(chosen: dict[str, Detector[Any]]) -> None:
    print("| Detector | Flash | State | Header | Init stack | Step stack | Mean | Steady | Worst |")
    print("| --- |" + " ---: |" * 8)
    for name, detector in chosen.items():
        made, source = export(name, detector)
        modules = "".join(
            f"#[allow(dead_code)] #[path = {json.dumps(str(source / f'{part}.rs'))}] mod {part};"
            for part in ("design", "rows", "self_test")
        )
        run = cargo("run", "--bin", "measure", DESIGN=modules)
        if run.returncode:
            raise SystemExit(f"{run.stderr}\n{name} failed its self-test.")
        state, *rest = (int(word, 16) for word in run.stdout.split())
        image = TARGET / "thumbv7em-none-eabihf" / "release" / "measure"
        sections = subprocess.check_output(["size", "-A", image], text=True).splitlines()
        flash = sum(int(s.split()[1]) for s in sections if s.startswith((".text", ".rodata")))
        numbers = (flash - ROWS * 2 * 4, state, made.ram_bytes, *rest)
        print(f"| {name} | {' | '.join(f'{number:,}' for number in numbers)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=["link-check", "measure"])
    parser.add_argument("names", nargs="*", help="the detectors; by default, all")
    arguments, known = parser.parse_args(), detectors()
    if arguments.job == "link-check":
        known |= with_inputs()
    chosen = {name: known[name] for name in arguments.names or known}
    (link_check if arguments.job == "link-check" else measure)(chosen)


if __name__ == "__main__":
    main()
