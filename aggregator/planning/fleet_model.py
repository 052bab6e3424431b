"""The aggregator's picture of its fleet: a sample of homes, calibrated by tallies alone.

Each sampled home stands for many, whose cycles average out. So it has a duty in place of a relay,
and heads for the middle of the band that the broadcast offset gives it.
"""

from dataclasses import replace
from math import isnan

import numpy as np
from numba.extending import register_jitable

from aggregator.compiling import compiled
from aggregator.models.homes import Homes
from aggregator.models.series import Floats
from aggregator.planning.followable import cycle_width_c
from shared.band import ENGAGE_S, MOST_OFFSET, clip_band, reach_c

register_jitable(clip_band)
register_jitable(reach_c)

_RESPONSE_S = 150.0
"""How long homes take to answer a move of the band: on average, half a lockout."""
_STEP_S = 30.0

# The three calibrated parameters: the log of the homes' size, an offset to the outdoor temperature
# in °C, and the log of their heat capacity for that size.
_PRIOR_SPREAD = np.array([0.3, 3.0, 0.3])
_DRIFT_PER_ROOT_HOUR = np.array([0.01, 0.2, 0.03])
_LIMITS = np.array([3.0, 25.0, 2.5])
_NUDGES = np.vstack([np.zeros(3), np.diag([0.02, 0.1, 0.02])])
"""Finite differences: the model runs once as it is, and once with each parameter shifted."""


class FleetModel:
    """Powers are in kW for the mean home."""

    def __init__(self, sample: Homes) -> None:
        self._sample = sample
        self._width_c = cycle_width_c(sample)
        self._columns = np.stack(
            [
                sample.setpoint_c,
                sample.tolerance_c,
                self._width_c,
                1 / sample.resistance_c_per_kw,
                sample.capacitance_kwh_per_c,
                sample.mass_kwh_per_c,
                sample.mass_kw_per_c,
                sample.internal_kw,
                sample.solar_m2,
                sample.thermal_kw,
                sample.cop,
                sample.start_c - sample.setpoint_c,
            ],
            axis=1,
        )
        self.parameters = np.zeros(3)
        self._covariance = np.diag(_PRIOR_SPREAD**2)
        # Air and mass in °C from the setpoint, for each nudge and home.
        self._state = np.zeros((len(_NUDGES), len(sample), 2))
        self._state[:] = (sample.start_c - sample.setpoint_c)[:, None]
        self._energy = np.zeros(len(_NUDGES))
        self._stored = np.zeros(len(_NUDGES))
        self._engagement = 0.0
        self._elapsed_s = 0.0
        self.rated_kw = float(sample.rated_kw.mean())

    def resume(self, parameters: list[float], offset: float) -> None:
        """Take up an earlier calibration, with the homes settled at this offset."""
        self.parameters = np.array(parameters)
        self.rated_kw = float(np.exp(self.parameters[0]) * self._sample.rated_kw.mean())
        self._covariance /= 10
        self._engagement = 1.0 if offset else 0.0
        furthest_c = self._sample.tolerance_c - self._width_c / 2
        self._state[:] = (furthest_c * offset / MOST_OFFSET)[:, None]

    def advance(self, offset: float, outdoor_c: float, solar_w_m2: float, seconds: float) -> None:
        """An offset of NaN stands for ordinary thermostats."""
        self._engagement = 0.0 if isnan(offset) else min(1.0, self._engagement + seconds / ENGAGE_S)
        power_kw, stored = _run(
            self._state,
            self._columns,
            self.parameters + _NUDGES,
            offset,
            self._engagement,
            outdoor_c,
            solar_w_m2,
            seconds,
        )
        self._stored += stored * seconds
        self._energy += power_kw * seconds
        self._elapsed_s += seconds

    def calibrate(self, measured: Floats, spread: Floats) -> None:
        """An extended Kalman step on the mean power and stored fraction since the last call.

        `measured` and its standard deviations `spread` hold those two; NaN is not measured.
        """
        predicted = np.stack([self._energy, self._stored]) / self._elapsed_s
        self._covariance += np.diag(_DRIFT_PER_ROOT_HOUR**2) * self._elapsed_s / 3600
        self._energy[:] = self._stored[:] = self._elapsed_s = 0.0
        seen = np.isfinite(measured)
        slopes = ((predicted[:, 1:] - predicted[:, :1]) / _NUDGES.sum(axis=0))[seen]
        miss = (measured - predicted[:, 0])[seen]
        expected = slopes @ self._covariance @ slopes.T + np.diag(spread[seen] ** 2)
        # A large innovation may come from a transient that the model misses, or from a lying
        # device. Inflating its variance limits the step to three deviations and keeps the
        # covariance large.
        expected *= max(1, np.max(np.abs(miss) / np.sqrt(np.diag(expected)), initial=0) / 3)
        gain = np.linalg.solve(expected, slopes @ self._covariance).T
        self.parameters = np.clip(self.parameters + gain @ miss, -_LIMITS, _LIMITS)
        self._covariance -= gain @ slopes @ self._covariance
        self.rated_kw = float(np.exp(self.parameters[0]) * self._sample.rated_kw.mean())

    def reach_kw(self, outdoor_c: float, solar_w_m2: float, seconds: float) -> tuple[float, float]:
        """The least and the most mean power that any signal could bring in the coming seconds."""
        least, most = (
            _run(
                self._state[:1].copy(),
                self._columns,
                self.parameters[None],
                offset,
                min(1.0, self._engagement + seconds / ENGAGE_S),
                outdoor_c,
                solar_w_m2,
                seconds,
            )[0][0]
            for offset in (MOST_OFFSET, -MOST_OFFSET)
        )
        return least, most

    def homes(self) -> Homes:
        """The sample as it is now believed to be, with the bands that whole cycles can use."""
        sample = self._sample
        size, storage = np.exp(self.parameters[[0, 2]])
        air, mass = sample.capacitance_kwh_per_c, sample.mass_kwh_per_c
        now_c = (air * self._state[0, :, 0] + mass * self._state[0, :, 1]) / (air + mass)
        warmer_kw = self.parameters[1] / sample.resistance_c_per_kw
        return replace(
            sample,
            tolerance_c=sample.tolerance_c - self._width_c / 2,
            start_c=sample.setpoint_c + now_c,
            resistance_c_per_kw=sample.resistance_c_per_kw / size,
            capacitance_kwh_per_c=air * size * storage,
            mass_kwh_per_c=mass * size * storage,
            thermal_kw=sample.thermal_kw * size,
            internal_kw=(sample.internal_kw + warmer_kw) * size,
            solar_m2=sample.solar_m2 * size,
        )


