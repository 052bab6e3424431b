"""How the estimator's homes move, each as the mean of its cycle."""

import numpy as np
from numba.extending import register_jitable

from aggregator.compiling import compiled
from aggregator.models.series import Floats
from aggregator.planning.cycling import (
    AIR,
    COP,
    COUPLING,
    ENVELOPE,
    INTERNAL,
    MASS,
    MODE,
    SETPOINT,
    SOLAR,
    STRIPS,
    SWING,
    THERMAL,
    TOLERANCE,
    WARM_MARGIN,
    WEIGHT,
    capacity_ratio,
    cycle_of,
)
from shared.band import clip_band, reach_c

register_jitable(clip_band)
register_jitable(reach_c)

_RESPONSE_S = 150.0
"""How long homes take to answer a move of the band: on average, half a lockout."""
_PRESSED_OFFSET = 0.3
"""By this offset a band that has no room to move is as cold as an ordinary one."""
STEP_S = 60.0
_STRIPS_C_PER_H = 0.3
"""Thermostats let auxiliary heat warm a room no faster."""


@register_jitable
def _clipped_mean(middle: float, width: float) -> float:
    """The mean of values spread evenly about a middle, once each is clipped to 0 to 1."""
    low, high = middle - width / 2, middle + width / 2
    inside = (min(max(high, 0.0), 1.0) ** 2 - min(max(low, 0.0), 1.0) ** 2) / 2
    return (inside + max(high, 1.0) - max(low, 1.0)) / width


@compiled(error_model="numpy")
def advance_homes(
    state: Floats,
    tables: Floats,
    outdoor_c: Floats,
    solar_w_m2: Floats,
    offset: float,
    stored: float,
    engagement: float,
    seconds: float,
) -> Floats:
    """Advance `state`, whose last row is left alone.

    Gives each row's power, its stored cooling, the share cooling less the share heating, and the
    power of its strips and of its heat pumps.
    """
    steps = int(np.ceil(seconds / STEP_S))
    step_h, means = seconds / steps / 3600, np.zeros((5, len(state)))
    for row in range(len(state)):
        for at in range(state.shape[1]):
            home = tables[row, at]
            mode, weight = home[MODE], home[WEIGHT]
            if not weight:
                continue
            width_c, target_c = cycle_of(home, outdoor_c[row], solar_w_m2[row])
            scale_c = 2 * reach_c(home[TOLERANCE], width_c)
            if engagement and row < len(state) - 1:
                low_c, high_c = clip_band(offset, home[TOLERANCE], width_c / 2, width_c)
                warmest_c = (home[TOLERANCE] - width_c / 2) * (1 - home[WARM_MARGIN])
                steered_c = min((low_c + high_c) / 2, warmest_c)
                if offset < 0:
                    steered_c = min(steered_c, target_c * min(-offset / _PRESSED_OFFSET, 1))
                if not np.isnan(stored):
                    # A cycle's ends are clipped in the reports, which flattens their mean.
                    steered_c = (0.5 - stored) * (scale_c + width_c / 2)
                target_c += engagement * (steered_c - target_c)
            gains_kw = mode * (home[INTERNAL] + home[SOLAR] * solar_w_m2[row] / 1000)
            outside_c = mode * (outdoor_c[row] - home[SETPOINT])
            ratio = capacity_ratio(home, outdoor_c[row])
            most_kw, floor_c = (
                home[THERMAL] * ratio,
                max(target_c, min(home[SWING], home[TOLERANCE])),
            )
            to_mass_kw = gains_kw / 2 if home[MASS] else 0.0
            air_c, mass_c = state[row, at]
            # The air's step is implicit, and so stable however light it is.
            air_rate = step_h / (home[AIR] + step_h * (home[COUPLING] + home[ENVELOPE]))
            mass_rate = step_h / home[MASS] if home[MASS] else 0.0
            for _ in range(steps):
                heat_kw = home[ENVELOPE] * (outside_c - air_c)
                heat_kw += home[COUPLING] * (mass_c - air_c) + gains_kw - to_mass_kw
                wanted_kw = heat_kw + home[AIR] * (air_c - target_c) * 3600 / _RESPONSE_S
                pumped_kw, strips_kw = min(max(wanted_kw, 0.0), most_kw), 0.0
                if home[STRIPS] and home[ENVELOPE] * (outside_c - air_c) + gains_kw > most_kw:
                    rise_c_per_h = min((air_c - floor_c) * 3600 / _RESPONSE_S, _STRIPS_C_PER_H)
                    strips_kw = heat_kw + home[AIR] * rise_c_per_h - most_kw
                    pumped_kw, strips_kw = most_kw, min(max(strips_kw, 0.0), home[STRIPS])
                air_c += (heat_kw - pumped_kw - strips_kw) * air_rate
                mass_c += (to_mass_kw + home[COUPLING] * (air_c - mass_c)) * mass_rate
                means[0, row] += weight * (pumped_kw / ratio / home[COP] + strips_kw) / steps
                means[2, row] += weight * mode * pumped_kw / most_kw / steps
                if mode < 0:
                    means[3, row] += weight * strips_kw / steps
                    means[4, row] += weight * pumped_kw / ratio / home[COP] / steps
            state[row, at] = air_c, mass_c
            means[1, row] += weight * _clipped_mean(0.5 - air_c / scale_c, width_c / scale_c)
    means[1] /= tables[0, :, WEIGHT].mean() * 2
    means /= state.shape[1] / 2
    return means
