"""Record rounds, periods and clearings in the store. Control goes on if it cannot be written."""

import json
from collections import deque
from contextlib import suppress
from datetime import datetime, tzinfo
from math import hypot, isnan, nan, sqrt
from statistics import fmean
from typing import NamedTuple

from aggregator.errors import RunError
from aggregator.planning.auction import Clearing
from aggregator.planning.control_group import Sample
from aggregator.planning.estimate import Estimate
from aggregator.service.alerts import Alerts
from aggregator.service.config import Retention
from aggregator.storage.key_values import SET_VALUE
from aggregator.storage.store import Store
from shared.programs import PERIOD_S

_MOST_PENDING = 140_000
"""Statements kept in memory while the disk is full: about two days of rounds."""
_WAIT_S = 0.1


class Measures(NamedTuple):
    """Of one round, for the whole fleet. NaN is not known."""

    power_kw: float
    reference_kw: float
    holding_kw: float = nan
    """What stores before version 5 have in place of a baseline."""
    baseline_kw: float = nan


class Recorder:
    def __init__(self, store: Store, zone: tzinfo, alerts: Alerts) -> None:
        self._store, self._zone, self._alerts = store, zone, alerts
        self._pending = deque[tuple[str, tuple[object, ...]]](maxlen=_MOST_PENDING)
        self._unlogged: dict[str, str] = {}
        self._unwritten_rounds: set[int] = set()
        self._period_s = self._sampled_s = 0
        self._measures: list[Measures] = []
        self._noises_kw: list[float] = []
        self._tallied_s = self._until_s = 0

    def used(self, number: int) -> bool:
        try:
            with self._store.reading(_WAIT_S) as database:
                row = database.execute("SELECT 1 FROM rounds WHERE round = ?", (number,)).fetchone()
        except RunError:
            row = None
        return row is not None or number in self._unwritten_rounds

    def begin_round(self, number: int, program: str, steered: bool, micro_epsilon: int) -> None:
        """Before the signal goes out, so that a crash cannot forget the number or the ε."""
        self._unwritten_rounds.add(number)
        self.add(
            "INSERT OR IGNORE INTO rounds (round, program, steered) VALUES (?, ?, ?)",
            number,
            program,
            steered,
        )
        day = datetime.fromtimestamp(number, self._zone).date().isoformat()
        self.add(
            "INSERT INTO round_epsilons VALUES (?, ?, 1) ON CONFLICT DO UPDATE"
            " SET rounds = rounds + 1",
            day,
            micro_epsilon,
        )
        self.add(
            "INSERT INTO ledger VALUES (?, 1, ?) ON CONFLICT DO UPDATE"
            " SET rounds = rounds + 1, micro_epsilon = micro_epsilon + excluded.micro_epsilon",
            day,
            micro_epsilon,
        )
        self.flush()

    def end_round(
        self,
        number: int,
        program: str,
        homes: int,
        reporting: int,
        measures: Measures,
        round_s: int = PERIOD_S,
    ) -> None:
        """A tally stands for the `round_s` until the next round."""
        # SQLite stores NaN as NULL.
        update = "UPDATE rounds SET reporting = ?, power_kw = ?, reference_kw = ? WHERE round = ?"
        self.add(update, reporting, measures.power_kw, measures.reference_kw, number)
        if number - number % PERIOD_S != self._period_s:
            self._take_up(number - number % PERIOD_S)
        self._measures.append(measures)
        if not isnan(measures.power_kw):
            # A fleet that is woken from rest has been counted to the period's end already.
            until_s = min(number + round_s, self._period_s + PERIOD_S)
            self._tallied_s += max(until_s - max(number, self._until_s), 0)
            self._until_s = max(number + round_s, self._until_s)
        known = (
            [x for x in column if not isnan(x)] for column in zip(*self._measures, strict=True)
        )
        means = [fmean(column) if column else nan for column in known]
        self.add(
            "INSERT INTO periods"
            " (start_s, program, homes, power_kw, reference_kw, holding_kw, baseline_kw, tallied_s)"
            " VALUES (?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE SET"
            " program = excluded.program, homes = excluded.homes,"
            " power_kw = coalesce(excluded.power_kw, power_kw),"
            " reference_kw = excluded.reference_kw, holding_kw = excluded.holding_kw,"
            " baseline_kw = coalesce(excluded.baseline_kw, baseline_kw),"
            " tallied_s = excluded.tallied_s",
            self._period_s,
            program,
            homes,
            *means,
            min(self._tallied_s, PERIOD_S),
        )

    def _take_up(self, start_s: int) -> None:
        """With the rounds that the period had before a restart, or before a step of the clock."""
        self._period_s, self._measures, self._noises_kw = start_s, [], []
        # The last round of the period before may reach into this one.
        self._tallied_s = reach_s if 0 < (reach_s := self._until_s - start_s) < PERIOD_S else 0
        self._until_s = start_s + self._tallied_s
        with suppress(RunError), self._store.reading(_WAIT_S) as database:
            rows = database.execute(
                "SELECT rounds.power_kw, rounds.reference_kw, holding_kw, baseline_kw,"
                " periods.spread_kw, coalesce(tallied_s, ?2) FROM periods JOIN rounds"
                " ON round >= ?1 AND round < ?1 + ?2 WHERE start_s = ?1 AND reporting",
                (start_s, PERIOD_S),
            ).fetchall()
            for *means, spread_kw, tallied_s in rows:
                self._tallied_s = tallied_s
                self._measures.append(Measures(*(nan if each is None else each for each in means)))
                self._noises_kw += [spread_kw * sqrt(len(rows))] if spread_kw else []

    def estimated(
        self, number: int, estimate: Estimate, noise_kw: float, cap_kw: float, bias: float = nan
    ) -> None:
        """After `end_round`. `noise_kw` is the standard deviation of that round's tallied power."""
        self.add(
            "UPDATE rounds SET estimate_kw = ?, spread_kw = ? WHERE round = ?", *estimate, number
        )
        noises_kw = self._noises_kw
        noises_kw += [] if isnan(noise_kw) else [noise_kw]
        spread_kw = hypot(*noises_kw) / len(noises_kw) if noises_kw else nan
        update = (
            "UPDATE periods SET spread_kw = coalesce(?, spread_kw), cap_kw = ?, nameplate_bias = ?"
            " WHERE start_s = ?"
        )
        self.add(update, spread_kw, cap_kw, bias, self._period_s)

    def clearing(self, time_s: int, found: Clearing, margin_kw: float) -> None:
        values = found.price, found.cleared_kw, found.tie_share, margin_kw, found.outcome
        start_s = time_s - time_s % PERIOD_S
        self.add("INSERT OR REPLACE INTO clearings VALUES (?, ?, ?, ?, ?, ?)", start_s, *values)

    def control_group(self, sample: Sample) -> None:
        statement = "INSERT OR REPLACE INTO control_samples VALUES (?, ?)"
        if sample.time_s != self._sampled_s:
            self.add(statement, sample.time_s, json.dumps(sample[1:]))
        self._sampled_s = sample.time_s

    def remember(self, key: str, value: object) -> None:
        self.add(SET_VALUE, key, json.dumps(value))

    def remember_unlogged(self, key: str, value: object) -> None:
        self._unlogged[key] = json.dumps(value)

    def flush(self) -> None:
        try:
            if self._unlogged:
                with self._store.writing_unlogged(_WAIT_S) as unlogged:
                    unlogged.executemany(SET_VALUE, self._unlogged.items())
                self._unlogged.clear()
            with self._store.writing(_WAIT_S, log_now=False) as database:
                for statement, values in self._pending:
                    database.execute(statement, values)
        except RunError as error:
            # An enrolment holds the store for some seconds, which is no cause for alarm.
            if "locked" not in str(error) or len(self._pending) > 100:
                self._alerts.set(
                    "store", f"{error}. Control goes on, and its records wait in memory."
                )
            return
        self._pending.clear()
        self._unwritten_rounds.clear()
        self._alerts.set("store", None)

    def add(self, statement: str, *values: object) -> None:
        """It is run at the next flush."""
        self._pending.append((statement, values))


