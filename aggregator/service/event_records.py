"""What the store says of an event: its control group's samples, and the like days before it."""

import json
from collections.abc import Collection, Sequence
from datetime import date, datetime, timedelta, tzinfo
from statistics import fmean

from aggregator.models.events import PREPARE_S, RECOVER_S, Event
from aggregator.models.feeders import WHOLE_FLEET
from aggregator.planning.control_group import Sample
from aggregator.storage.store import Store
from shared.programs import PERIOD_S

_LIKE_DAYS, _LOOK_BACK_DAYS = 10, 45
_ADJUSTING_S, _MOST_ADJUSTMENT = 3 * 3600, 0.4


def read_samples(
    store: Store, start_s: float, end_s: float, feeder: str = WHOLE_FLEET
) -> list[Sample]:
    table = "feeder_samples WHERE feeder = :feeder AND" if feeder else "control_samples WHERE"
    query = f"SELECT time_s, sample FROM {table} time_s BETWEEN :start AND :end ORDER BY time_s"
    with store.reading() as database:
        rows = database.execute(query, {"feeder": feeder, "start": start_s, "end": end_s})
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
        self._zone, self._scale = zone, 1.0
        with store.reading() as database:
            query = "SELECT start_s, power_kw FROM periods WHERE start_s BETWEEN ? AND ?"
            span = event.start_s - 86_400 * (_LOOK_BACK_DAYS + 1), event.end_s + RECOVER_S
            self._powers_kw: dict[int, float | None] = dict(database.execute(query, span))
        day = datetime.fromtimestamp(event.start_s, zone).date()
        earlier = (day - timedelta(back) for back in range(1, _LOOK_BACK_DAYS + 1))
        self._backs = [
            day - each
            for each in earlier
            if (each.weekday() < 5) == (day.weekday() < 5)
            and each not in called
            and self._mean_kw([day - each], range(*event.periods_s, PERIOD_S)) is not None
        ][:_LIKE_DAYS]
        until_s = event.periods_s[0] - PREPARE_S
        before_s = range(until_s - _ADJUSTING_S, until_s, PERIOD_S)
        tallied_s = [at_s for at_s in before_s if self._powers_kw.get(at_s) is not None]
        today_kw, usual_kw = self._mean_kw([timedelta()], tallied_s), self.kw(tallied_s)
        if today_kw and usual_kw:
            self._scale = min(max(today_kw / usual_kw, 1 - _MOST_ADJUSTMENT), 1 + _MOST_ADJUSTMENT)

    @property
    def days(self) -> int:
        return len(self._backs)

    def kw(self, periods_s: Sequence[int]) -> float | None:
        """Over the periods with these starts."""
        mean_kw = self._mean_kw(self._backs, periods_s)
        return mean_kw and self._scale * mean_kw

    def _mean_kw(self, backs: Sequence[timedelta], periods_s: Sequence[int]) -> float | None:
        """At the same times by the clock."""
        moments = [datetime.fromtimestamp(at_s, self._zone) for at_s in periods_s]
        found = (
            self._powers_kw.get(int((at - back).timestamp())) for back in backs for at in moments
        )
        known = [each for each in found if each is not None]
        return fmean(known) if known else None
