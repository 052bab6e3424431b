import numpy as np
import pytest
from scipy.integrate import quad

from aggregator.planning.price_model import (
    FALLING,
    RISING,
    Policy,
    best_threshold,
    warmer_share,
    warmer_utility,
)
from aggregator.planning.price_solvers import (
    assisted_value_iteration,
    conventional_value_iteration,
    policy_iteration,
)
from hil.benchmarks.price_policy import measure, paper_problem


def trapezoid(temperature, elbow):
    return 2 / (1 + elbow) * min(1, (1 - temperature) / (1 - elbow))


@pytest.mark.parametrize("elbow", [0.0, 0.3, 0.9])
@pytest.mark.parametrize("threshold", [0.0, 0.2, 0.6, 1.0])
def test_share_and_utility_are_the_integrals_of_the_trapezoid(threshold, elbow):
    share = quad(trapezoid, threshold, 1, args=(elbow,), points=[elbow])[0]
    utility = quad(lambda t: t * trapezoid(t, elbow), threshold, 1, points=[elbow])[0]
    assert warmer_share(threshold, elbow) == pytest.approx(share)
    assert warmer_utility(threshold, elbow) == pytest.approx(utility)


@pytest.mark.parametrize("difference", [-0.5, 0.1, 0.7, 1.5])
def test_proposition_2_finds_what_a_search_finds(difference):
    prices = np.linspace(0, 1, 1001)
    gains = warmer_utility(prices, 0.4) - difference * warmer_share(prices, 0.4)
    assert best_threshold(difference) == pytest.approx(prices[gains.argmax()])


def test_the_costs_are_those_of_the_chain_written_out_in_full():
    problem = paper_problem(6, 3)
    policy, steps = policy_iteration(problem, 1e-10), problem.steps()
    chances, costs = np.zeros(problem.shape * 2), np.zeros(problem.shape)
    for state in np.ndindex(problem.shape):
        i, level, way = state
        price, elbow = policy.thresholds[state], steps.elbows[level]
        events = {
            (i + 1, level, way): steps.looks[i] * warmer_share(price, elbow),
            (i - 1, level, way): steps.stops[i],
            (i, level + 1, RISING): steps.rises[level, way],
            (i, level - 1, FALLING): steps.falls[level, way],
        }
        for target, chance in (events | {state: 1 - sum(events.values())}).items():
            if chance:
                chances[state][target] = chance
        costs[state] = steps.penalties[i, level] - steps.looks[i] * warmer_utility(price, elbow)
    assert chances.min() > -1e-12
    system = np.eye(costs.size) - steps.discount * chances.reshape(costs.size, -1)
    assert policy.costs.ravel() == pytest.approx(np.linalg.solve(system, costs.ravel()))


def test_the_three_solvers_agree():
    problem = paper_problem(60, 9)
    exact, assisted = policy_iteration(problem), assisted_value_iteration(problem)
    conventional = conventional_value_iteration(problem, prices=101)
    largest = np.abs(exact.costs).max()
    assert assisted.costs == pytest.approx(exact.costs, abs=2e-6 * largest)
    assert conventional.costs == pytest.approx(exact.costs, abs=2e-5 * largest)
    assert assisted.thresholds == pytest.approx(exact.thresholds, abs=1e-3)
    assert conventional.thresholds == pytest.approx(exact.thresholds, abs=0.01)


@pytest.mark.parametrize(("units", "levels"), [(100, 20), (500, 40)])
def test_the_price_rises_with_the_load_and_as_the_signal_falls(units, levels):
    prices = policy_iteration(paper_problem(units, levels)).thresholds
    assert np.diff(prices, axis=0).min() >= 0
    assert np.diff(prices, axis=1).max() <= 0
    assert ((prices > 0) & (prices < 1)).mean() > 0.1


def test_a_policy_is_interpolated_between_states_and_held_beyond_them():
    table = np.array([[0.2, 0.0], [1.0, 0.6]])[:, :, None] * [1, 0.5]
    policy = Policy(table, table, 1)
    assert policy.threshold(0.5, 0, FALLING) == pytest.approx(0.45)
    assert policy.threshold(1.2, 3, RISING) == pytest.approx(0.3)


def test_the_benchmark_compares_solutions_of_one_problem():
    found = measure(quick=True)
    assert found["assisted_relative_cost_difference"] < 2e-4
    assert found["conventional_price_difference"] < 0.1
