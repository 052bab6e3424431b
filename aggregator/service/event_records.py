"""What the store says of an event: its control group's samples, and the like days before it."""

import json
from collections.abc import Collection
from datetime import date, datetime, timedelta, tzinfo
from statistics import fmean

from aggregator.models.events import PREPARE_S, Event
from aggregator.planning.control_group import Sample
from aggregator.storage.store import Store
from shared.programs import PERIOD_S

_LIKE_DAYS, _LOOK_BACK_DAYS = 10, 45
_ADJUSTING_S, _MOST_ADJUSTMENT = 3 * 3600, 0.4


def read_samples(store: Store, start_s: float, end_s: float) -> list[Sample]:
    with store.reading() as database:
        query = "SELECT * FROM control_samples WHERE time_s BETWEEN ? AND ? ORDER BY time_s"
        rows = database.execute(query, (start_s, end_s))
        return [Sample(time_s, *json.loads(rest)) for time_s, rest in rows]


def mean_power_kw(store: Store, start_s: float, end_s: float) -> float | None:
    """By the tallies, over the periods whose middles lie in that time."""
    with store.reading() as database:
        query = "SELECT avg(power_kw) FROM periods WHERE start_s >= ? AND start_s < ?"
        span = start_s - PERIOD_S / 2, end_s - PERIOD_S / 2
        found: float | None = database.execute(query, span).fetchone()[0]
    return found


class DayMatching:
    """The baseline that markets use: the mean of earlier days of the same kind, without events.

    It is adjusted by the hours before any pre-cooling, which would inflate it.
    """

    def __init__(self, store: Store, event: Event, zone: tzinfo, called: Collection[date]) -> None:
        self._store, self._zone, self._scale = store, zone, 1.0
        day = datetime.fromtimestamp(event.start_s, zone).date()
        earlier = (day - timedelta(back) for back in range(1, _LOOK_BACK_DAYS + 1))
        self._backs = [
            day - each
            for each in earlier
            if (each.weekday() < 5) == (day.weekday() < 5)
            and each not in called
            and self._power_kw(day - each, event.start_s, event.end_s) is not None
        ][:_LIKE_DAYS]
        before_s = event.start_s - PREPARE_S - _ADJUSTING_S, event.start_s - PREPARE_S
        today_kw, usual_kw = mean_power_kw(store, *before_s), self.kw(*before_s)
        if today_kw and usual_kw:
            self._scale = min(max(today_kw / usual_kw, 1 - _MOST_ADJUSTMENT), 1 + _MOST_ADJUSTMENT)

    @property
    def days(self) -> int:
        return len(self._backs)

    def kw(self, start_s: int, end_s: int) -> float | None:
        found = [self._power_kw(back, start_s, end_s) for back in self._backs]
        known = [each for each in found if each is not None]
        return self._scale * fmean(known) if known else None

    def _power_kw(self, back: timedelta, start_s: int, end_s: int) -> float | None:
        """At the same time by the clock."""
        then_s = (datetime.fromtimestamp(start_s, self._zone) - back).timestamp()
        return mean_power_kw(self._store, then_s, then_s + end_s - start_s)
