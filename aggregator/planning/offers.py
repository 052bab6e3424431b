"""What a fleet can offer for a called event."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aggregator.models.events import CONTROL_SHARE, RECOVER_S, Event
from aggregator.models.homes import Homes
from aggregator.models.series import Weather
from aggregator.planning.day_ahead import Cap, DayAhead, PeakLimit
from aggregator.planning.estimator import FleetEstimator
from aggregator.planning.outlook import AHEAD_S, FLAT_PRICE, Now, Outlook
from shared.programs import PERIOD_S

OFFERED_HOURS = (1, 2, 3, 4)
_SURE_SHARE, _METERED_SHARE = 0.62, 0.72
"""Of the level that it would try to hold, this much is offered. The rest allows for the forecast,
and without a feeder's meter for the nameplates too."""
_HEATING_CAUTION = 0.55
"""A fleet that heats offers this much less. Its units are near their limits when events are
called, and occupants turn the heat up in those very hours."""
_NOTICE_S, _MOST_SAMPLED = 4 * 3600, 100


@dataclass(frozen=True)
class Offers:
    """By the estimator, if the event were called now."""

    estimator: FleetEstimator
    outlook: Outlook
    now: Now
    control_share: float = CONTROL_SHARE
    peak_kw: PeakLimit = None
    caps: Sequence[Cap] = ()

    def kw(self, start_s: int, end_s: int) -> float | None:
        """None for a time that the forecast does not cover, or before any home is tallied."""
        now_s = self.now.time_s
        if not (self.estimator.homes and now_s < end_s <= min(self.outlook.end_s, now_s + AHEAD_S)):
            return None
        event, ahead_s = Event(0, start_s, end_s), end_s + RECOVER_S - now_s
        ahead = DayAhead(
            self.estimator,
            self.outlook,
            self.now,
            max(ahead_s, 12 * 3600),
            [event],
            self.control_share,
        )
        plan_kw = ahead.solve(ahead.most_kw(self.peak_kw, self.caps), 0, self.estimator.filtered_kw)
        share = _METERED_SHARE if self.estimator.feeder.is_live(now_s) else _SURE_SHARE
        share *= 1 - _HEATING_CAUTION * self.estimator.modes.heating
        return share * ahead.sheds_kw(plan_kw).get(event, 0) * self.estimator.fleet_size

    def by_hour(self, starts_s: Sequence[int]) -> list[list[float | None]]:
        """For each start, and each of `OFFERED_HOURS`."""
        return [[self.kw(at_s, at_s + 3600 * h) for h in OFFERED_HOURS] for at_s in starts_s]


def offers_of(
    homes: Homes, forecast: Weather, starts_s: Sequence[int], heating: bool = False
) -> list[list[float | None]]:
    """As `by_hour`, for homes that are left alone until four hours before each start."""
    estimator = FleetEstimator(
        homes.take(np.arange(len(homes))[:: -(-len(homes) // _MOST_SAMPLED)])
    )
    estimator.homes, found = len(homes), []
    if heating:
        estimator.modes.cooling, estimator.modes.heating = 0, 1
        estimator.model.weigh(0, 1)
    outlook = Outlook(FLAT_PRICE, forecast, starts_s[-1] + AHEAD_S)
    for time_s in range(starts_s[0] - AHEAD_S, starts_s[-1], PERIOD_S):
        estimator.advance(now := Now(time_s, PERIOD_S, *forecast.table([time_s])[0]))
        if time_s + _NOTICE_S in starts_s:
            found += Offers(estimator, outlook, now).by_hour([time_s + _NOTICE_S])
    return found
