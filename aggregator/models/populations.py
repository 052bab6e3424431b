"""The populations from which fleets are simulated and from which the planner draws its sample."""

from collections.abc import Callable

import numpy as np

from aggregator.models.homes import Homes
from aggregator.models.series import Floats

_DRAWS_PER_HOME = 7

# Floor m², envelope kW/°C, air kWh/°C, mass kWh/°C and air-to-mass kW/°C of four GridLAB-D houses.
_BUILDINGS = np.array(
    [
        [139, 0.201, 0.335, 1.36, 3.38],
        [135, 0.277, 0.324, 1.31, 4.24],
        [293, 0.519, 0.704, 2.85, 5.68],
        [246, 0.767, 0.592, 2.40, 6.28],
    ]
)


class FirstOrderHomes(Homes):
    population = "first-order"


class TwoNodeHomes(Homes):
    population = "two-node"


def _normal_between(draw: Floats, low: Floats | float, high: Floats | float) -> Floats:
    """A standard normal cut to [low, high]."""
    # Most commands load this module for its names alone, and scipy is a third of their start.
    from scipy.special import ndtr, ndtri

    return np.asarray(ndtri(ndtr(low) + draw * (ndtr(high) - ndtr(low))))


def _first_order(draws: Floats) -> Homes:
    """Halder et al. 2017, section V-A, with tolerances uniform on 0.1 to 1.1 °C."""
    alpha_per_h = (1 + 0.1 * _normal_between(draws[0], -1, 1)) / (2 * 10)
    beta_c_per_kwh = (1 + 0.1 * _normal_between(draws[1], -1, 1)) / 10
    tolerance_c = 0.1 + draws[2]
    setpoint_c = 20 + _normal_between(draws[3], -8, 8)
    # The start given the setpoint, from their covariance [[1, 0.5], [0.5, 3]], kept in the band.
    mean_c, spread_c = 20 + 0.5 * (setpoint_c - 20), np.sqrt(2.75)
    low, high = ((setpoint_c + side * tolerance_c - mean_c) / spread_c for side in (-1, 1))
    ones = np.ones_like(setpoint_c)
    return FirstOrderHomes(
        setpoint_c=setpoint_c,
        tolerance_c=tolerance_c,
        start_c=mean_c + spread_c * _normal_between(draws[4], low, high),
        resistance_c_per_kw=beta_c_per_kwh / alpha_per_h,
        capacitance_kwh_per_c=1 / beta_c_per_kwh,
        thermal_kw=14 * ones,
        cop=2.5 * ones,
        mass_kwh_per_c=0 * ones,
        mass_kw_per_c=0 * ones,
        internal_kw=0 * ones,
        solar_m2=0 * ones,
    )


def _two_node(draws: Floats) -> Homes:
    rows = _BUILDINGS[(draws[0] * len(_BUILDINGS)).astype(int)]
    floor_m2, envelope_kw_per_c, air, mass, mass_kw_per_c = rows.T * (0.8 + 0.4 * draws[1])
    setpoint_c = 22 + 3 * draws[3]
    internal_kw, solar_m2 = 0.005 * floor_m2, 0.015 * floor_m2
    design_load_kw = envelope_kw_per_c * (38 - setpoint_c) + internal_kw + 0.9 * solar_m2
    return TwoNodeHomes(
        setpoint_c=setpoint_c,
        tolerance_c=1.5 + 1.5 * draws[2],
        start_c=setpoint_c - 0.5 + draws[4],
        resistance_c_per_kw=1 / envelope_kw_per_c,
        capacitance_kwh_per_c=air,
        thermal_kw=design_load_kw * (1.4 + 0.3 * draws[5]),
        cop=2.4 + 0.6 * draws[6],
        mass_kwh_per_c=mass,
        mass_kw_per_c=mass_kw_per_c,
        internal_kw=internal_kw,
        solar_m2=solar_m2,
    )


POPULATIONS: dict[str, Callable[[Floats], Homes]] = {
    "first-order": _first_order,
    "two-node": _two_node,
}


def draw_homes(houses: str, count: int, seed: int = 0) -> Homes:
    """Independent homes. A larger fleet of the same seed begins with the smaller one."""
    return POPULATIONS[houses](np.random.default_rng(seed).random((count, _DRAWS_PER_HOME)).T)


def sample_homes(houses: str, count: int = 48) -> Homes:
    """Homes that stand for the population: a Latin hypercube, so that few are enough."""
    strata = np.tile((np.arange(count) + 0.5) / count, (_DRAWS_PER_HOME, 1))
    return POPULATIONS[houses](np.random.default_rng(0).permuted(strata, axis=1))
