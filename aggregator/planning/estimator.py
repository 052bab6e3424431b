"""The one estimator of the fleet. Every program feeds it, and every plan and margin reads it."""

from datetime import UTC, date, datetime, tzinfo
from math import exp, hypot, inf, isnan, nan, sqrt
from statistics import fmean
from typing import NamedTuple

import numpy as np

from aggregator.models.homes import Homes
from aggregator.models.tally import Tally
from aggregator.planning.control_group import ControlGroup
from aggregator.planning.feeder import FeederEstimator
from aggregator.planning.fleet_model import FleetModel
from aggregator.planning.modes import Modes
from aggregator.planning.outlook import Now
from shared.programs import MODES, PERIOD_S, POWER, STORED

_WINDOW_S = 900
"""The model is calibrated on means over this long. Over shorter windows the PID loop's jitter moves
the modelled power but not the real one, and the filter would conclude that homes store nothing."""
_LONGEST_GAP_S = 6 * 3600
_POWER_MISFIT, _STORED_MISFIT = 0.005, 0.7
"""How far the model may miss in one window without being wrong: as a share of the rated power, and
of the band."""
_ALONE_MISFIT = 0.2
"""The same for the stored cooling of homes left alone, whose rooms are easier to place."""
_UNSETTLED_MISFIT, _SETTLING_S = 0.15, 3600
"""The same for power in slow houses, until they have been steered for an hour. Unsteered, they
cycle in step with each other for hours."""
_SCATTER = 0.15
"""Which homes happen to be running scatters a window's power by this share of a unit's, each."""
_RETURN_S, _COLD_RETURN_S = 4 * 3600, 1800
"""Released thermostats are back to ordinary control after this long. Pre-cooled ones are sooner."""
_STILL_STEERED_S = 180
_STORED_DRIFT = 0.05
"""How far stored cooling may move in a period, which sets how much a noisy tally of it counts."""
_RUNNING_MISFIT = 0.05
_FEWEST_STEERED, _MOST_MISFIT, _MOST_ERROR_C = 0.05, 0.5, 25
_LEAST_SIZE = 0.17
"""A forecast that is far too cold can also be explained by homes this small, which none are."""
_SWITCHES_PER_S = 1 / 500
_DEVIATIONS_90 = 1.645
_UNDERSTATED = 1.17
"""In the lab the filter's error is this much larger than it reckons: homes do not switch apart."""


class Estimate(NamedTuple):
    """Of the whole fleet's power. NaN is not known."""

    power_kw: float = nan
    spread_kw: float = nan
    """Its standard deviation."""

    @property
    def give_or_take_kw(self) -> float:
        """The truth is within this much nine times in ten."""
        return _DEVIATIONS_90 * self.spread_kw


def still_held(released_s: float) -> float:
    """How much of a signal's hold the slowest thermostats keep, this long after it."""
    return 1 - min(released_s / _RETURN_S, 1) ** 2


