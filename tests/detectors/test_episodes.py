"""The innovation test's alarms end."""

import kfbank_rs as kf
import numpy as np
from numpy.testing import assert_array_equal

WHITE = kf.Model(A=0, C=[[0], [0]], Q=1, R=np.eye(2), outputs=["a", "b"])


def test_an_episode_lasts_from_its_alarm_to_the_last_relapse():
    y = np.zeros((20, 2))
    y[2:5, 1], y[6, 0], y[12, 0], y[18:, 1] = [4, 6, 4], 5, -4, 7
    test = kf.InnovationTest(WHITE, "row", threshold=9, quiet=3)
    result = test.run(y)
    found = [(own.start, own.end, own.channel, own.peak) for own in result.episodes]
    assert found == [(2, 7, "b", 36), (12, 13, "a", 16), (18, None, "b", 49)]
    assert [alarm.index for alarm in result.alarms] == [2, 12, 18]
    assert_array_equal(result.flag, y.any(axis=1))
    assert test.flag
    assert test.episodes == result.episodes[-1:]
    assert [(own.start, own.end) for own in test.run(np.zeros((1, 2))).episodes] == [(18, 20)]


def test_the_symptom_is_that_of_the_test_that_leads():
    y = np.zeros((600, 2))
    y[100:200, 0], y[400:500, 1] = 1.5, 3 * (-1.0) ** np.arange(100)
    episodes = kf.InnovationTest(WHITE).run(y).episodes
    assert [(own.channel, own.symptom) for own in episodes] == [("a", "shift"), ("b", "noise")]
