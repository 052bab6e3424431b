"""What the store says of an event: its control group's samples, and the like days before it."""

import json
from collections import defaultdict
from collections.abc import Collection, Sequence
from datetime import date, datetime, timedelta, tzinfo
from statistics import fmean

from aggregator.models.events import PREPARE_S, RECOVER_S, Event
from aggregator.models.feeders import WHOLE_FLEET
from aggregator.planning.control_group import Sample
from aggregator.storage.periods import periods_of
from aggregator.storage.store import Store
from shared.programs import PERIOD_S

_LIKE_DAYS, _LOOK_BACK_DAYS = 10, 45
_ADJUSTING_S, _MOST_ADJUSTMENT = 3 * 3600, 0.4


def read_samples(
    store: Store, start_s: float, end_s: float, feeder: str = WHOLE_FLEET
) -> list[Sample]:
    return samples_by_feeder(store, start_s, end_s, [feeder]).get(feeder, [])


def samples_by_feeder(
    store: Store, start_s: float, end_s: float, feeders: Collection[str] = ()
) -> dict[str, list[Sample]]:
    """Of those feeders, or of all that there were at that time."""
    query = (
        "SELECT * FROM (SELECT time_s, '' AS feeder, sample FROM control_samples"
        " UNION ALL SELECT time_s, feeder, sample FROM feeder_samples) WHERE time_s BETWEEN ? AND ?"
        + " AND feeder IN (SELECT value FROM json_each(?))"
        * bool(feeders)
    )
    values, found = (
        [start_s, end_s, json.dumps(list(feeders))],
        defaultdict[str, list[Sample]](list),
    )
    with store.reading() as database:
        for time_s, feeder, rest in database.execute(query, values if feeders else values[:2]):
            found[feeder].append(Sample(time_s, *json.loads(rest)))
    return {feeder: sorted(samples) for feeder, samples in found.items()}


def mean_power_kw(
    store: Store, start_s: float, end_s: float, feeders: Collection[str] = ()
) -> float | None:
    """By the tallies, over the periods whose middles lie in that time."""
    periods, values = periods_of(feeders, first=start_s - PERIOD_S / 2, end=end_s - PERIOD_S / 2)
    with store.reading() as database:
        query = f"SELECT avg(power_kw) FROM {periods} WHERE start_s >= :first AND start_s < :end"
        found: float | None = database.execute(query, values).fetchone()[0]
    return found


class DayMatching:
    """The baseline that markets use: the mean of earlier days of the same kind, without events.

    It is adjusted by the hours before any pre-cooling, which would inflate it.
    """

    def __init__(
        self,
        store: Store,
        event: Event,
        zone: tzinfo,
        called: Collection[date],
        feeders: Collection[str] = (),
    ) -> None:
        self._zone, self._scale = zone, 1.0
        first_s = event.start_s - 86_400 * (_LOOK_BACK_DAYS + 1)
        periods, values = periods_of(feeders, first=first_s, last=event.end_s + RECOVER_S)
        with store.reading() as database:
            query = (
                f"SELECT start_s, power_kw FROM {periods} WHERE start_s BETWEEN :first AND :last"
            )
            self._powers_kw: dict[int, float | None] = dict(database.execute(query, values))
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
