"""Turn the LP's plan into one that real compressors can follow.

The LP holds rooms on the very edge of their bands, and within each price interval it cools at the
last minute with every unit at once. Compressors need a band to cycle in and time to change.
"""

from dataclasses import replace

import numpy as np

from aggregator.models.homes import Homes
from aggregator.models.horizon import Horizon
from aggregator.models.series import Floats
from aggregator.planning.least_cost import least_cost
from shared.band import CYCLE_S

_LEVEL_S = 3600
_SHAPE_S = 900
_RAMP_S = 600


def cycle_width_c(homes: Homes) -> Floats:
    """How much of its band each home needs to cycle in, at a duty of a half."""
    coupling = homes.mass_kw_per_c + 1 / homes.resistance_c_per_kw
    time_constant_s = 3600 * homes.capacitance_kwh_per_c / coupling
    width_c = homes.thermal_kw / coupling * np.tanh(CYCLE_S / 4 / time_constant_s)
    return np.minimum(width_c, 1.9 * homes.tolerance_c)


def steps_at_price(horizon: Horizon, first: int) -> int:
    """How many steps from `first` on have its price, counting an hour at most."""
    prices = horizon.price_per_mwh[first : first + round(_LEVEL_S / horizon.step_s)]
    return int(np.argmax(prices != prices[0])) or len(prices)


def soften(power_kw: Floats, step_s: float) -> Floats:
    """One price interval's power, half way between level and its quarter-hour means.

    Its energy stays. Level throughout would be gentlest, but cooling early wastes some of it.
    """
    quarter = np.arange(len(power_kw)) // round(_SHAPE_S / step_s)
    means_kw = np.bincount(quarter, power_kw) / np.bincount(quarter)
    return np.asarray((power_kw.mean() + means_kw[quarter]) / 2)


def followable_plan(homes: Homes, horizon: Horizon, energy_kwh: float | None = None) -> Floats:
    """The least-cost plan on narrowed bands, softened, and with ramps for steps."""
    narrowed = replace(homes, tolerance_c=homes.tolerance_c - cycle_width_c(homes) / 2)
    power_kw = least_cost(narrowed, horizon, energy_kwh)
    first = 0
    while first < len(power_kw):
        interval = slice(first, first + steps_at_price(horizon, first))
        power_kw[interval] = soften(power_kw[interval], horizon.step_s)
        first = interval.stop
    # Mirrored at the ends, a moving mean keeps the energy.
    half = round(_RAMP_S / 2 / horizon.step_s)
    window = np.full(2 * half + 1, 1 / (2 * half + 1))
    return np.convolve(np.pad(power_kw, half, "symmetric"), window, "valid")
