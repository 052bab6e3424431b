"""Keep the fleet model in step with the clock and with the tallies."""

from math import hypot, nan, sqrt

import numpy as np

from aggregator.planning.fleet_model import FleetModel
from aggregator.planning.homes import Homes
from aggregator.planning.outlook import Now
from aggregator.programs.base import Tally
from shared.programs import POWER, STORED

PERIOD_S = 300
_LONGEST_GAP_S = 6 * 3600
# How far the model may miss in one period without being wrong: as a share of the rated power,
# and of the band.
_POWER_MISFIT, _STORED_MISFIT = 0.05, 0.1


class Watch:
    def __init__(self, sample: Homes) -> None:
        self.model = FleetModel(sample)
        self.power_kw = nan
        """The mean home's, in the last tally."""
        self._start_s = self._last_s = 0
        self._offset_s = 0.0
        self._powers_kw: list[float] = []
        self._last: Tally | None = None
        self._stored = (nan, nan)

    def advance(self, now: Now, offset: float) -> bool:
        """`offset` has held since the last call; NaN if released. True if a period begins."""
        self._offset_s += offset * (now.time_s - self._last_s)
        self._last_s = now.time_s
        if now.time_s // PERIOD_S == self._start_s // PERIOD_S:
            return False
        if self._start_s:
            elapsed_s = now.time_s - self._start_s
            seconds = float(min(elapsed_s, _LONGEST_GAP_S))
            self.model.advance(self._offset_s / elapsed_s, now.outdoor_c, now.solar_w_m2, seconds)
            self._calibrate()
        self._start_s, self._offset_s = now.time_s, 0.0
        return True

    def take(self, tally: Tally) -> None:
        self._last = tally
        self.power_kw = float(tally.sums[POWER][0]) / tally.count
        self._powers_kw.append(self.power_kw)
        if STORED in tally.sums:
            self._stored = tally.mean(STORED)[0], tally.noise[STORED] / tally.count

    def _calibrate(self) -> None:
        power_kw = spread_kw = nan
        if self._last and self._powers_kw:
            rounds, count = len(self._powers_kw), self._last.count
            power_kw = sum(self._powers_kw) / rounds
            noise_kw = self._last.noise[POWER] / count / sqrt(rounds)
            # Which homes happen to be running scatters the power too.
            spread_kw = hypot(
                noise_kw, self.model.rated_kw * hypot(0.5 / sqrt(count), _POWER_MISFIT)
            )
        stored, stored_noise = self._stored
        self.model.calibrate(
            np.array([power_kw, stored]), np.array([spread_kw, hypot(stored_noise, _STORED_MISFIT)])
        )
        self._powers_kw, self._stored = [], (nan, nan)
