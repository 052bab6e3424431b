"""The three solvers of the price policy, on the largest problem of Zhang et al.'s Table I."""

import time

import numpy as np

from aggregator.planning.price_model import Appliances, PriceProblem, SignalChain
from aggregator.planning.price_solvers import (
    assisted_value_iteration,
    conventional_value_iteration,
    policy_iteration,
)

_TOLERANCE = 1e-4
_SOLVERS = {
    "conventional": conventional_value_iteration,
    "assisted": assisted_value_iteration,
    "policy_iteration": policy_iteration,
}


def paper_problem(units: int, levels: int) -> PriceProblem:
    """The paper gives the rates and a duty of a half. The capacity and the penalty are assumed."""
    return PriceProblem(units, 0.5, 0.1, 0.002, Appliances(), SignalChain.of_paper(levels))


def measure(quick: bool) -> dict[str, float]:
    problem = paper_problem(100, 20) if quick else paper_problem(2000, 40)
    found, policies = {"states": float(np.prod(problem.shape))}, {}
    for name, solve in _SOLVERS.items():
        solve(paper_problem(4, 3), _TOLERANCE)  # Loads the compiled sweep, off the clock.
        started = time.process_time()
        policies[name] = solve(problem, _TOLERANCE)
        found[f"{name}_seconds"] = time.process_time() - started
        found[f"{name}_iterations"] = policies[name].iterations
    exact = policies.pop("policy_iteration")
    for name, policy in policies.items():
        found[f"times_faster_than_{name}"] = (
            found[f"{name}_seconds"] / found["policy_iteration_seconds"]
        )
        found[f"{name}_price_difference"] = np.abs(policy.thresholds - exact.thresholds).max()
        found[f"{name}_relative_cost_difference"] = (
            np.abs(policy.costs - exact.costs).max() / np.abs(exact.costs).max()
        )
    found["largest_price_fall_with_load"] = abs(min(np.diff(exact.thresholds, axis=0).min(), 0))
    found["largest_price_rise_with_signal"] = max(np.diff(exact.thresholds, axis=1).max(), 0)
    return found
