"""The case of Alizadeh et al., section VI-D: 10,000 heaters on a January night in Davis.

The numbers of heaters, clusters and hours are the paper's. Every other value is assumed.
"""

from datetime import datetime, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from aggregator.analysis.thermostatic import HEATING, Loads

PAPER_KW = 2050.0
ZONE: tzinfo = ZoneInfo("America/Los_Angeles")
START_S = datetime(2012, 1, 29, tzinfo=ZONE).timestamp()
OUTDOOR_C = np.linspace(5, 2, 6)

_HEATERS = 10_000
_AIR_KWH_PER_C = 0.335  # That of the smallest two-node house.
_NARROWEST_C = 0.5
# Each is uniform between two values, and is quantised to the paper's number of levels.
_HEAT_KW = (6.0, 12.0, 3)
_LOSS_KW_PER_C = (0.05, 0.2, 4)
_SETPOINT_C = (20.5, 24.0, 4)
_BAND_C = (1.0, 2.0, 2)


def paper_heaters(seed: int) -> Loads:
    """Resistance heaters, in 96 clusters."""
    draws = np.random.default_rng(seed).random((4, _HEATERS))
    keys, values = np.zeros(_HEATERS, np.int64), []
    for draw, (low, high, levels) in zip(
        draws, (_HEAT_KW, _LOSS_KW_PER_C, _SETPOINT_C, _BAND_C), strict=True
    ):
        values.append(low + (high - low) * draw)
        keys = keys * levels + (draw * levels).astype(np.int64)
    heat_kw, loss_kw_per_c, setpoint_c, band_c = values
    return Loads(
        count=np.ones(_HEATERS),
        rated_kw=heat_kw,
        loss_per_s=loss_kw_per_c / _AIR_KWH_PER_C / 3600,
        reach_c=heat_kw / loss_kw_per_c,
        balance_c=setpoint_c,
        sun_c_per_w_m2=np.zeros(_HEATERS),
        tolerance_c=band_c / 2,
        swing_c=band_c / 2,
        narrowest_c=np.full(_HEATERS, _NARROWEST_C),
        mode=HEATING,
    ).merged(keys)
