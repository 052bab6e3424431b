"""What a feeder's meter tells: the nameplates' bias, and the load beside the fleet.

A Kalman filter fits `meter = bias × tallied + other` to means over ten minutes. The two come apart
because the fleet's power changes faster than either does.
"""

from math import exp, inf, isnan, nan
from typing import NamedTuple

import numpy as np

FRESH_S = 60
"""An older reading is not steered by."""
_PAIRED_S = 15
"""A reading is compared with a tally that is at most this far from it."""
_MEAN_S = 600
"""In shorter means the tally's noise passes for a change of load that the meter did not see, and
the bias comes out far too low."""
_BIAS_SPREAD, _BIAS_DRIFT_PER_ROOT_H = 0.2, 0.02
"""A unit's power follows the weather, so the bias moves through the day."""
_OTHER_DRIFT_PER_ROOT_H = 0.17
"""As a share of the other load."""
_MISFIT = 0.006
"""As a share of the reading: the tally's noise, the meter's, and their not being simultaneous."""
_OTHER_MEMORY_S = 40


class Reading(NamedTuple):
    """The feeder's whole load: the fleet, and whatever else it carries."""

    time_s: float
    power_kw: float


NO_READING = Reading(-inf, nan)


class FeederEstimator:
    def __init__(self) -> None:
        self.bias = 1.0
        """The fleet's true power over what its nameplates report."""
        self.typical = 1.0
        """The part of that which the weather explains."""
        self.other_kw = nan
        """What the last readings have shown beyond the fleet."""
        self.reading = NO_READING
        self._fitted_other_kw = nan
        self._covariance = np.diag([_BIAS_SPREAD**2, 0.0])
        self._tallied = NO_READING
        self._pairs: list[tuple[float, float]] = []
        self._fitted_s = self._paired_s = 0.0

    def is_live(self, time_s: float, within_s: float = FRESH_S) -> bool:
        return abs(time_s - self.reading.time_s) <= within_s and not isnan(self.other_kw)

    def live_other_kw(self, time_s: float) -> float | None:
        return self.other_kw if self.is_live(time_s, 10 * FRESH_S) else None

    def expect(self, typical: float) -> None:
        self.bias, self.typical = self.bias * typical / self.typical, typical

    def take_tally(self, time_s: int, tallied_kw: float) -> None:
        self._tallied = Reading(time_s, tallied_kw)

    def take_reading(self, reading: Reading) -> None:
        if reading.time_s == self.reading.time_s:
            return
        time_s, metered_kw = self.reading = reading
        if abs(time_s - self._tallied.time_s) > _PAIRED_S:
            return
        self._pairs.append((self._tallied.power_kw, metered_kw))
        if time_s // _MEAN_S != self._fitted_s // _MEAN_S:
            hours, self._fitted_s = min(abs(time_s - self._fitted_s) / 3600, 24), time_s
            tallied_kw, mean_kw = np.mean(self._pairs, axis=0).tolist()
            self._fit(tallied_kw, mean_kw, hours)
            self._pairs = []
        kept, self._paired_s = exp(-abs(time_s - self._paired_s) / _OTHER_MEMORY_S), time_s
        other_kw = metered_kw - self.bias * self._tallied.power_kw
        self.other_kw = other_kw + (
            0 if isnan(self.other_kw) else kept * (self.other_kw - other_kw)
        )

    def _fit(self, tallied_kw: float, metered_kw: float, hours: float) -> None:
        size_kw = max(abs(metered_kw), abs(tallied_kw), 1.0)
        if isnan(self._fitted_other_kw):
            self._fitted_other_kw, self._covariance[1, 1] = 0.0, size_kw**2
        other_drift_kw = _OTHER_DRIFT_PER_ROOT_H * abs(self._fitted_other_kw) + 0.002 * size_kw
        self._covariance += hours * np.diag([_BIAS_DRIFT_PER_ROOT_H**2, other_drift_kw**2])
        slopes = np.array([tallied_kw, 1.0])
        miss_kw = metered_kw - self.bias * tallied_kw - self._fitted_other_kw
        expected = slopes @ self._covariance @ slopes + (_MISFIT * size_kw) ** 2
        if miss_kw**2 > 16 * expected:
            # A large load has been switched, which says nothing of the nameplates.
            self._covariance[1, 1] += miss_kw**2
            expected += miss_kw**2
        gain = self._covariance @ slopes / expected
        before, self.bias = self.bias, min(max(self.bias + float(gain[0]) * miss_kw, 0.3), 3.0)
        self.other_kw -= (self.bias - before) * tallied_kw
        self._fitted_other_kw += float(gain[1]) * miss_kw
        self._covariance -= np.outer(gain, gain) * expected
