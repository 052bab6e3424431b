"""How much regulation thermostatic loads can offer (Alizadeh et al., section VI-E)."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aggregator.analysis.thermostatic import HEATING, BinnedLoads, Loads
from aggregator.models.heat_pumps import output_ratio, when_heating
from aggregator.models.homes import Homes
from aggregator.models.series import Floats

HOLD_S = 19 * 60
"""The 97th percentile of the time between the zero crossings of PJM's signal, in the paper."""
HOLD_ERROR = 0.05
"""The allowed error, as a share of the step. The paper does not give its own."""

_STEPS, _STEPS_MISSED = 20, 1  # Within tolerance 95% of the time.
_HALVINGS = 10
_HOME_LEVELS = {"tolerance_c": 4, "loss_per_s": 3, "reach_c": 3, "balance_c": 3}


class Capacity(NamedTuple):
    """For one hour. A capacity is the smaller of the moves up and down from the baseline."""

    baseline_kw: float
    stationary_kw: float
    step_and_hold_kw: float


def cluster_homes(homes: Homes) -> Loads:
    return Loads.of_homes(homes, HOLD_S).clustered(_HOME_LEVELS)


def heating_capacities(homes: Homes, outdoor_c: Floats, solar_w_m2: Floats) -> list[Capacity]:
    """For each hour, with typical heat pumps in the homes. Strips offer none, and are left out."""
    loads = replace(cluster_homes(when_heating(homes)), mode=HEATING)
    return [
        capacity_in(replace(loads, reach_c=loads.reach_c * output_ratio(air_c)), air_c, sun)
        for air_c, sun in zip(outdoor_c, solar_w_m2, strict=True)
    ]


def capacity_in(loads: Loads, outdoor_c: float, solar_w_m2: float) -> Capacity:
    power_kw, idle_c = loads.count * loads.rated_kw, loads.idle_c(outdoor_c, solar_w_m2)
    baseline = loads.duty(idle_c, -loads.swing_c, loads.swing_c)
    # Eq. 54 to 58: the narrowest band, held for ever at either edge of the comfort band.
    edge_c, width_c = loads.tolerance_c, loads.narrowest_c
    most = loads.duty(idle_c, -edge_c, width_c - edge_c)
    least = loads.duty(idle_c, edge_c - width_c, edge_c)
    up_kw, down_kw = float(power_kw @ (most - baseline)), float(power_kw @ (baseline - least))
    stationary_kw = max(min(up_kw, down_kw), 0.0)
    held_kw = min(power_kw @ held_step(loads, idle_c, baseline, way) for way in (1, -1))
    # The search rounds down, so it could end below the move that can be held for ever.
    return Capacity(float(power_kw @ baseline), stationary_kw, max(float(held_kw), stationary_kw))


def held_step(loads: Loads, idle_c: Floats, baseline: Floats, way: int) -> Floats:
    """The largest step in duty, up for a `way` of 1, that each cluster holds (eq. 59)."""
    model = BinnedLoads(loads, idle_c, HOLD_S / _STEPS)
    start = model.spread(np.ones_like(baseline), loads.swing_c)
    held, trial = np.zeros_like(baseline), 1 - baseline if way > 0 else baseline
    change = trial
    for _ in range(_HALVINGS):
        occupancy, wanted, missed = start, baseline + way * trial, np.zeros_like(baseline)
        for _ in range(_STEPS):
            running = model.dispatch(occupancy, wanted)
            missed += np.abs(running.sum(axis=1) - wanted) > HOLD_ERROR * trial
            occupancy = model.expected(occupancy, running)
        held = np.where(missed <= _STEPS_MISSED, np.maximum(held, trial), held)
        change = change / 2
        trial = np.minimum(held + change, 1 - baseline if way > 0 else baseline)
    return held
