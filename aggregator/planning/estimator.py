"""Estimate the fleet from its tallies: advance the fleet model, and calibrate it."""

from math import hypot, isnan, nan, sqrt
from statistics import fmean

import numpy as np

from aggregator.models.homes import Homes
from aggregator.models.tally import Tally
from aggregator.planning.fleet_model import FleetModel
from aggregator.planning.outlook import Now
from shared.programs import PERIOD_S, POWER, STORED

_WINDOW_S = 1800
"""The model is calibrated on means over this long. Over shorter windows the PID loop's jitter moves
the modelled power but not the real one, and the filter would conclude that homes store nothing."""
_LONGEST_GAP_S = 6 * 3600
# How far the model may miss in one window without being wrong: as a share of the rated power,
# and of the band.
_POWER_MISFIT, _STORED_MISFIT = 0.02, 0.12
_UNSETTLED_MISFIT = 0.15
"""The same for power in the first hour of steering. Unsteered homes cycle in step with each other
for hours, and take about an hour to settle at an offset."""
_SETTLING_S = 3600


class FleetEstimator:
    def __init__(self, sample: Homes) -> None:
        self.model = FleetModel(sample)
        self.power_kw = nan
        """The mean home's, in the last tally."""
        self._start_s = self._last_s = self._released_s = 0
        self._offset_s = 0.0
        self._powers_kw: list[float] = []
        self._last: Tally | None = None
        self._stored: list[float] = []
        self._stored_noise = nan

    def advance(self, now: Now, offset: float) -> bool:
        """`offset` has held since the last call; NaN if released. True if a period begins."""
        self._offset_s += offset * (now.time_s - self._last_s)
        self._last_s = now.time_s
        if isnan(offset):
            self._released_s = now.time_s
        if now.time_s // PERIOD_S == self._start_s // PERIOD_S:
            return False
        if self._start_s:
            elapsed_s = now.time_s - self._start_s
            seconds = float(min(elapsed_s, _LONGEST_GAP_S))
            self.model.advance(self._offset_s / elapsed_s, now.outdoor_c, now.solar_w_m2, seconds)
            if now.time_s // _WINDOW_S != self._start_s // _WINDOW_S:
                self._calibrate()
        self._start_s, self._offset_s = now.time_s, 0.0
        return True

    def take(self, tally: Tally) -> None:
        self._last = tally
        self.power_kw = float(tally.sums[POWER][0]) / tally.count
        self._powers_kw.append(self.power_kw)
        if STORED in tally.sums:
            self._stored.append(float(tally.mean(STORED)[0]))
            self._stored_noise = tally.noise[STORED] / tally.count

    def _calibrate(self) -> None:
        power_kw = spread_kw = nan
        settled = self._last_s - self._released_s > _SETTLING_S
        misfit = _POWER_MISFIT if settled else _UNSETTLED_MISFIT
        if self._last and self._powers_kw:
            rounds, count = len(self._powers_kw), self._last.count
            power_kw = sum(self._powers_kw) / rounds
            noise_kw = self._last.noise[POWER] / count / sqrt(rounds)
            # Which homes happen to be running scatters the power too.
            spread_kw = hypot(noise_kw, self.model.rated_kw * hypot(0.3 / sqrt(count), misfit))
        stored = stored_noise = nan
        if self._stored and settled:
            stored, stored_noise = fmean(self._stored), self._stored_noise / sqrt(len(self._stored))
        self.model.calibrate(
            np.array([power_kw, stored]), np.array([spread_kw, hypot(stored_noise, _STORED_MISFIT)])
        )
        self._powers_kw, self._stored = [], []
