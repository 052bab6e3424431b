import numpy as np
import pytest
from scipy.spatial.distance import mahalanobis
from scipy.stats import chi2, ncx2

from aggregator.analysis.appliances.verification import (
    MeterTest,
    fewest_days,
    flagged_days,
    synthetic_home,
)


def test_the_distance_is_mahalanobis():
    random = np.random.default_rng(0)
    test = MeterTest.learn(random.normal(size=(40, 4)) @ random.normal(size=(4, 4)), 0.1)
    expected = mahalanobis(np.ones(4), test.mean_kw, np.linalg.inv(test.covariance))
    assert test.distance(np.ones(4)) == pytest.approx(expected)


def test_on_normal_loads_the_measured_rates_are_those_of_the_chi_squared_test():
    other_kw = np.random.default_rng(0).normal(1, 0.5, (500, 6))
    flagged = flagged_days(other_kw, np.tile([0, 0, 0, 1.2, 1.2, 0], (500, 1)), 0.05)
    shift = 2 * (1.2 / 0.5) ** 2
    shifts = {"did_not_run": shift, "ran_3_h_early": 2 * shift, "ran_at_half_power": shift / 4}
    assert flagged["obeyed"][0] / 500 == pytest.approx(0.05, abs=0.015)
    for name, size in shifts.items():
        expected = ncx2.sf(chi2.isf(0.05, 6), 6, size)
        assert flagged[name][0] / 500 == pytest.approx(expected, abs=0.07)


def test_a_short_history_of_a_skewed_load_keeps_its_promise_on_fresh_days():
    flagged = []
    for seed in range(60):
        other_kw = np.subtract(*synthetic_home(240, 1.1, seed))
        test = MeterTest.learn(other_kw[:39], 0.05)
        flagged.append(np.mean(test.distance(other_kw[39:]) > test.threshold))
    assert np.mean(flagged) == pytest.approx(0.05, abs=0.015)


@pytest.mark.parametrize("false_alarms", [0.01, 0.05, 0.07, 0.5])
def test_the_fewest_days_are_enough_even_for_a_submeter_with_no_other_load(false_alarms):
    days = fewest_days(false_alarms)
    dispatched_kw = np.zeros((days, 24))
    dispatched_kw[1:, 20] = 1
    flagged = flagged_days(0 * dispatched_kw, dispatched_kw, false_alarms)
    assert (flagged["obeyed"], flagged["did_not_run"]) == ((0, days), (days - 1, days - 1))
