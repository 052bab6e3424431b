"""Three ways to solve the Bellman equation of Zhang et al. (eq. 9).

Each stops by the same test: the Bellman residual proves that the costs are within `tolerance`
of the fixed point, relative to the largest of them.
"""

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetri

from aggregator.compiling import compiled
from aggregator.models.series import Floats
from aggregator.planning.price_model import (
    FALLING,
    RISING,
    Policy,
    PriceProblem,
    Steps,
    best_threshold,
    warmer_share,
    warmer_utility,
)

TOLERANCE = 1e-6

_SWEEPS_PER_TEST = 64
_COARSEST_UNITS, _COARSENING = 32, 4
_MOST_POLICIES = 100


def conventional_value_iteration(
    problem: PriceProblem, tolerance: float = TOLERANCE, prices: int = 11
) -> Policy:
    """Section IV's CVI, which tries each of a few prices in every state. The paper has 11."""
    return _value_iteration(problem, tolerance, np.linspace(0, 1, prices))


def assisted_value_iteration(problem: PriceProblem, tolerance: float = TOLERANCE) -> Policy:
    """Section IV's AVI, which takes the price from Proposition 2."""
    return _value_iteration(problem, tolerance, np.empty(0))


def policy_iteration(problem: PriceProblem, tolerance: float = TOLERANCE) -> Policy:
    """Cost each policy exactly and improve it by Proposition 2, which is Newton's method.

    It starts from the policy for larger groups of units, which leaves few steps at full size.
    """
    steps = problem.steps()
    thresholds = np.full(problem.shape, 0.5)
    if problem.units > _COARSEST_UNITS:
        coarse = policy_iteration(problem.grouped(problem.units // _COARSENING), tolerance)
        thresholds = _stretched(coarse.thresholds, problem.units)
    swept = np.empty(problem.shape)
    for iteration in range(1, _MOST_POLICIES + 1):
        costs = _policy_costs(steps, thresholds)
        _sweep(steps, np.empty(0), costs, swept, thresholds)
        if _converged(steps, costs, swept, tolerance):
            return Policy(thresholds, swept, iteration)
    raise ArithmeticError(f"rounding keeps the costs from a tolerance of {tolerance:g}")


def _value_iteration(problem: PriceProblem, tolerance: float, prices: Floats) -> Policy:
    steps = problem.steps()
    costs, swept, thresholds = (np.zeros(problem.shape) for _ in range(3))
    sweeps = 0
    while not sweeps or not _converged(steps, costs, swept, tolerance):
        for _ in range(_SWEEPS_PER_TEST):
            costs, swept = swept, costs
            _sweep(steps, prices, costs, swept, thresholds)
        sweeps += _SWEEPS_PER_TEST
    return Policy(thresholds, swept, sweeps)


def _converged(steps: Steps, costs: Floats, swept: Floats, tolerance: float) -> bool:
    furthest = np.abs(swept - costs).max() * steps.discount / (1 - steps.discount)
    return bool(furthest <= tolerance * np.abs(swept).max())


@compiled(error_model="numpy", fastmath=True)
def _sweep(steps: Steps, prices: Floats, costs: Floats, swept: Floats, thresholds: Floats) -> None:
    """Apply eq. 9 to `costs` once, searching `prices` or, if there are none, by Proposition 2."""
    looks, stops, falls, rises, elbows, penalties, discount = steps
    units, top = len(looks) - 1, len(elbows) - 1
    shares = warmer_share(prices[None, :], elbows[:, None])
    utilities = warmer_utility(prices[None, :], elbows[:, None])
    for i in range(units + 1):
        for level in range(top + 1):
            fallen = costs[i, max(level - 1, 0), FALLING]
            risen = costs[i, min(level + 1, top), RISING]
            for way in range(2):
                here = costs[i, level, way]
                difference = discount * (costs[min(i + 1, units), level, way] - here)
                if len(prices):
                    price, gain = 1.0, 0.0
                    for k in range(len(prices)):
                        tried = utilities[level, k] - shares[level, k] * difference
                        if tried > gain:
                            price, gain = prices[k], tried
                else:
                    price, elbow = best_threshold(difference), elbows[level]
                    gain = warmer_utility(price, elbow) - warmer_share(price, elbow) * difference
                expected = (
                    here
                    + stops[i] * (costs[max(i - 1, 0), level, way] - here)
                    + falls[level, way] * (fallen - here)
                    + rises[level, way] * (risen - here)
                )
                swept[i, level, way] = penalties[i, level] - looks[i] * gain + discount * expected
                thresholds[i, level, way] = price
    thresholds[units] = 1.0


def _policy_costs(steps: Steps, thresholds: Floats) -> Floats:
    """Solve (I - αP) J = c by block elimination.

    One unit connects or leaves at a time, so the system is block tridiagonal with a block for
    each number connected. The outer blocks are diagonal, which leaves one small inverse a row.
    """
    rows, elbows, looks = len(thresholds), steps.elbows[:, None], steps.looks[:, None, None]
    starts = steps.discount * (looks * warmer_share(thresholds, elbows)).reshape(rows, -1)
    stops = steps.discount * steps.stops
    period_costs = steps.penalties[:, :, None] - looks * warmer_utility(thresholds, elbows)
    costs: Floats = period_costs.reshape(rows, -1)
    signal_block = _signal_block(steps)
    diagonal = np.diag_indices_from(signal_block)

    # After this pass J[i] = costs[i] + above[i] @ J[i + 1].
    above = np.zeros((rows, *signal_block.shape))
    for i in range(rows):
        block = signal_block - stops[i] * above[i - 1]
        block[diagonal] += starts[i] + stops[i]
        # LAPACK takes the transpose without a copy.
        inverse = dgetri(*dgetrf(block.T, overwrite_a=True)[:2], overwrite_lu=True)[0].T
        costs[i] = inverse @ (costs[i] + stops[i] * costs[i - 1])
        np.multiply(inverse, starts[i], out=above[i])
    for i in range(rows - 2, -1, -1):
        costs[i] += above[i] @ costs[i + 1]
    return costs.reshape(thresholds.shape)


def _signal_block(steps: Steps) -> Floats:
    """I - αP for the signal's own chain."""
    levels = len(steps.elbows)
    jumps = np.zeros((levels, 2, levels, 2))
    lower = np.arange(levels - 1)
    jumps[lower + 1, :, lower, FALLING] = steps.falls[1:]
    jumps[lower, :, lower + 1, RISING] = steps.rises[:-1]
    moves = jumps.reshape(2 * levels, -1)
    chances = moves + np.diag(1 - moves.sum(axis=1))
    return np.asarray(np.eye(len(moves)) - steps.discount * chances)


def _stretched(thresholds: Floats, units: int) -> Floats:
    """A policy for fewer units, interpolated to this many."""
    places = np.linspace(0, len(thresholds) - 1, units + 1)
    below = np.minimum(places.astype(int), len(thresholds) - 2)
    weights = (places - below)[:, None, None]
    return np.asarray((1 - weights) * thresholds[below] + weights * thresholds[below + 1])
