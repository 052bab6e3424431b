"""The planning LP written out in full and given to HiGHS: the planner's peer and its check."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from aggregator.models.homes import Homes
from aggregator.models.horizon import Horizon


def highs_cost(homes: Homes, horizon: Horizon, energy_kwh: float | None = None) -> float | None:
    """The least cost for first-order homes without gains, or None if the LP is infeasible.

    The variables are every home's duties, then every home's temperatures at the steps' ends.
    """
    steps, step_h = len(horizon.time_s), horizon.step_s / 3600
    decay = np.exp(-step_h / (homes.resistance_c_per_kw * homes.capacitance_kwh_per_c))
    cooling_c = (1 - decay) * homes.resistance_c_per_kw * homes.thermal_kw
    carried = sparse.kron(sparse.diags(decay), sparse.eye(steps, k=-1))
    size = len(homes) * steps
    rows = sparse.hstack([sparse.diags(np.repeat(cooling_c, steps)), sparse.eye(size) - carried])
    driven = np.outer(1 - decay, horizon.outdoor_c)
    driven[:, 0] += decay * homes.start_c
    right = driven.ravel()

    kwh = np.repeat(homes.rated_kw * step_h, steps)
    if energy_kwh is not None:
        rows = sparse.vstack([rows, np.r_[kwh, np.zeros(size)][None]])
        right = np.r_[right, energy_kwh]
    bands = homes.setpoint_c[:, None] + homes.tolerance_c[:, None] * [-1, 1]
    bounds = np.vstack([np.tile([0, 1], (size, 1)), np.repeat(bands, steps, axis=0)])
    # In thousandths, or the solver's absolute tolerance would be a large part of each cost.
    costs = np.r_[kwh * np.tile(horizon.price_per_mwh, len(homes)), np.zeros(size)]
    found = linprog(costs, A_eq=rows.tocsr(), b_eq=right, bounds=bounds, method="highs")
    return float(found.fun) / 1000 if found.status == 0 else None
