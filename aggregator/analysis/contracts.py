"""What a home costs to serve, against its tolerance (Halder et al. 2017, section IV).

The paper takes the fleet's least cost with and without a home. With no energy budget the homes are
independent, so that difference is the home's own least cost. Its figure 15 fits a line to homes
that also differ in setpoint and building, which in a small fleet can hide the tolerance or reverse
its sign. Here every home is priced at every tolerance, so a wider band is never dearer.
"""

from dataclasses import dataclass, replace

import numpy as np

from aggregator.models.homes import Homes
from aggregator.models.horizon import Horizon
from aggregator.models.series import Floats
from aggregator.planning.least_cost import least_cost

_TOLERANCES = 11
_LEAST_SPREAD_C = 0.1


@dataclass(frozen=True)
class PriceChart:
    tolerance_c: Floats
    cost: Floats
    """Of the mean home, if all had that tolerance."""
    slope_per_c: float
    intercept: float

    @property
    def fitted(self) -> Floats:
        return self.intercept + self.slope_per_c * self.tolerance_c


def price_chart(homes: Homes, horizon: Horizon) -> PriceChart:
    """Over the fleet's range of tolerances, or half to one and a half times the one it has."""
    least_c, most_c = homes.tolerance_c.min(), homes.tolerance_c.max()
    if most_c - least_c < _LEAST_SPREAD_C:
        least_c, most_c = least_c / 2, most_c * 1.5
    tolerance_c = np.linspace(least_c, most_c, _TOLERANCES)
    # The setpoint is the one start that lies in every band.
    fleets = (
        replace(homes, tolerance_c=np.full(len(homes), width_c), start_c=homes.setpoint_c)
        for width_c in tolerance_c
    )
    cost = np.array([horizon.cost(least_cost(fleet, horizon)) for fleet in fleets]) / len(homes)
    slope_per_c, intercept = np.polyfit(tolerance_c, cost, 1).tolist()
    return PriceChart(tolerance_c, cost, slope_per_c, intercept)


def marginal_costs(homes: Homes, horizon: Horizon) -> Floats:
    """What each home, as it is, adds to the fleet's least cost: the points of figure 15."""
    alone = (homes.take(np.array([home])) for home in range(len(homes)))
    return np.array([horizon.cost(least_cost(home, horizon)) for home in alone])
