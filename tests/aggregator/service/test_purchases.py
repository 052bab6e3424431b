"""The purchase at gate closure, and the month's statement."""

from datetime import date, datetime

import pytest

from aggregator.models.populations import sample_homes
from aggregator.service.config import Config
from aggregator.service.day_plans import plan_day
from aggregator.service.feeds import Feeds
from aggregator.service.purchases import purchase_of
from aggregator.service.statement import month_statement, statement_table
from aggregator.storage.series_table import write_intervals
from aggregator.storage.store import Store
from hil.benches.live import FastClock
from tests.aggregator.service.test_records import record
from tests.aggregator.storage.intervals import steps
from tests.outside import TEXAS

TOMORROW = date(2025, 11, 2)


def at(text):
    return int(datetime.fromisoformat(f"2025-{text}").replace(tzinfo=TEXAS).timestamp())


class Desk:
    """It knows the weather, and the prices of 1 November, which are dear from 16:00 to 18:00."""

    def __init__(self, path, **market):
        self.store, self.clock = Store(path / "store.db", create=True), FastClock(0, 0, 0)
        self.feeds = Feeds(
            self.store, Config(version=1, timezone=str(TEXAS), market=market), self.clock
        )
        self.give("outdoor", "10-31T00:00", [33] * 100)
        self.give("prices", "11-01T00:00", [30] * 16 + [900] * 2 + [30] * 6)

    def give(self, kind, start, hourly):
        with self.store.writing() as database:
            write_intervals(database, kind, steps(at(start), 3600, hourly))

    def plan(self, now, homes=1000):
        self.clock.start_s = at(now)
        self.feeds.load()
        plan_day(self.store, self.feeds, TOMORROW, at(now), sample_homes("two-node"), homes)
        return purchase_of(self.store, TOMORROW, self.feeds.config, at(now))


def test_it_is_planned_on_the_latest_prices_and_fixed_at_gate_closure(tmp_path):
    desk = Desk(tmp_path, gate_closure="10:00", interval_minutes=15)
    early, last = desk.plan("11-01T08:00", 500), desk.plan("11-01T09:55")
    assert (early["fixed"], last["mwh"]) == (False, pytest.approx(2 * early["mwh"], rel=0.02))
    assert "prices stood in" in last["notes"][0]
    mw = {each["start"][11:]: each["mw"] for each in last["intervals"]}
    assert (len(mw), sum(mw.values()) / 4) == (100, pytest.approx(last["mwh"], abs=1e-4))
    # By the clock, although that is 25 hours after the day before.
    assert mw["17:30:00-06:00"] < 0.85 * mw["15:15:00-06:00"]

    desk.give("prices", "11-02T00:00", [900] * 2 + [30] * 23)
    assert desk.plan("11-01T14:00", 3000) == last | {"fixed": True}
    desk.feeds.config = Config(version=1, timezone=str(TEXAS), market={"interval_minutes": 15})
    assert desk.plan("11-01T15:00", 3000) == last | {"fixed": True}, "a later gate does not open it"


def test_one_that_missed_the_gate_says_so(tmp_path):
    late = Desk(tmp_path, gate_closure="10:00").plan("11-01T11:00")
    assert (late["fixed"], late["notes"][-1]) == (True, "It was first planned after gate closure.")


def test_without_a_gate_closure_it_waits_for_the_prices_and_stays_open_until_midnight(tmp_path):
    desk = Desk(tmp_path)
    assert desk.plan("11-01T13:00") is None
    desk.give("prices", "11-02T00:00", [30] * 25)
    assert [desk.plan(now)["fixed"] for now in ("11-01T23:59", "11-02T00:00")] == [False, True]


def test_a_month_is_the_sum_of_its_own_days_so_far(tmp_path):
    store = Store(tmp_path / "store.db", create=True)
    # 100 kW from noon on 31 October to noon on 3 November, and a purchase for the 4th.
    record(store, at("10-31T12:00"), 300, [100] * 12 * 73, [50] * 12 * 73)
    with store.writing() as database:
        write_intervals(database, "prices", steps(at("10-31T00:00"), 3600, [20] * 200))
        write_intervals(database, "plan", steps(at("11-04T00:00"), 3600, [90] * 24))
    found = month_statement(store, date(2025, 11, 20), TEXAS)
    assert (found["energy_kwh"], found["cost"], found["purchase_kwh"]) == (
        pytest.approx(6100),
        pytest.approx(122),
        None,
    )
    assert [row[:2] for row in statement_table(found)[1]] == [
        ["2025-11-01", 24],
        ["2025-11-02", 25],
        ["2025-11-03", 12],
        ["total", 61],
    ]
    assert month_statement(store, date(2025, 9, 1), TEXAS)["days"] == []
