"""Whether a meter shows that a home obeyed its dispatch (Alizadeh et al., eq. 45 and 46).

If it did, the meter less the dispatched profile is the home's usual other load. The test is that
residual's Mahalanobis distance from earlier days. Arrays have a row a day and a column an hour.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aggregator.models.series import Floats

_FOLDS = 10
_METER_KW = 0.01
"""No hour is taken to be steadier than this."""

CONDUCT: dict[str, Callable[[Floats], Floats]] = {
    "obeyed": lambda dispatched_kw: dispatched_kw,
    "did_not_run": lambda dispatched_kw: 0 * dispatched_kw,
    "ran_3_h_early": lambda dispatched_kw: np.roll(dispatched_kw, -3, axis=-1),
    "ran_at_half_power": lambda dispatched_kw: dispatched_kw / 2,
}
"""What an appliance draws, given its dispatch."""


@dataclass(frozen=True)
class MeterTest:
    mean_kw: Floats
    covariance: Floats
    threshold: float

    @classmethod
    def learn(cls, other_kw: Floats, false_alarms: float) -> "MeterTest":
        """From `fewest_days` or more days of the other load.

        A home's load is far from normal, so a χ² threshold would accuse too many honest days. The
        threshold is instead a rank among each earlier day's distance from the rest.
        """
        distances = [
            cls(*_moments(np.delete(other_kw, day, axis=0)), np.inf).distance(other_kw[day])
            for day in range(len(other_kw))
        ]
        rank = int(np.ceil((1 - false_alarms) * (len(other_kw) + 1) - 1e-9))
        return cls(*_moments(other_kw), float(np.sort(distances)[rank - 1]))

    def distance(self, residual_kw: Floats) -> Floats:
        unusual_kw = residual_kw - self.mean_kw
        weighted = np.linalg.solve(self.covariance, unusual_kw.T).T
        return np.asarray(np.sqrt((unusual_kw * weighted).sum(axis=-1)))


def _moments(other_kw: Floats) -> tuple[Floats, Floats]:
    """A few weeks cannot fix 24 × 24 covariances, so they are drawn towards equal, plain noise."""
    days, hours = other_kw.shape
    covariance, doubt = np.cov(other_kw.T), hours / (hours + days)
    noise = doubt * covariance.diagonal().mean() + _METER_KW**2
    return other_kw.mean(axis=0), (1 - doubt) * covariance + noise * np.eye(hours)


def fewest_days(false_alarms: float) -> int:
    """The history that a rate of false alarms needs, with a fold of it held out."""
    return int(np.ceil(max(1 / false_alarms, 9) * _FOLDS / (_FOLDS - 1))) + 1


def flagged_days(
    other_kw: Floats, dispatched_kw: Floats, false_alarms: float
) -> dict[str, tuple[int, int]]:
    """For each conduct, how many days would be flagged and how many were tried.

    Each day is judged by a test that was learned without it. A day on which the conduct changes
    nothing is not tried.
    """
    counts = np.zeros((len(CONDUCT), 2), int)
    for fold in range(_FOLDS):
        held = np.arange(len(other_kw)) % _FOLDS == fold
        test, asked_kw = MeterTest.learn(other_kw[~held], false_alarms), dispatched_kw[held]
        for row, (name, draw) in enumerate(CONDUCT.items()):
            excess_kw = draw(asked_kw) - asked_kw
            tried = excess_kw.any(axis=1) | (name == "obeyed")
            flagged = test.distance(other_kw[held] + excess_kw) > test.threshold
            counts[row] += (flagged & tried).sum(), tried.sum()
    return {name: (flagged, n) for name, (flagged, n) in zip(CONDUCT, counts.tolist(), strict=True)}


def synthetic_home(days: int, charger_kw: float, seed: int) -> tuple[Floats, Floats]:
    """The meter and the dispatch of a made-up home that obeys.

    Its other load is about 0.7 kW, with peaks in the morning and the evening. It is log-normal,
    and varies by a fifth from day to day and by a third from hour to hour. Its vehicle charges for
    1 to 5 hours of the evening, from 17:00 to 19:00 on.
    """
    random, hour = np.random.default_rng([seed, 5]), np.arange(24)
    usual_kw = 0.4 + 0.5 * np.exp(-((hour - 7) ** 2) / 4) + 0.9 * np.exp(-((hour - 19) ** 2) / 10)
    other_kw = usual_kw * random.lognormal(random.normal(0, 0.2, (days, 1)), 0.33, (days, 24))
    start, length = random.integers(17, 20, (days, 1)), random.integers(1, 6, (days, 1))
    dispatched_kw = np.where((hour >= start) & (hour < start + length), charger_kw, 0.0)
    return other_kw + dispatched_kw, dispatched_kw
