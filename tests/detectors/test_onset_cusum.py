"""For a shift in the mean of white noise, the bank with its elder is Page's CUSUM chart."""

from itertools import accumulate

import kfbank_rs as kf
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles.sampling import assert_mean

NOISE = kf.Model(A=0, C=0, Q=1, R=1)


def chart(shifts, **options):
    faults = {f"{shift:+}": NOISE.replace(output_offset=shift) for shift in shifts}
    return kf.OnsetBank(NOISE, faults, after_alarm="restart", **options)


@pytest.mark.parametrize("window", [None, 1, 9])
def test_the_statistic_is_the_cumulative_sum(window):
    y = np.random.default_rng(1).normal(0.45, size=3000)
    expected = list(accumulate(y - 0.5, lambda total, step: max(total, 0) + step))
    result = chart([1], threshold=1e6, window=window).run(y)
    assert_allclose(result.statistic, expected, atol=1e-9)


# The standard table of average run lengths for a reference value of 0.5, to three figures.
@pytest.mark.parametrize(
    ("shifts", "threshold", "mean", "length"),
    [
        ([1], 4, 0, 335),
        ([1], 5, 0, 931),
        ([1, -1], 4, 0, 168),
        ([1, -1], 5, 0, 465),
        ([1], 4, 1, 8.38),
        ([1], 5, 1, 10.4),
        ([1, -1], 4, 1, 8.38),
        ([1, -1], 5, 1, 10.4),
    ],
    ids=str,
)
def test_average_run_lengths(shifts, threshold, mean, length):
    y = np.random.default_rng(2).normal(mean, size=round(3000 * length))
    alarms = chart(shifts, threshold=threshold).run(y).alarms
    lengths = np.diff([-1, *(alarm.index for alarm in alarms)])
    assert_mean(lengths, length, rounding=0.5 * 10 ** (np.floor(np.log10(length)) - 2))
