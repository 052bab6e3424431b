"""The heat balance of a house, discretised exactly.

    air:   Ca dTa/dt = (To - Ta) / R + H (Tm - Ta) + gains / 2 - cooling
    mass:  Cm dTm/dt = H (Ta - Tm) + gains / 2

This is the two-node model of Li et al. A house without mass takes all its gains in the air,
which is eq. 2 of Halder et al. 2017.
"""

import numpy as np

from aggregator.models.homes import Homes
from aggregator.models.series import Floats

AIR, MASS, OUTDOOR, SUN, ONE, DUTY = range(6)


def discretise(homes: Homes, step_s: float | Floats) -> Floats:
    """For each home, the 2 × 6 matrix that gives air and mass °C a step later.

    It multiplies (air °C, mass °C, outdoor °C, sun W/m², 1, cooling duty), held over the step.
    The step may be a column, with a length for each home.
    """
    massive = homes.two_node
    air = homes.capacitance_kwh_per_c
    mass = np.where(massive, homes.mass_kwh_per_c, 1.0)
    coupling = np.where(massive, homes.mass_kw_per_c, 0.0)
    envelope = 1 / homes.resistance_c_per_kw
    gains = np.stack([homes.solar_m2 / 1000, homes.internal_kw], axis=1)
    to_air = np.where(massive, 0.5, 1.0)[:, None]

    inputs = np.zeros((len(homes), 2, 4))
    inputs[:, AIR, 0] = envelope
    inputs[:, AIR, 1:3] = gains * to_air
    inputs[:, MASS, 1:3] = gains * (1 - to_air)
    inputs[:, AIR, 3] = -homes.thermal_kw

    # Scaled by the square roots of the capacities the system is symmetric, so `eigh` gives its
    # exponential, and that exponential's integral, for all homes at once.
    root = np.sqrt(np.stack([air, mass], axis=1))
    conductance = np.array([[-envelope - coupling, coupling], [coupling, -coupling]]).T
    rates_per_h, modes = np.linalg.eigh(conductance / root[:, :, None] / root[:, None, :])
    step_h = step_s / 3600
    still = rates_per_h == 0
    integral_h = np.where(
        still, step_h, np.expm1(rates_per_h * step_h) / np.where(still, 1, rates_per_h)
    )

    def unscaled(of_modes: Floats) -> Floats:
        return np.asarray(np.einsum("nij,nj,nkj->nik", modes / root[:, :, None], of_modes, modes))

    states = unscaled(np.exp(rates_per_h * step_h)) * root[:, None, :]
    return np.concatenate([states, unscaled(integral_h) / root[:, None, :] @ inputs], axis=2)


def holding_kw(homes: Homes, outdoor_c: float, solar_w_m2: float) -> float:
    """The power that holds the mean home at its setpoint in steady weather."""
    heat_kw = (outdoor_c - homes.setpoint_c) / homes.resistance_c_per_kw + homes.internal_kw
    heat_kw += homes.solar_m2 * solar_w_m2 / 1000
    return float(np.mean(np.clip(heat_kw, 0, homes.thermal_kw) / homes.cop))