def prune(store: Store, retention: Retention, now_s: float) -> None:
    """Delete what is past its time. The ledger is kept for good, since ε is never given back.

    Age is counted in days on which rounds were run, so a clock set years ahead deletes nothing.
    """
    with store.writing() as database:
        days = [day for (day,) in database.execute("SELECT day FROM ledger ORDER BY day DESC")]

        def before_s(kept_days: int) -> float:
            if len(days) <= kept_days:
                return 0
            return min(
                datetime.fromisoformat(days[kept_days]).timestamp(), now_s - 86_400 * kept_days
            )

        recent_s, old_s = before_s(retention.round_days), before_s(retention.history_days)
        database.execute("DELETE FROM rounds WHERE round < ?", (recent_s,))
        database.execute("DELETE FROM series WHERE kind = 'signal' AND end_s < ?", (recent_s,))
        for table, column in (
            *(("periods", "start_s"), ("clearings", "start_s"), ("series", "end_s")),
            *(("orders", "end_s"), ("actions", "time_s"), ("purchases", "gate_s")),
            *(("events", "end_s"), ("control_samples", "time_s")),
            *(("feeder_periods", "start_s"), ("feeder_samples", "time_s")),
        ):
            database.execute(f"DELETE FROM {table} WHERE {column} < ?", (old_s,))
        for table in "settlements", "event_feeders":
            database.execute(f"DELETE FROM {table} WHERE event NOT IN (SELECT id FROM events)")
        database.execute("DELETE FROM order_feeders WHERE number NOT IN (SELECT id FROM orders)")
    store.prune_log(recent_s)
