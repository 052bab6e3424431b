"""Notice a step of the clock, and forget what was recorded while it was ahead."""

from datetime import datetime, tzinfo
from math import inf

from aggregator.inputs.tables.zones import day_span, show_time
from aggregator.models.clock import Clock
from aggregator.service.alerts import Alerts
from aggregator.storage.store import Store
from shared.programs import PERIOD_S

_LEAST_STEP_S = 60
_SETTLING_S = 120
"""After a step, the round that was under way has ended by then, and has been stored."""
_ALERT_S = 3600


class ClockWatch:
    """It compares the clock with the steady one. It cannot know which of two times is right, so it
    forgets only where a step forward has been taken back."""

    def __init__(self, store: Store, clock: Clock, alerts: Alerts, zone: tzinfo) -> None:
        self._store, self._clock, self._alerts, self._zone = store, clock, alerts, zone
        self._offset_s, self._stepped_s = self._offset_now_s(), -inf
        self._landed_s = inf
        """Where a step forward took the clock, for an hour. By then that time is believed."""
        self._taken_back = False

    def is_steady(self) -> bool:
        unseen = abs(self._offset_now_s() - self._offset_s) >= _LEAST_STEP_S
        return not unseen and self._clock.steady_s() - self._stepped_s > _SETTLING_S

    def tend(self) -> None:
        now_s, steady_s = self._clock.now_s(), self._clock.steady_s()
        step_s, self._offset_s = now_s - steady_s - self._offset_s, now_s - steady_s
        if abs(step_s) >= _LEAST_STEP_S:
            # It is seen a moment late, and a period's records bear the time of its start.
            landed_s = now_s - 2 * PERIOD_S if step_s > 0 else inf
            self._landed_s = min(landed_s, inf if self._taken_back else self._landed_s)
            self._stepped_s, self._taken_back = steady_s, now_s < self._landed_s < inf
            self._alerts.set(
                "clock",
                f"The clock was stepped {_described(step_s)}, to {show_time(now_s, self._zone)}. "
                "Check this machine's source of time: orders, events and thermostats depend on it.",
            )
        if steady_s - self._stepped_s > _ALERT_S:
            self._landed_s, self._taken_back = inf, False
            self._alerts.set("clock", None)
        elif self._taken_back and now_s < self._landed_s and not self.is_steady():
            _forget(self._store, self._landed_s, now_s, self._zone)

    def _offset_now_s(self) -> float:
        return self._clock.now_s() - self._clock.steady_s()


def _described(step_s: float) -> str:
    minutes = round(abs(step_s) / 60)
    length = f"{minutes:,} min" if minutes < 120 else f"{minutes / 60:,.0f} h"
    return f"{'forward' if step_s > 0 else 'back'} by {length}"


def _forget(store: Store, from_s: float, now_s: float, zone: tzinfo) -> None:
    """The rounds' numbers stay, as none may be used twice. So do their ε and the audit trail."""
    today, first = (str(datetime.fromtimestamp(at_s, zone).date()) for at_s in (now_s, from_s))
    with store.writing() as database:
        for table, column in (
            ("periods", "start_s"),
            ("clearings", "start_s"),
            ("control_samples", "time_s"),
        ):
            database.execute(f"DELETE FROM {table} WHERE {column} >= ?", (from_s,))
        database.execute(
            "UPDATE rounds SET power_kw = NULL, reference_kw = NULL, estimate_kw = NULL,"
            " spread_kw = NULL WHERE round >= ?",
            (from_s,),
        )
        planned = database.execute("SELECT day FROM purchases WHERE planned_s >= ?", (from_s,))
        for (day,) in planned.fetchall():
            database.execute("DELETE FROM purchases WHERE day = ?", (day,))
            database.execute(
                "DELETE FROM series WHERE kind = 'plan' AND start_s >= ? AND start_s < ?",
                day_span(datetime.fromisoformat(day).date(), 1, zone),
            )
        database.execute("UPDATE purchases SET closed_s = NULL WHERE closed_s >= ?", (from_s,))
        database.execute(
            "INSERT INTO ledger SELECT ?1, sum(rounds), sum(micro_epsilon) FROM ledger"
            " WHERE day > ?1 AND day >= ?2 HAVING count(*) ON CONFLICT DO UPDATE SET"
            " rounds = rounds + excluded.rounds,"
            " micro_epsilon = micro_epsilon + excluded.micro_epsilon",
            (today, first),
        )
        database.execute("DELETE FROM ledger WHERE day > ? AND day >= ?", (today, first))
