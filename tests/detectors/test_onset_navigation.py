"""Delays and onset errors on the navigation plant, against a separate NumPy simulation."""

from functools import cache

import kfbank_rs as kf
import numpy as np
import pytest
from kfbank_rs.scenarios import navigation
from oracles.sampling import assert_mean, sensor_fault_logs

PLANT = navigation()


@cache
def logs(fault, runs, rows, onset):
    """The true onsets and the logs. An onset of None is drawn from rows 5 to 79."""
    rng = np.random.default_rng([int(fault, 2), rows])
    onsets = rng.integers(5, 80, runs) if onset is None else np.full(runs, onset)
    changes = [(onsets, PLANT.faults[fault])]
    return onsets, sensor_fault_logs(rng, PLANT.nominal, changes, runs, rows)


@cache
def trial(fault, runs, rows, onset, window=None, elder=True):
    """The first alarm's delay and onset error in each run: NaN where there was no alarm."""
    faults = {fault: PLANT.faults[fault]}
    bank = kf.OnsetBank(PLANT.nominal, faults, window=window, elder=elder, after_alarm="stop")
    onsets, ys = logs(fault, runs, rows, onset)
    found = np.full((runs, 2), np.nan)
    for run, y in enumerate(ys):
        bank.reset()
        for alarm in bank.run(y).alarms:
            found[run] = alarm.index, alarm.onset
    return found[:, 0] - onsets, np.abs(found[:, 1] - onsets)


ABRUPT = ("0010", 2000, 100, None)
FAINT = ("0001", 300, 1600, 200)
MILD = ("0100", 300, 1600, 200)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("setting", "window", "elder", "reference_runs", "delay", "onset_error", "rounding"),
    [
        (ABRUPT, 27, False, 2000, 2.23, 0.34, 0.005),
        (("0001", 200, 1200, 20), 244, False, 200, 238, 55, 0.5),
        (FAINT, 1600, False, 500, 218, 27, 0.5),
        (FAINT, 15, True, 500, 218, 27, 0.5),
        (MILD, 1600, False, 500, 130, 13, 0.5),
        (MILD, 31, True, 500, 130, 13, 0.5),
    ],
    ids=["0010-27", "0001-244", "0001-growing", "0001-elder", "0100-growing", "0100-elder"],
)
def test_delay_and_onset_error(
    setting, window, elder, reference_runs, delay, onset_error, rounding
):
    delays, errors = trial(*setting, window, elder)
    found = delays >= 0
    # No miss in n runs bounds the rate of misses at 3 / n.
    assert found.mean() >= 1 - 3 / reference_runs
    assert_mean(delays[found], delay, rounding=rounding, reference_runs=reference_runs)
    assert_mean(errors[found], onset_error, rounding=rounding, reference_runs=reference_runs)


def test_an_abrupt_fault_is_mostly_dated_exactly():
    _, errors = trial(*ABRUPT, 27, False)
    assert_mean(errors == 0, 0.85, rounding=0.005, reference_runs=2000)


def test_a_short_bank_without_an_elder_misses_a_faint_fault():
    delays, _ = trial(*FAINT, 27, False)
    assert np.isfinite(delays).mean() <= 3 / 500


@pytest.mark.parametrize("setting", [FAINT, MILD, ("0010", 300, 400, 200)], ids=lambda s: s[0])
def test_the_default_bank_alarms_with_the_growing_bank(setting):
    fault, _, rows, _ = setting
    assert kf.OnsetBank(PLANT.nominal, {fault: PLANT.faults[fault]}).window + 1 <= 32

    default, _ = trial(*setting)
    growing, _ = trial(*setting, rows, False)
    assert np.mean(default == growing) >= 0.98
    assert not np.any(default < growing)