class FleetEstimator:
    """Powers are in kW for the mean home, as its nameplate reports them."""

    def __init__(self, sample: Homes) -> None:
        self.model = FleetModel(sample)
        self.feeder = FeederEstimator()
        self.control = ControlGroup()
        self.modes = Modes()
        self.doubt: str | None = None
        """Why no plan can rest on the model just now."""
        self.zone: tzinfo = UTC
        """By which days are counted."""
        self.homes = 0
        """How many are really there, by the last tally."""
        self.power_kw = nan
        """In the last tally."""
        self.filtered_kw, self._variance = nan, inf
        self.stored = nan
        self.steered_s = -inf
        """When a signal last steered."""
        self.alone_peak_kw = 0.0
        """The highest that the baseline has been today."""
        self.warm_c_h = self.steered_h = 0.0
        """How much warmer the mean room has been than by itself today, and in how long."""
        self._slow = not sample.two_node.any()
        self._day = date.min
        self._start_s = self._last_s = self._released_s = self._tallied_s = 0
        self._offset_s = 0.0
        self._powers_kw: list[float] = []
        self._stored: list[float] = []
        self._power_variance, self._stored_variance, self._count = 0.0, inf, 1

    @property
    def spread_kw(self) -> float:
        """The standard deviation of `filtered_kw`."""
        return sqrt(self._variance)

    @property
    def is_calibrated(self) -> bool:
        """False in a new fleet's first quarter of an hour, when the model is the bare sample."""
        return bool(self.model.parameters.any())

    @property
    def fleet_size(self) -> float:
        """What turns the mean home's reported power into the fleet's true power."""
        return self.homes * self.feeder.bias

    def fleet_power(self) -> Estimate:
        if isnan(self.filtered_kw):
            return Estimate()
        # The homes that did not report are taken to be like the rest, and each may be on or off.
        unheard = max(self.homes - self._count, 0) * self.homes / self._count
        unheard_kw = sqrt(unheard) * self.model.rated_kw * self.feeder.bias / 2
        spread_kw = hypot(_UNDERSTATED * self.spread_kw * self.fleet_size, unheard_kw)
        return Estimate(self.filtered_kw * self.fleet_size, spread_kw)

    def advance(self, now: Now, offset: float = nan) -> bool:
        """`offset` has held since the last call; NaN if none was sent. True if a period begins."""
        if now.time_s < self._last_s:
            self._start_s = self._last_s = self._released_s = 0
        self._offset_s += offset * (now.time_s - self._last_s)
        self._last_s = now.time_s
        if isnan(offset):
            self._released_s = now.time_s
        if now.time_s // PERIOD_S == self._start_s // PERIOD_S:
            return False
        self.modes.pass_time(now.outdoor_c, min(now.time_s - self._start_s, _LONGEST_GAP_S))
        if self._start_s:
            self._advance_model(now)
            self.control.end_period(self.model.alone_kw, self.model.aside_kw, self.feeder.bias)
            if now.time_s // _WINDOW_S != self._start_s // _WINDOW_S:
                self._calibrate()
        if (day := datetime.fromtimestamp(now.time_s, self.zone).date()) != self._day:
            self._day, self.alone_peak_kw, self.warm_c_h, self.steered_h = day, 0.0, 0.0, 0.0
        self._start_s, self._offset_s = now.time_s, 0.0
        self.model.time_s = now.time_s
        return True

    def take(self, tally: Tally) -> None:
        self.homes, self._count = tally.homes, tally.count
        self.control.take(tally)
        if POWER in tally.sums:
            self.power_kw = tally.sums[POWER].item(0) / tally.count
            variance = (tally.noise[POWER] / tally.count) ** 2
            self._powers_kw.append(self.power_kw)
            self._power_variance += variance
            self._filter_power(variance, self._last_s)
            self.feeder.take_tally(self._last_s, self.power_kw * tally.homes)
        if MODES in tally.sums:
            self.modes.take(tally)
            self.model.weigh(self.modes.cooling, self.modes.heating)
        if STORED in tally.sums:
            self._stored.append(float(tally.mean(STORED)[0]))
            variance = self._stored_variance = (tally.noise[STORED] / tally.count) ** 2
            known = 0.5 if isnan(self.stored) else self.stored
            weight = 1 / (1 + variance / _STORED_DRIFT**2)
            self.stored = min(max(known + weight * (self._stored[-1] - known), 0), 1)

    def take_power_only(self, tally: Tally, time_s: int) -> None:
        """In place of `advance` and `take`, while there is no weather to run the model by."""
        self.homes, self._count = tally.homes, tally.count
        self.power_kw = tally.sums[POWER].item(0) / tally.count
        self._filter_power((tally.noise[POWER] / tally.count) ** 2, time_s)

    def was_steering(self, time_s: int) -> bool:
        """Whether the thermostats are still following a signal."""
        return 0 <= time_s - self.steered_s <= _STILL_STEERED_S

    def memory(self) -> list[float]:
        """What it has learned, for the service to keep across a restart."""
        today = self._day.toordinal(), self.alone_peak_kw, self.warm_c_h, self.steered_h
        bias = self.feeder.bias / self.feeder.typical
        return [*today, bias, self.model.holding_offset(), *self.model.parameters]

    def recall(self, memory: list[float], seconds_ago: float) -> None:
        day, self.alone_peak_kw, self.warm_c_h, self.steered_h = memory[:4]
        self.feeder.bias, offset, *parameters = memory[4:]
        self.feeder.typical = 1.0
        self._day = date.fromordinal(int(day))
        self.model.resume(parameters, offset * still_held(seconds_ago))

    def _filter_power(self, variance: float, time_s: int) -> None:
        """The power wanders as homes switch, and a tally is the power plus noise."""
        seconds, self._tallied_s = abs(time_s - self._tallied_s), time_s
        wander = self._variance + self.model.rated_kw**2 * _SWITCHES_PER_S * seconds / self._count
        gain = 1 / (1 + variance / wander) if wander else 1.0
        known_kw = 0.0 if isnan(self.filtered_kw) else self.filtered_kw
        self.filtered_kw = max(known_kw + gain * (self.power_kw - known_kw), 0.0)
        self._variance = gain * variance

    def _advance_model(self, now: Now) -> None:
        elapsed_s = now.time_s - self._start_s
        seconds, offset = float(min(elapsed_s, _LONGEST_GAP_S)), self._offset_s / elapsed_s
        # Under a program that sends no offset, and while homes drift back, only a tally tells where
        # the rooms are.
        returning = now.time_s - self.steered_s < _RETURN_S
        if self._tallied_s < self._start_s:
            fades_s = _RETURN_S if self.stored < 0.5 else _COLD_RETURN_S
            self.stored = 0.5 + (self.stored - 0.5) * exp(-seconds / fades_s)
        stored = self.stored if isnan(offset) and returning else nan
        self.model.advance(offset, now.outdoor_c, now.solar_w_m2, seconds, stored)
        self.feeder.expect(self.model.draw_ratio)
        self.alone_peak_kw = max(self.alone_peak_kw, self.model.alone_kw)
        if returning:
            self.warm_c_h += self.model.shift_c() * seconds / 3600
            self.steered_h += seconds / 3600

    def _calibrate(self) -> None:
        power_kw = spread_kw = stored = stored_spread = nan
        settled = self._last_s - self._released_s > _SETTLING_S
        if rounds := len(self._powers_kw):
            power_kw = sum(self._powers_kw) / rounds
            misfit = _UNSETTLED_MISFIT if self._slow and not settled else _POWER_MISFIT
            scatter = _SCATTER / sqrt(self._count)
            noise_kw = sqrt(self._power_variance) / rounds
            spread_kw = hypot(noise_kw, self.model.rated_kw * hypot(scatter, misfit))
        alone = self._last_s - self.steered_s > _RETURN_S and not self._slow
        if self._stored and (settled or alone):
            stored = fmean(self._stored)
            stored_spread = sqrt(
                self._stored_variance / len(self._stored)
                + (_ALONE_MISFIT if alone else _STORED_MISFIT) ** 2
            )
        self._powers_kw, self._stored, self._power_variance = [], [], 0.0
        running, running_spread = self.modes.running()
        self.model.calibrate(
            np.array([power_kw, stored, running]),
            np.array([spread_kw, stored_spread, hypot(running_spread, _RUNNING_MISFIT)]),
        )
        self.doubt = self._doubt()

    def _doubt(self) -> str | None:
        if self.modes.cooling + self.modes.heating < _FEWEST_STEERED:
            return "nearly all of its homes are off, or heat with a furnace"
        if abs(error_c := self.model.outdoor_error_c) > _MOST_ERROR_C - 5 * bool(self.doubt):
            return (
                f"its homes behave as if it were {abs(error_c):.0f} °C "
                f"{'warmer' if error_c > 0 else 'colder'} than forecast. Check the forecast"
            )
        if self.modes.heating > self.modes.cooling and self.model.size_ratio < _LEAST_SIZE:
            return "its homes draw far less than any would in such cold. Check the forecast"
        if abs(misfit := self.model.misfit) > _MOST_MISFIT / (2 if self.doubt else 1):
            return (
                f"it has drawn much {'more' if misfit > 0 else 'less'} for hours than its model "
                "can explain. Check the forecast, and that the homes have the equipment they report"
            )
        return None
