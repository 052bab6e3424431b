"""Where a cycling thermostat keeps its room, on average, in a house under a steady load."""

from math import expm1

import numpy as np
from numba.extending import register_jitable

from aggregator.compiling import compiled
from aggregator.models.heat_pumps import STRIPS_PER_KW, output_ratio
from aggregator.models.homes import TWO_NODE_SWING_C, Homes
from aggregator.models.series import Floats
from shared.band import CYCLE_S

LOCKOUT_S = 300.0
_MOST_LAG_C = 0.15
(
    SETPOINT,
    TOLERANCE,
    SWING,
    ENVELOPE,
    AIR,
    MASS,
    COUPLING,
    INTERNAL,
    SOLAR,
    THERMAL,
    COP,
    WIDTH_RATIO,
    WARM_MARGIN,
    ORDINARY,
    MODE,
    STRIPS,
    WEIGHT,
    CALLED,
) = range(18)
"""MODE is 1 for a home that cools and -1 for one that heats, and WEIGHT is the share of the fleet
in that mode. Temperatures from the setpoint are multiplied by MODE, as in a thermostat, so what is
said here of cooling holds for heating with warm and cold exchanged.

WIDTH_RATIO, WARM_MARGIN and ORDINARY are 1, 0 and 0 until tallies say otherwise: a steered cycle's
width over the modelled one, the share of its reach that a thermostat keeps back from the warm edge,
and how much warmer than modelled an ordinary thermostat keeps its room.

CALLED is 1 about an event, when a cycle is no wider than the swing or the lockouts make it."""


def table_of(homes: Homes, heating: bool = False) -> Floats:
    """A row for each home, with the columns above, for compiled code."""
    columns = (
        homes.setpoint_c,
        homes.tolerance_c,
        np.where(
            homes.two_node, np.minimum(TWO_NODE_SWING_C, homes.tolerance_c), homes.tolerance_c
        ),
        1 / homes.resistance_c_per_kw,
        homes.capacitance_kwh_per_c,
        homes.mass_kwh_per_c,
        np.where(homes.two_node, homes.mass_kw_per_c, 0),
        homes.internal_kw,
        homes.solar_m2,
        homes.thermal_kw,
        homes.cop,
        np.ones(len(homes)),
        np.zeros(len(homes)),
        np.zeros(len(homes)),
        np.full(len(homes), -1 if heating else 1),
        homes.thermal_kw * STRIPS_PER_KW * heating,
        np.ones(len(homes)),
        np.zeros(len(homes)),
    )
    return np.stack(columns, axis=1).astype(np.float64)


@register_jitable
def capacity_ratio(home: Floats, outdoor_c: float) -> float:
    return output_ratio(outdoor_c) if home[MODE] < 0 else 1.0


@register_jitable
def load_kw(home: Floats, outdoor_c: float, solar_w_m2: float) -> float:
    """The heat to be moved to hold the setpoint."""
    gained_kw = home[ENVELOPE] * (outdoor_c - home[SETPOINT]) + home[INTERNAL]
    return float(home[MODE] * (gained_kw + home[SOLAR] * solar_w_m2 / 1000))


@register_jitable
def _swept(duty: float, time_constants: float) -> float:
    """How far the air moves in a cycle this long, over how far an endless run would move it."""
    run, rest = -expm1(-duty * time_constants), -expm1((duty - 1) * time_constants)
    return run * rest / (run + rest - run * rest)


@register_jitable
def cycle_of(home: Floats, outdoor_c: float, solar_w_m2: float) -> tuple[float, float]:
    """The width of a steered cycle, and the middle of an ordinary one, in °C from the setpoint.

    Within a cycle the air settles towards a mass that hardly moves. An ordinary cycle is off centre
    where a lockout carries the room past one end of the swing.
    """
    thermal_kw = home[THERMAL] * capacity_ratio(home, outdoor_c)
    duty = min(max(load_kw(home, outdoor_c, solar_w_m2) / thermal_kw, 0.02), 0.98)
    kw_per_c = home[COUPLING] + home[ENVELOPE]
    per_s, full_c = kw_per_c / home[AIR] / 3600, thermal_kw / kw_per_c
    # A short run or rest lasts a lockout all the same, and the cycle is longer.
    shortest_s, swing_c = LOCKOUT_S / min(duty, 1 - duty), home[SWING]
    width_c = full_c * _swept(duty, max(CYCLE_S, shortest_s) * per_s)
    if home[CALLED]:
        width_c = min(width_c, max(full_c * _swept(duty, shortest_s * per_s), 2 * swing_c))

    lockout_c = -full_c * expm1(-LOCKOUT_S * per_s)
    past_cold_c = max(lockout_c * (1 - duty + swing_c / full_c) - 2 * swing_c, 0.0)
    past_warm_c = max(lockout_c * (duty + swing_c / full_c) - 2 * swing_c, 0.0)
    # A thermostat also keeps back from each edge by the lag of its smoothing.
    width_c += min(lockout_c * duty / 4, _MOST_LAG_C) + min(lockout_c * (1 - duty) / 4, _MOST_LAG_C)
    width_c = min(home[WIDTH_RATIO] * width_c, 1.9 * home[TOLERANCE])
    return width_c, home[ORDINARY] + (past_warm_c - past_cold_c) / 2


@compiled(nogil=True, error_model="numpy")
def cycles_of(table: Floats, outdoor_c: Floats, solar_w_m2: Floats) -> Floats:
    """`cycle_of`, indexed by its two results, then by home, then by the weather's steps."""
    found = np.empty((2, len(table), len(outdoor_c)))
    for home in range(len(table)):
        for step in range(len(outdoor_c)):
            found[0, home, step], found[1, home, step] = cycle_of(
                table[home], outdoor_c[step], solar_w_m2[step]
            )
    return found


def steady_kw(home: Floats, outdoor_c: float, solar_w_m2: float) -> float:
    """The power that holds the setpoint in steady weather."""
    needed_kw, ratio = load_kw(home, outdoor_c, solar_w_m2), capacity_ratio(home, outdoor_c)
    pumped_kw = min(max(needed_kw, 0), home[THERMAL] * ratio)
    return float(pumped_kw / ratio / home[COP] + min(max(needed_kw - pumped_kw, 0), home[STRIPS]))
