"""The aggregator's picture of its fleet: a sample of homes, calibrated by tallies alone.

Each sampled home stands for many, whose cycles average out. So it has a duty in place of a relay,
and heads for the middle of the band that the signal gives it. An extended Kalman filter fits the
parameters below. The model runs once as it is, once with each parameter shifted, for the filter's
slopes, and once under ordinary thermostats, for the baseline. Every home is there twice, cooling
and heating, weighted by the share of the fleet that does each.
"""

from dataclasses import dataclass, replace
from math import isnan, nan, pi
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from aggregator.models.heat_pumps import unreported_share, when_heating
from aggregator.models.homes import Homes
from aggregator.models.series import Floats
from aggregator.planning import cycling
from aggregator.planning.cycling import (
    AIR,
    CALLED,
    COP,
    COUPLING,
    ENVELOPE,
    INTERNAL,
    MASS,
    MODE,
    ORDINARY,
    SETPOINT,
    SOLAR,
    STRIPS,
    THERMAL,
    TOLERANCE,
    WARM_MARGIN,
    WEIGHT,
    WIDTH_RATIO,
)
from aggregator.planning.mean_cycles import STEP_S, advance_homes
from shared.band import ENGAGE_S, MOST_OFFSET

_MISFIT_H, _LEAST_LOAD = 3.0, 0.1
_MOST_DEVIATIONS = 2


class _Parameter(NamedTuple):
    spread: float
    """Its standard deviation before any tally."""
    memory_h: float
    """The time in which it may change by as much, and in which what is known of it fades."""
    least: float
    most: float


_SEASON_H = 1000.0
# A scale is a natural logarithm. The first three are in the order of a released store's memory.
_PARAMETERS = {
    "size": _Parameter(0.3, _SEASON_H, -3, 3),
    "warmer_c": _Parameter(2.0, _SEASON_H, -25, 25),
    "storage": _Parameter(0.4, _SEASON_H, -2.5, 2.5),
    "air": _Parameter(1.1, _SEASON_H, -1, 4),
    "coupling": _Parameter(0.2, _SEASON_H, -1.5, 2),
    "band": _Parameter(0.22, _SEASON_H, -2.5, 1.5),
    "units": _Parameter(0.25, _SEASON_H, -1, 1),
    "units_spread": _Parameter(0.18, _SEASON_H, -0.1, 0.6),
    "cycle": _Parameter(0.2, _SEASON_H, -1.5, 1.5),
    "warm_margin": _Parameter(0.1, _SEASON_H, 0, 0.8),
    "ordinary_c": _Parameter(0.15, _SEASON_H, -0.5, 0.5),
    "sun": _Parameter(0.18, _SEASON_H, -1, 2),
    "daily_cosine_c": _Parameter(0.8, _SEASON_H / 4, -6, 6),
    "daily_sine_c": _Parameter(0.8, _SEASON_H / 4, -6, 6),
    "outdoor_error_c": _Parameter(3.0, 2.5, -15, 15),
    "sun_error": _Parameter(0.15, 8, -1, 2),
    "heat_setpoint_c": _Parameter(1.0, _SEASON_H, -6, 6),
    "heat_units": _Parameter(0.2, _SEASON_H, -1, 1),
    "heat_cop": _Parameter(0.15, _SEASON_H, -1.5, 1),
    "front_c": _Parameter(4.0, 16, -25, 25),
}
"""In the heating season, fronts put a forecast further out and for longer."""
(
    _SIZE,
    _WARMER,
    _STORAGE,
    _AIR,
    _COUPLING,
    _BAND,
    _UNITS,
    _UNITS_SPREAD,
    _CYCLE,
    _WARM_MARGIN,
    _ORDINARY,
    _SUN,
    _COSINE,
    _SINE,
    _OUTDOOR_ERROR,
    _SUN_ERROR,
    _HEAT_SETPOINT,
    _HEAT_UNITS,
    _HEAT_COP,
    _FRONT,
) = range(len(_PARAMETERS))
_SPREADS, _MEMORIES_H, _LEAST, _MOST = np.array(list(_PARAMETERS.values())).T
_LASTING = _MEMORIES_H > 24
_SHIFTS = 0.1 * _SPREADS
_ROWS = np.vstack([np.zeros(len(_SHIFTS)), np.diag(_SHIFTS), np.zeros(len(_SHIFTS))])
_SHIFTED, _ALONE = slice(1, -1), -1
_LEAST_UNITS_SPREAD = 0.1
_OFFSETS = np.linspace(-MOST_OFFSET, MOST_OFFSET, 81)


