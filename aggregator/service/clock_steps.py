"""Notice a step of the clock, and forget what was recorded while it was ahead."""

from datetime import datetime, tzinfo
from math import inf
from typing import NamedTuple

from aggregator.inputs.tables.zones import day_span, show_time
from aggregator.models.clock import Clock
from aggregator.service.alerts import Alerts
from aggregator.storage.audit_trail import note_action
from aggregator.storage.store import Store
from shared.programs import PERIOD_S

_LEAST_STEP_S = 60
_SETTLING_S = 120
"""After a step, the round that was under way has ended by then, and has been stored."""
_ALERT_S = 3600


class _Excursion(NamedTuple):
    """A step forward. If it lasts as long as its alert, the new time is believed."""

    offset_s: float
    """Of the clock from the steady one, before."""
    stepped_s: float
    """By the steady clock."""
    false_from_s: float


class ClockWatch:
    """It compares the clock with the steady one. It cannot know which of two times is right, so it
    forgets only where a step forward is soon undone by an equal step back."""

    def __init__(self, store: Store, clock: Clock, alerts: Alerts, zone: tzinfo) -> None:
        self._store, self._clock, self._alerts, self._zone = store, clock, alerts, zone
        self._offset_s, self._stepped_s = self._offset_now_s(), -inf
        self._ahead: _Excursion | None = None

    def is_steady(self) -> bool:
        unseen = abs(self._offset_now_s() - self._offset_s) >= _LEAST_STEP_S
        return not unseen and self._clock.steady_s() - self._stepped_s > _SETTLING_S

    def tend(self) -> None:
        now_s, steady_s = self._clock.now_s(), self._clock.steady_s()
        step_s, self._offset_s = now_s - steady_s - self._offset_s, now_s - steady_s
        if abs(step_s) >= _LEAST_STEP_S:
            if step_s > 0 and not self._ahead:
                # It is seen a moment late, and a period's records bear the time of its start.
                self._ahead = _Excursion(self._offset_s - step_s, steady_s, now_s - 2 * PERIOD_S)
            self._stepped_s = steady_s
            self._alerts.set(
                "clock",
                f"The clock was stepped {_described(step_s)}, to {show_time(now_s, self._zone)}. "
                "Check this machine's source of time: orders, events and thermostats depend on it.",
            )
        if steady_s - self._stepped_s > _ALERT_S:
            self._alerts.set("clock", None)
        if not (ahead := self._ahead):
            return
        undone = abs(self._offset_s - ahead.offset_s) < _LEAST_STEP_S
        if steady_s - ahead.stepped_s > _ALERT_S or (undone and self.is_steady()):
            self._ahead = None
        elif undone and now_s < ahead.false_from_s:
            _forget(self._store, ahead.false_from_s, now_s, self._zone)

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
        if database.execute("SELECT 1 FROM periods WHERE start_s >= ?", (from_s,)).fetchone():
            action = f"deleted the records from {show_time(from_s, zone)} on: a false time"
            note_action(database, now_s, "the service", action)
        for table, column in (
            ("periods", "start_s"),
            ("clearings", "start_s"),
            ("control_samples", "time_s"),
            ("feeder_periods", "start_s"),
            ("feeder_samples", "time_s"),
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
