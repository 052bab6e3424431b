"""What goes on in the stock's homes: schedules, gains, overrides and lost connections."""

from datetime import datetime, tzinfo
from math import exp, sqrt

import numpy as np

from device.control.changeover import DEAD_BAND_C
from hil.plant.heat_pumps import HeatPumps
from hil.plant.rows import Rows
from hil.plant.stock import Stock
from shared.programs import PERIOD_S

_BED_H, _WAKE_H = 22.5, 6.5
_AWAY_GAINS = 0.6
_GAINS_SPREAD, _GAINS_MEMORY_S = 0.5, 2700
"""The logarithm of a home's gains wanders about its daily shape by this much, this slowly."""
_FELT_S = 1800
"""Occupants feel the mean temperature over about this long, and not each cycle."""
_OVERRIDES_PER_H, _OVERRIDES_PER_H_AND_C = 0.002, 0.15
"""The rate when comfortable, and what each °C beyond their patience adds."""
_OVERRIDE_C, _OVERRIDE_S = 1.0, 7200
_OFFLINE_SHARE, _MEAN_OUTAGE_S = 0.03, 3600
_RECOVERY_C_PER_H = 2.0


class Occupants:
    """Each period takes the same random draws, so runs with one seed differ only by their rooms."""

    def __init__(self, stock: Stock, seed: int) -> None:
        self.connected = np.ones(len(stock), np.bool_)
        self.scripted = np.zeros(len(stock), np.bool_)
        """Homes whose thermostats a scenario sets, and whose occupants leave them alone."""
        self.override_s = np.zeros(len(stock))
        self._stock, self._random = stock, np.random.default_rng([seed, 5])
        self._wander, self._felt_c, self._override_c = np.zeros((3, len(stock)))
        self._period = -1

    def advance(self, time_s: int, zone: tzinfo, houses: Rows) -> bool:
        """Change the houses' gains and setpoints. False if this period has been done already."""
        if time_s // PERIOD_S == self._period:
            return False
        self._period = time_s // PERIOD_S
        stock, local = self._stock, datetime.fromtimestamp(time_s, zone)
        hour = local.hour + local.minute / 60
        asleep, workday = not _WAKE_H <= hour < _BED_H, local.weekday() < 5
        away = workday & (stock.away_c > 0) & (stock.leave_h <= hour) & (hour < stock.return_h)
        self._vary_gains(hour, away, houses)
        scheduled_c = stock.setpoint_c + away * stock.away_c + asleep * stock.night_c
        gap_c = np.zeros(len(stock))
        if isinstance(stock, HeatPumps):
            heat_c = stock.setpoint_c - stock.gap_c - away * stock.away_c
            heat_c -= asleep * stock.night_setback_c
            gap_c = np.maximum(scheduled_c - heat_c, DEAD_BAND_C) * (stock.gap_c > 0)
            scheduled_c = heat_c + gap_c
        nearest_c = np.clip(houses["air_c"], scheduled_c - gap_c, scheduled_c)
        self._override(nearest_c, ~away & (not asleep), houses)
        self._set(scheduled_c + (self.override_s > 0) * self._override_c, gap_c, houses)
        other_share = np.where(self.connected, _OFFLINE_SHARE, 1 - _OFFLINE_SHARE)
        chance = other_share * PERIOD_S / _MEAN_OUTAGE_S
        self.connected ^= self._random.random(len(stock)) < chance
        self.connected |= self.scripted
        return True

    def _vary_gains(self, hour: float, away: Rows, houses: Rows) -> None:
        kept = exp(-PERIOD_S / _GAINS_MEMORY_S)
        shocks = self._random.normal(0, _GAINS_SPREAD * sqrt(1 - kept**2), len(houses))
        self._wander = kept * self._wander + shocks
        # Least before dawn, and most with the evening meal.
        daily = np.interp(hour, (0, 4, 7.5, 10, 15, 19, 24), (0.8, 0.6, 1.1, 0.95, 1, 1.5, 0.8))
        spread = np.exp(self._wander - _GAINS_SPREAD**2 / 2)
        houses["gains_ratio"] = daily * spread * np.where(away, _AWAY_GAINS, 1)

    def _override(self, scheduled_c: Rows, present: Rows, houses: Rows) -> None:
        """Too warm, they turn it down a degree for two hours; too cold, up."""
        self._felt_c += (houses["air_c"] - scheduled_c - self._felt_c) * PERIOD_S / _FELT_S
        discomfort_c = np.maximum(np.abs(self._felt_c) - self._stock.patience_c, 0)
        per_h = _OVERRIDES_PER_H + _OVERRIDES_PER_H_AND_C * discomfort_c
        self.override_s = np.maximum(self.override_s - PERIOD_S, 0)
        acting = self._random.random(len(houses)) < per_h * PERIOD_S / 3600
        acting &= present & (self.override_s == 0) & ~self.scripted
        self.override_s[acting] = _OVERRIDE_S
        self._override_c[acting] = -_OVERRIDE_C * np.sign(self._felt_c[acting])
        houses["overrides"] += acting

    def _set(self, setpoint_c: Rows, gap_c: Rows, houses: Rows) -> None:
        """A room is not counted as outside its band just because the occupant has moved that.

        In cool mode the warm edge follows a lower setpoint at `_RECOVERY_C_PER_H`. Any other edge
        follows as the room does.
        """
        own = ~self.scripted
        moved_c = (setpoint_c - houses["setpoint_c"]) * own
        raised_c = moved_c - (gap_c - houses["gap_c"]) * own
        houses["setpoint_c"][own], houses["gap_c"][own] = setpoint_c[own], gap_c[own]
        above_c = houses["air_c"] - houses["setpoint_c"]
        # Half a degree is left for the cycle that is under way.
        spare_c = 0.5 - houses["tolerance_c"]
        if isinstance(self._stock, HeatPumps):
            warm_c = np.minimum(houses["warm_allowance_c"] - moved_c, above_c + spare_c)
        else:
            recovered_c = _RECOVERY_C_PER_H * PERIOD_S / 3600
            warm_c = np.maximum(houses["warm_allowance_c"] - recovered_c, 0) - moved_c
        below_c = -above_c - houses["gap_c"]
        cold_c = np.minimum(houses["cold_allowance_c"] + raised_c, below_c + spare_c)
        houses["warm_allowance_c"], houses["cold_allowance_c"] = np.maximum([warm_c, cold_c], 0)
