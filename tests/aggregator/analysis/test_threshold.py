import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aggregator.analysis.threshold import skorokhod_map, threshold_duty, threshold_policy
from aggregator.models.populations import draw_homes
from hil.benchmarks.highs import highs_cost
from tests.aggregator.analysis.desk_cases import hot_day, paper_home, steady_day


@given(st.lists(st.floats(-10, 10), min_size=1, max_size=20))
def test_the_skorokhod_map_is_the_formula_of_definition_1(values):
    path, low, high = np.array(values), 1, 3
    lifted = path + np.maximum.accumulate(np.maximum(low - path, 0))
    expected = [
        lifted[t]
        - max(min(max(lifted[s] - high, 0), lifted[s : t + 1].min() - low) for s in range(t + 1))
        for t in range(len(path))
    ]
    assert skorokhod_map(path, low, high) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("prices", "share", "threshold", "duty"),
    [
        ([1, 2, 3, 4], 0.5, 2, [1, 1, 0, 0]),
        ([4, 3, 2, 1], 0.375, 2, [0, 0, 0.5, 1]),
        ([5, 5, 9, 5, 5, 1], 0.5, 5, [0, 0, 0, 1, 1, 1]),
        ([5, 5, 5, 1], 0.5, 5, [0, 0, 1, 1]),
        ([-3, 7], 0, -3, [0, 0]),
        ([-3, 7], 1, 7, [1, 1]),
    ],
)
def test_the_cheapest_steps_are_on_and_ties_join_them(prices, share, threshold, duty):
    found = threshold_duty(np.array(prices, float), share)
    assert (found[0], found[1].tolist()) == (threshold, duty)


def test_where_no_band_is_met_the_policy_is_optimal_as_theorem_1_says():
    home, horizon = paper_home(15, 20), hot_day(600)
    policy = threshold_policy(home, horizon, 40)
    assert policy.true_kw == pytest.approx(policy.claimed_kw, abs=1e-9)
    assert horizon.cost(policy.true_kw) == pytest.approx(highs_cost(home, horizon, 40))


def test_sliding_takes_the_duty_that_holds_the_edge():
    horizon = steady_day(np.arange(1440) + 1)
    policy = threshold_policy(paper_home(0.5, 19.5), horizon, 5.6 * 8)
    assert policy.claimed_kw == pytest.approx(np.repeat([5.6, 0, 0], 480), abs=1e-9)
    assert policy.true_kw[:480] == pytest.approx((32 - 19.5) / 2 / 2.5)
    coasting_minutes = int(20 * 60 * np.log((32 - 19.5) / (32 - 20.5)))
    assert policy.true_kw[480 : 480 + coasting_minutes] == pytest.approx(0, abs=1e-9)
    assert policy.true_kw[481 + coasting_minutes :] == pytest.approx((32 - 20.5) / 2 / 2.5)


def test_the_true_cost_is_above_the_optimum_and_the_claimed_cost_below():
    homes, horizon = draw_homes("first-order", 4), hot_day(600)
    policy = threshold_policy(homes, horizon, 220)
    optimum = highs_cost(homes, horizon, 220)
    assert horizon.cost(policy.claimed_kw) < optimum < horizon.cost(policy.true_kw)