@dataclass(frozen=True)
class FleetState:
    """Homes, with the temperatures of their air and mass in °C from the setpoint, times MODE."""

    homes: Homes
    steered_c: Floats
    alone_c: Floats
    """The same, had they been left alone."""
    table: Floats
    """As `cycling.table_of` gives it, with what tallies have told of the cycles."""

    @classmethod
    def at_start(cls, homes: Homes, heating: bool = False) -> "FleetState":
        table = cycling.table_of(homes, heating)
        start_c = table[:, MODE] * (homes.start_c - homes.setpoint_c)
        nodes_c = np.repeat(start_c[:, None], 2, axis=1)
        return cls(homes, nodes_c, nodes_c, table)


class FleetModel:
    """Powers are in kW for the mean home, as its nameplate reports them."""

    def __init__(self, sample: Homes) -> None:
        self._sampled, self._sample = len(sample), sample.take(np.tile(np.arange(len(sample)), 2))
        self._table = np.vstack(
            [cycling.table_of(sample), cycling.table_of(when_heating(sample), True)]
        )
        self._heating = self._table[:, MODE] < 0
        self._table[self._heating, WEIGHT] = 0
        # Each home's rank in the spread of unit sizes.
        ranks = np.random.default_rng(0).permutation(len(sample))
        self._unit_scores = np.tile(ndtri((ranks + 0.5) / len(sample)), 2)
        self.parameters = np.zeros(len(_PARAMETERS))
        self._spreads = np.where(np.arange(len(_SPREADS)) == _FRONT, 0, _SPREADS)
        self.covariance = np.diag(self._spreads**2)
        self._state = np.zeros((len(_ROWS), len(self._table), 2))
        self._means = np.zeros((3, len(_ROWS)))
        self._engagement = self._elapsed_s = 0.0
        self._weather, self.time_s = (30.0, 0.0), 0.0
        self.alone_kw = nan
        """The baseline's power in the last step."""
        self.aside = 0.0
        """The share of the load that is in a control group, and follows no signal."""
        self.aside_kw = nan
        """That group's power in the last step. Its walls remember the steering before."""
        self._aside_state: Floats | None = None
        self.strips_kw = 0.0
        """The part of the power in the last step that was auxiliary heat."""
        self.draw_ratio = 1.0
        """What typical heat pumps would have drawn in it, over what they report."""
        self.misfit = 0.0
        """How far tallies have lately been above its power, as a share of the larger."""
        self._apply()
        # Loads the compiled code now, and not in a round.
        self.reach_kw(30.0, 0.0, STEP_S)

    @property
    def rated_kw(self) -> float:
        """With every compressor running, and the strips that are."""
        return self._compressors_kw + self.strips_kw

    def weigh(self, cooling: float, heating: float) -> None:
        """Take the shares of the fleet in each mode."""
        weights = np.where(self._heating, heating, cooling if heating else max(cooling, 0.01))
        if (weights != self._table[:, WEIGHT]).any():
            # Homes that have just changed over are at their setpoints.
            before = self._table[:, WEIGHT]
            self._state *= np.where(weights > before, before / np.maximum(weights, 1e-9), 1)[
                :, None
            ]
            self._table[:, WEIGHT] = weights
            before_c, self._spreads[_FRONT] = self._spreads[_FRONT], heating * _SPREADS[_FRONT]
            self.covariance[_FRONT, _FRONT] += max(self._spreads[_FRONT] - before_c, 0) ** 2
            self._apply()

    def set_called(self, called: bool) -> None:
        """Whether the signal names an event."""
        if called != self._table[0, CALLED]:
            self._table[:, CALLED] = self._tables[..., CALLED] = called

    def resume(self, parameters: list[float], offset: float) -> None:
        """Take up an earlier calibration, with the homes settled at this offset."""
        self.parameters[: len(parameters)] = parameters
        self.covariance = np.diag(self._spreads**2 * np.where(_LASTING, 0.1, 1))
        self._apply()
        self._engagement = 1.0 if offset else 0.0
        self._state[:_ALONE] = (self._tables[0, :, TOLERANCE] * offset / MOST_OFFSET / 2)[:, None]

    def advance(
        self,
        offset: float,
        outdoor_c: float,
        solar_w_m2: float,
        seconds: float,
        stored: float = nan,
    ) -> None:
        """The homes follow the offset; without one, the tallied `stored`; without that, nothing."""
        steered = not isnan(offset)
        self._engagement = min(1.0, self._engagement + seconds / ENGAGE_S) if steered else 0.0
        if not steered:
            self.set_called(False)
        if not isnan(stored):
            self._engagement = 1.0
        self._weather, self.time_s = (outdoor_c, solar_w_m2), self.time_s + seconds
        weather = _felt_weather(self.parameters + _ROWS, outdoor_c, solar_w_m2, self.time_s)
        if not (steered and self.aside):
            self._aside_state = None
        elif self._aside_state is None:
            self._aside_state = self._state[:1].copy()
        means = advance_homes(
            self._state, self._tables, *weather, offset, stored, self._engagement, seconds
        )
        self.alone_kw = self.aside_kw = means[0, _ALONE]
        self.strips_kw, pumped_kw = means[3:, 0]
        unreported_kw = pumped_kw * unreported_share(float(weather[0][0]))
        self.draw_ratio = 1 + unreported_kw / means[0, 0] if means[0, 0] > 0 else 1.0
        if self._aside_state is not None:
            aside = advance_homes(self._aside_state, self._tables, *weather, nan, nan, 0.0, seconds)
            self.aside_kw, means = aside[0, 0], means + self.aside * (aside - means)
        self._means += means[:3] * seconds
        self._elapsed_s += seconds

    def calibrate(self, measured: Floats, spread: Floats) -> None:
        """A Kalman step on the mean power and stored fraction since the last call.

        `measured` and its standard deviations `spread` hold those two, and perhaps the share
        cooling less the share heating. NaN is not measured.
        """
        predicted, hours = self._means[: len(measured)] / self._elapsed_s, self._elapsed_s / 3600
        self._means[:] = self._elapsed_s = 0.0
        if not np.isfinite(self._state).all():
            # The weather was not a number. The rooms are lost, but what was learned is not.
            self._state[:] = 0
        seen = np.isfinite(measured + spread + predicted.sum(axis=1))
        slopes = ((predicted[:, _SHIFTED] - predicted[:, :1]) / _SHIFTS)[seen]
        miss = (measured - predicted[:, 0])[seen]
        if seen[0]:
            unexplained_kw = np.sign(miss[0]) * max(abs(miss[0]) - spread[0], 0)
            load_kw = max(measured[0], predicted[0, 0], _LEAST_LOAD * self.rated_kw)
            self.misfit += (unexplained_kw / load_kw - self.misfit) * min(hours / _MISFIT_H, 1)
        expected = slopes @ self.covariance @ slopes.T + np.diag(spread[seen] ** 2)
        # A large innovation may come from a transient that the model misses, or from a lying
        # device. Inflating its variance limits the step, and keeps the covariance large.
        deviations = np.max(np.abs(miss) / np.sqrt(np.diag(expected)), initial=0)
        expected *= max(1, deviations / _MOST_DEVIATIONS)
        gain = np.linalg.solve(expected, slopes @ self.covariance).T
        fitted = np.clip(self.parameters + gain @ miss, _LEAST, _MOST)
        # Had a lasting parameter been right all along, the rooms would be elsewhere by now.
        steps = np.where(_LASTING, (fitted - self.parameters) / _SHIFTS, 0)
        self._state[:_ALONE] += np.tensordot(steps, self._state[_SHIFTED] - self._state[0], 1)
        kept = np.exp(-hours / _MEMORIES_H)
        covariance = (self.covariance - gain @ slopes @ self.covariance) * np.outer(kept, kept)
        self.parameters = fitted * kept
        self.covariance = (covariance + covariance.T) / 2 + self._drift(kept)
        self._apply()

    def reach_kw(self, outdoor_c: float, solar_w_m2: float, seconds: float) -> tuple[float, float]:
        """The least and the most mean power that any signal could bring in the coming seconds."""
        weather = _felt_weather(self.parameters + _ROWS[:2], outdoor_c, solar_w_m2, self.time_s)
        engagement = min(1.0, self._engagement + seconds / ENGAGE_S)
        least, most = (
            advance_homes(
                self._state[:2].copy(), self._tables, *weather, offset, nan, engagement, seconds
            )
            for offset in (MOST_OFFSET, -MOST_OFFSET)
        )
        return least[0, 0], most[0, 0]

    def felt_weather(self, time_s: Floats, outdoor_c: Floats, solar_w_m2: Floats) -> Floats:
        """A forecast as `homes` would feel it: with its learned error, which fades."""
        ahead_h = np.maximum(time_s - self.time_s, 0)[:, None] / 3600
        parameters = self.parameters * np.exp(-ahead_h / _MEMORIES_H)
        return np.array(_felt_weather(parameters, outdoor_c, solar_w_m2, time_s))

    @property
    def outdoor_error_c(self) -> float:
        """How much warmer than its forecast the weather is now believed to be."""
        return float(self.parameters[_OUTDOOR_ERROR] + self.parameters[_FRONT])

    @property
    def size_ratio(self) -> float:
        """How large the homes are now believed to be, against the sample's."""
        return float(np.exp(self.parameters[_SIZE]))

    def heating_kw(self, outdoor_c: float, solar_w_m2: float) -> float:
        """What the homes that heat would draw to hold their setpoints in steady weather."""
        weather = [*map(float, _felt_weather(self.parameters, outdoor_c, solar_w_m2, self.time_s))]
        homes = self._tables[0, self._heating & (self._table[:, WEIGHT] > 0)]
        return (
            sum(each[WEIGHT] * cycling.steady_kw(each, *weather) for each in homes) / self._sampled
        )

    def shift_c(self) -> float:
        """How much warmer the mean room is than it would be by itself, or in heating cooler."""
        return float(self._mean(self._state[0, :, 0] - self._state[_ALONE, :, 0]))

    def holding_offset(self) -> float:
        """The offset that would keep the mean room where it is."""
        offsets, middles_c = self._middles_c()
        # Of offsets that do alike, the nearest to zero.
        misses_c = np.abs(middles_c - self._mean(self._state[0, :, 0]))
        return float(offsets[np.argmin(misses_c + 0.05 * np.abs(offsets))])

    def useful_offset(self) -> float:
        """Beyond this, nearly all bands are at their edges already."""
        offsets, middles_c = self._middles_c()
        return float(offsets[np.argmax(middles_c >= 0.97 * middles_c[-1])])

    def _mean(self, by_home: Floats) -> Floats:
        return np.asarray(np.average(by_home, 0, self._table[:, WEIGHT]))

    def _drift(self, kept: Floats) -> Floats:
        """The covariance that time adds. A forecast that is far out now may stray as far again."""
        return np.diag(
            (self._spreads**2 + np.where(_LASTING, 0, self.parameters**2)) * (1 - kept**2)
        )

    def _middles_c(self) -> tuple[Floats, Floats]:
        """Offsets, and where each puts the middle of the mean band."""
        felt_c, sun = _felt_weather(self.parameters[None], *self._weather, self.time_s)
        widths_c = cycling.cycles_of(self._tables[0], felt_c, sun)[0]
        tolerance_c = self._tables[0, :, TOLERANCE, None]
        furthest_c = tolerance_c - widths_c / 2
        middles_c = np.clip(_OFFSETS * (tolerance_c + widths_c / 2) / 2, -furthest_c, furthest_c)
        return _OFFSETS, self._mean(middles_c)

    def state(self) -> FleetState:
        """The sample as it is now believed to be, for weather from `felt_weather`."""
        used = np.flatnonzero(self._table[:, WEIGHT])
        table = self._tables[0, used].T.copy()
        # A home's size carries its weight, so that means over these are the mean home's.
        table[[*range(ENVELOPE, THERMAL + 1), STRIPS]] *= table[WEIGHT] * len(used) / self._sampled
        homes = replace(
            self._sample.take(used),
            setpoint_c=table[SETPOINT],
            cop=table[COP],
            tolerance_c=table[TOLERANCE],
            start_c=table[SETPOINT] + table[MODE] * self._state[0, used, 0],
            resistance_c_per_kw=1 / table[ENVELOPE],
            capacitance_kwh_per_c=table[AIR],
            mass_kwh_per_c=table[MASS],
            mass_kw_per_c=table[COUPLING],
            thermal_kw=table[THERMAL],
            internal_kw=table[INTERNAL],
            solar_m2=table[SOLAR],
        )
        return FleetState(homes, self._state[0, used], self._state[_ALONE, used], table.T.copy())

    def homes(self) -> Homes:
        """The sample as it is now believed to be, with its lasting errors among its gains."""
        homes, (warmer_c, sun) = self.state().homes, self.parameters[[_WARMER, _SUN]]
        internal_kw = homes.internal_kw + warmer_c / homes.resistance_c_per_kw
        return replace(homes, internal_kw=internal_kw, solar_m2=homes.solar_m2 * (1 + sun))

    def _apply(self) -> None:
        """Make each row's homes from its parameters."""
        rows = (self.parameters + _ROWS).T[:, :, None]
        size, storage, air, coupling, band = np.exp(rows[[_SIZE, _STORAGE, _AIR, _COUPLING, _BAND]])
        spread = _LEAST_UNITS_SPREAD + rows[_UNITS_SPREAD]
        tables = self._tables = np.repeat(self._table[None], len(_ROWS), axis=0)
        tables[..., ENVELOPE : THERMAL + 1] *= size[..., None]
        tables[..., AIR] *= np.where(self._sample.two_node, air, storage)
        tables[..., MASS] *= storage
        tables[..., COUPLING] *= coupling
        tables[..., TOLERANCE] *= band
        tables[..., WIDTH_RATIO], tables[..., WARM_MARGIN] = (
            np.exp(rows[_CYCLE]),
            rows[_WARM_MARGIN],
        )
        tables[..., ORDINARY] = rows[_ORDINARY]
        tables[..., THERMAL] *= np.exp(rows[_UNITS] + spread * self._unit_scores)
        heated = tables[:, self._sampled :]
        heated[..., SETPOINT] += rows[_HEAT_SETPOINT]
        heated[..., THERMAL] *= np.exp(rows[_HEAT_UNITS])
        heated[..., COP] *= np.exp(rows[_HEAT_COP])
        heated[..., STRIPS] *= size
        units = tables[0].T
        self._compressors_kw = float(units[WEIGHT] @ (units[THERMAL] / units[COP])) / self._sampled


def _felt_weather(
    parameters: Floats,
    outdoor_c: Floats | float,
    solar_w_m2: Floats | float,
    time_s: Floats | float,
) -> tuple[Floats, Floats]:
    """For each row of parameters. Setpoints and gains unlike the sample's act as warmer weather."""
    angle, each = 2 * pi * time_s / 86_400, parameters.T
    daily_c = each[_COSINE] * np.cos(angle) + each[_SINE] * np.sin(angle)
    sun_share = np.maximum(1 + each[_SUN] + each[_SUN_ERROR], 0)
    felt_c = outdoor_c + each[_WARMER] + each[_OUTDOOR_ERROR] + each[_FRONT] + daily_c
    return felt_c, solar_w_m2 * sun_share
