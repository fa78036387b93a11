"""Cargo for exported crates. They share a target folder, so dependencies are built once."""

import os
import subprocess
from pathlib import Path

from paths import ROOT

# Optimising a self-test takes far longer than running it. Release builds stay as exported.
QUICK_TESTS = {
    "CARGO_PROFILE_TEST_OPT_LEVEL": "0",
    "CARGO_PROFILE_TEST_LTO": "off",
    "CARGO_PROFILE_TEST_DEBUG": "0",
    "CARGO_PROFILE_TEST_INCREMENTAL": "false",
}


def cargo(folder, *arguments):
    target = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")) / "exports"
    environment = os.environ | QUICK_TESTS | {"CARGO_TARGET_DIR": str(target)}
    done = subprocess.run(
        ["cargo", *arguments], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr + done.stdout
    assert "warning" not in done.stderr, done.stderr
    return target, done.stdout
