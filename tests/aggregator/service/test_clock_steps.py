"""Restarts and steps of the clock leave the records as they should be."""

from contextlib import ExitStack
from datetime import timedelta
from math import nan

import pytest

from aggregator.fleet.backup_schedule import ensure_backup, scheduled_backups
from aggregator.fleet.folder import FleetFolder
from aggregator.models.clock import Clock
from aggregator.service.alerts import Alerts
from aggregator.service.recorder import Measures, Recorder
from aggregator.service.statement import day_history, statement
from aggregator.storage.store import Store
from tests.console import NOON_S, TODAY, Console
from tests.served import DAY


@pytest.fixture
def console(tmp_path):
    (tmp_path / "backups").mkdir()
    config = f'backups.folder = "{tmp_path / "backups"}"\nmarket.gate_closure = "12:30"'
    with ExitStack() as stack:
        console = Console(stack, tmp_path, config)
        # The service's own list of jobs, which it would run on threads.
        console.jobs, service = {}, console.service
        service.workers.start = lambda name, job, *_: console.jobs.update({name: job})
        service.stopping.set()
        service.run()
        service.stopping.clear()
        yield console


def live(console, seconds):
    console.run(3, seconds // 3)
    for name in "housekeeping", "backup":
        console.jobs[name]()


def records(console):
    with console.fleet.store.reading() as database:
        return [
            database.execute(query).fetchall()
            for query in (
                "SELECT day FROM ledger",
                "SELECT day FROM purchases",
                "SELECT max(start_s) / 3600 FROM periods",
                "SELECT max(round) / 3600 FROM rounds WHERE power_kw",
                "SELECT count(*) FROM series WHERE kind = 'plan'",
            )
        ]


@pytest.mark.long
def test_a_step_forward_that_is_taken_back_leaves_an_alert_and_no_other_trace(console, tmp_path):
    live(console, 30)
    before, backups = records(console), sorted((tmp_path / "backups").iterdir())
    month = console.api("statements/month")
    for step_s in 86_400, 0:
        console.clock.step_s = step_s
        live(console, 30)
        assert step_s == 0 or records(console) != before
    after = console.api("statements/month")
    assert [each["day"] for each in after["days"]] == [str(TODAY)]
    assert after["purchase_kwh"] == month["purchase_kwh"]
    assert after["rounds"] == 9, "the ε of those rounds was spent"
    assert (records(console), sorted((tmp_path / "backups").iterdir())) == (before, backups)
    assert not console.api("purchases/tomorrow")["fixed"]
    alerts = {each["id"]: each["text"] for each in console.api("status")["alerts"]}
    assert "stepped back by 24 h" in alerts["clock"]

    console.clock.step_s = 86_400
    for seconds in 30, 3900:
        live(console, seconds)
    assert "clock" not in console.service.alerts.active()
    believed, console.clock.step_s = console.api("statements/today"), 0
    live(console, 30)
    kept = console.api(f"statements/{believed['day']}")
    assert kept["energy_kwh"] == believed["energy_kwh"] > 0, (
        "a time that lasted may be the right one"
    )


@pytest.mark.long
def test_a_closed_purchase_stands_when_the_clock_goes_back(console):
    live(console, 30)
    live(console, 1800)
    closed = [console.api(f"purchases/{day}") for day in ("today", "tomorrow")]
    assert [each["fixed"] for each in closed] == [True, True]
    console.clock.step_s = -3600
    live(console, 30)
    assert [console.api(f"purchases/{day}") for day in ("today", "tomorrow")] == closed


@pytest.mark.long
def test_a_step_back_that_undoes_no_step_forward_deletes_nothing(console):
    for console.clock.step_s in 0, 90:
        live(console, 900)
    before = console.api("statements/today")
    console.clock.step_s = -3 * 86_400
    live(console, 30)
    assert console.api(f"statements/{TODAY}") == before


def test_a_clock_that_is_behind_costs_no_backup(tmp_path):
    fleet, days = FleetFolder.create(tmp_path / "fleet"), [TODAY - timedelta(n) for n in (1, 0, 30)]
    for day in days:
        ensure_backup(fleet, tmp_path, day, 2)
    assert [each.name[-10:] for each in scheduled_backups(fleet, tmp_path)] == sorted(
        map(str, days)
    )


@pytest.mark.parametrize("round_s", [7, 45, 120, 300])
def test_rounds_of_any_length_cover_the_whole_hour(tmp_path, round_s):
    store = Store(tmp_path / "store.db", create=True)
    recorder = Recorder(store, DAY.zone, Alerts(Clock()))
    for number in range(NOON_S, NOON_S + 3600, round_s):
        recorder.end_round(number, "track", 100, 100, Measures(1000, nan), round_s)
    recorder.flush()
    assert statement(store, TODAY, DAY.zone)["energy_kwh"] == pytest.approx(1000)


def test_a_periods_mean_has_the_tallies_from_before_a_restart(tmp_path):
    store = Store(tmp_path / "store.db", create=True)
    for first_s, powers_kw in (NOON_S, [100, 200, 300]), (NOON_S + 100, [600]):
        recorder = Recorder(store, DAY.zone, Alerts(Clock()))
        for number, power_kw in enumerate(powers_kw, first_s):
            recorder.begin_round(number, "track", True, 1)
            recorder.end_round(number, "track", 100, 100, Measures(power_kw, 2 * power_kw, nan))
        recorder.flush()
    past = day_history(store, TODAY, DAY.zone)
    assert (past.power_kw[144], past.reference_kw[144]) == (300, 600)
