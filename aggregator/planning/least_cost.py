"""The planning LP of Halder et al. 2017, eq. 8 to 11, with duties relaxed to [0, 1]."""

import numpy as np

from aggregator.errors import InputError
from aggregator.models.homes import Homes
from aggregator.models.horizon import Horizon
from aggregator.models.series import Floats
from aggregator.planning.single_home_lp import solve_homes

_MOST_PASSES = 200
_GAP = 1e-11
"""The duality gap, as a share of the cost's size, at which the multiplier counts as found."""


def least_cost(homes: Homes, horizon: Horizon, energy_kwh: float | None = None) -> Floats:
    """The fleet's power in kW at each step, using exactly `energy_kwh` if that is given.

    A two-node house is planned as one node with the capacity of both.
    """
    if energy_kwh is None:
        return _solve(homes, horizon, horizon.price_per_mwh)
    least, most = _extremes(homes, horizon)
    least_kwh, most_kwh = horizon.energy_kwh(least), horizon.energy_kwh(most)
    rounding_kwh = 1e-9 * most_kwh
    if not least_kwh - rounding_kwh <= energy_kwh <= most_kwh + rounding_kwh:
        raise InputError(
            f"a budget of {energy_kwh:.10g} kWh is not feasible: inside their comfort bands these "
            f"homes use {np.ceil(least_kwh * 100) / 100:.2f} to "
            f"{np.floor(most_kwh * 100) / 100:.2f} kWh. Give --energy-kwh in that range, or "
            "leave it out."
        )
    if most_kwh - least_kwh <= rounding_kwh:
        return _solve(homes, horizon, horizon.price_per_mwh)
    return _meet_budget(homes, horizon, min(max(energy_kwh, least_kwh), most_kwh), least, most)


def energy_range_kwh(homes: Homes, horizon: Horizon) -> tuple[float, float]:
    """The feasible budgets. Unlike the paper's eq. 13, this counts the start and unit sizes."""
    least, most = _extremes(homes, horizon)
    return horizon.energy_kwh(least), horizon.energy_kwh(most)


def _extremes(homes: Homes, horizon: Horizon) -> tuple[Floats, Floats]:
    flat = np.ones_like(horizon.price_per_mwh)
    return _solve(homes, horizon, flat), _solve(homes, horizon, -flat)


def _meet_budget(
    homes: Homes, horizon: Horizon, energy_kwh: float, under: Floats, over: Floats
) -> Floats:
    """Only the budget couples the homes, so shift the price by its multiplier.

    Each plan is a line of cost against the shift. Solve where the lines of a plan under the budget
    and one over it cross; when nothing is cheaper there, both are optimal and so is their blend.
    """
    price = horizon.price_per_mwh
    total_kw = energy_kwh * 3600 / horizon.step_s
    size = float(np.abs(price) @ (over + under))
    for _ in range(_MOST_PASSES):
        shifted = price - price @ (over - under) / (over - under).sum()
        found = _solve(homes, horizon, shifted)
        if shifted @ (under - found) <= _GAP * size:
            break
        if found.sum() == total_kw:
            return found
        under, over = (found, over) if found.sum() < total_kw else (under, found)
    share = (total_kw - under.sum()) / (over - under).sum()
    return np.asarray(under + np.clip(share, 0, 1) * (over - under))


def _solve(homes: Homes, horizon: Horizon, price: Floats) -> Floats:
    resistance = homes.resistance_c_per_kw
    time_constant_s = 3600 * resistance * (homes.capacitance_kwh_per_c + homes.mass_kwh_per_c)
    power_kw: Floats = solve_homes(
        np.exp(-horizon.step_s / time_constant_s),
        resistance * homes.thermal_kw,
        resistance * homes.internal_kw,
        resistance * homes.solar_m2 / 1000,
        homes.setpoint_c - homes.tolerance_c,
        homes.setpoint_c + homes.tolerance_c,
        np.ascontiguousarray(homes.start_c),
        homes.rated_kw,
        horizon.outdoor_c,
        horizon.solar_w_m2,
        price,
    )
    return power_kw
