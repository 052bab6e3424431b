"""Homes as the planner sees them: one temperature each (Halder et al. 2017, eq. 2)."""

import numpy as np

from aggregator.models.homes import Homes
from aggregator.models.horizon import Horizon
from aggregator.models.series import Floats


class Rooms:
    """A two-node house is one node with the capacity of both."""

    def __init__(self, homes: Homes, horizon: Horizon) -> None:
        self.homes, self.horizon = homes, horizon
        self.kwh_per_c = homes.capacitance_kwh_per_c + homes.mass_kwh_per_c
        self.rate_per_s = 1 / (3600 * homes.resistance_c_per_kw * self.kwh_per_c)
        self.drop_c = homes.resistance_c_per_kw * homes.thermal_kw
        """How far below `rest_c` a room settles if its compressor never stops."""
        self.low_c = homes.setpoint_c - homes.tolerance_c
        self.high_c = homes.setpoint_c + homes.tolerance_c

    def rest_c(self, step: int) -> Floats:
        """Where each room would settle without cooling, in the weather of a step."""
        homes, horizon = self.homes, self.horizon
        gains_kw = homes.internal_kw + homes.solar_m2 * horizon.solar_w_m2[step] / 1000
        return np.asarray(horizon.outdoor_c[step] + homes.resistance_c_per_kw * gains_kw)

    def after(
        self, indoor_c: Floats, step: int, duty: Floats | float, seconds: Floats | float
    ) -> Floats:
        """The exact temperatures some seconds later, within one step."""
        settled_c = self.rest_c(step) - self.drop_c * duty
        return np.asarray(indoor_c - (settled_c - indoor_c) * np.expm1(-self.rate_per_s * seconds))

    def excursion_c(self, indoor_c: Floats) -> float:
        """How far the worst room is outside its band."""
        return float(np.maximum(indoor_c - self.high_c, self.low_c - indoor_c).max(initial=0))