@compiled()
def _run(
    state: Floats,
    columns: Floats,
    parameters: Floats,
    offset: float,
    engagement: float,
    outdoor_c: float,
    solar_w_m2: float,
    seconds: float,
) -> tuple[Floats, Floats]:
    """Advance `state`. For each row of parameters, the mean power and the final stored fraction."""
    steps = int(np.ceil(seconds / _STEP_S))
    step_h = seconds / steps / 3600
    power_kw, stored = np.zeros(len(parameters)), np.zeros(len(parameters))
    for row in range(len(parameters)):
        size, storage = np.exp(parameters[row, 0]), np.exp(parameters[row, 2])
        for home in range(len(columns)):
            setpoint_c, tolerance_c, width_c, envelope, air, mass = columns[home, :6]
            coupling, internal_kw, solar_m2, thermal_kw, cop, ordinary_c = columns[home, 6:]
            low_c, high_c = clip_band(offset, tolerance_c, width_c / 2, width_c)
            target_c = ordinary_c + (
                engagement * ((low_c + high_c) / 2 - ordinary_c) if engagement else 0.0
            )
            outside_c = outdoor_c + parameters[row, 1] - setpoint_c
            gains_kw = internal_kw + solar_m2 * solar_w_m2 / 1000
            to_mass_kw = gains_kw / 2 if mass else 0.0
            # Storage scales the mass if there is one: the air must stay slow enough for the step.
            air, mass = (
                (air, (air + mass) * max(storage, 0.3) - air) if mass else (air * storage, 0.0)
            )
            air_c, mass_c = state[row, home]
            for _ in range(steps):
                from_mass_kw = coupling * (mass_c - air_c)
                heat_kw = envelope * (outside_c - air_c) + from_mass_kw + gains_kw - to_mass_kw
                wanted_kw = heat_kw + air * (air_c - target_c) * 3600 / _RESPONSE_S
                cooling_kw = min(max(wanted_kw, 0.0), thermal_kw)
                air_c += (heat_kw - cooling_kw) * step_h / air
                if mass:
                    mass_c += (to_mass_kw - from_mass_kw) * step_h / mass
                power_kw[row] += size * cooling_kw / cop / steps
            state[row, home] = air_c, mass_c
            stored[row] += min(max(0.5 - air_c / (2 * reach_c(tolerance_c, width_c)), 0.0), 1.0)
    return power_kw / len(columns), stored / len(columns)
