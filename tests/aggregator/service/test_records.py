"""The configuration, the store and the statement."""

import sqlite3
from contextlib import closing
from datetime import date, datetime

import numpy as np
import pytest

from aggregator.errors import InputError
from aggregator.planning.populations import sample_homes
from aggregator.planning.thermal import holding_kw
from aggregator.service import store as stores
from aggregator.service.alerts import Alerts
from aggregator.service.clock import Clock
from aggregator.service.config import Retention, Window, first_config, load_config
from aggregator.service.journal import Journal, Measures, prune
from aggregator.service.series_table import Intervals, read_intervals, write_intervals
from aggregator.service.statement import statement
from aggregator.service.store import Store
from hil.benches.simulated import SimulatedBench
from hil.experiment import run_experiment
from hil.figures import figures, means
from hil.studies.base import usual_experiment
from hil.synthetic_day import synthetic_day

DAY = synthetic_day()
GOOD = first_config("America/Chicago")


@pytest.fixture
def store(tmp_path):
    return Store(tmp_path / "store.db", create=True)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_first_configuration_loads_as_any_editor_saves_it(tmp_path, encoding):
    text = GOOD + '[[schedule]]\nstart = 14:00:00\nprogram = "none"\n'
    (tmp_path / "c.toml").write_text(text, encoding=encoding, newline="\r\n")
    config = load_config(tmp_path / "c.toml")
    assert (config.dashboard.host, config.schedule[0].start) == ("127.0.0.1", "14:00")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("epsilon = 1.0", "epsilon = 0", "fleet.epsilon: Input should be greater"),
        (
            "epsilon = 1.0",
            "epsilom = 1",
            "fleet.epsilom: there is no such key here. Did you mean epsilon?",
        ),
        ("port = 8080", 'port = "web"', "dashboard.port"),
        ("America/Chicago", "Texas", "timezone: this is not a time zone"),
        ("version = 1", "version = 2", "version"),
        ("# addresses = [", 'addresses = ["nowhere", ', "broker.addresses[1]"),
        (
            "# [[schedule]]",
            '[[schedule]]\nstart = "2pm"',
            'schedule[1].start: give a time such as "14:30"',
        ),
        ("[fleet]", "[fleet", "line 5"),
    ],
)
def test_a_wrong_key_is_named(tmp_path, old, new, words):
    (tmp_path / "c.toml").write_text(GOOD.replace(old, new))
    with pytest.raises(InputError) as error:
        load_config(tmp_path / "c.toml")
    assert words in str(error.value)


def test_a_window_past_midnight_belongs_to_the_day_it_starts_on():
    window = Window(start="22:00", end="02:00", days=["sun"])
    moments = (13, 1), (13, 21), (13, 22), (14, 1), (14, 2), (14, 23)
    assert [window.covers(datetime(2025, 7, *at)) for at in moments] == [0, 0, 1, 1, 0, 0]


def test_a_migration_keeps_the_data_or_changes_nothing(store, monkeypatch):
    with store.writing() as database:
        database.execute("INSERT INTO ledger VALUES ('2025-07-15', 2, 2000000)")
    first = stores.MIGRATIONS
    monkeypatch.setattr(stores, "MIGRATIONS", (*first, ("DROP TABLE ledger", "not SQL")))
    with pytest.raises(RuntimeError):
        Store(store.path)
    monkeypatch.setattr(stores, "MIGRATIONS", (*first, ("ALTER TABLE ledger ADD note TEXT",)))
    with Store(store.path).reading() as database:
        assert database.execute("SELECT * FROM ledger").fetchall() == [
            ("2025-07-15", 2, 2000000, None)
        ]
    monkeypatch.undo()
    with pytest.raises(InputError, match="a later thermoflock"):
        Store(store.path)


def test_a_store_of_the_first_version_opens_whole(tmp_path):
    with closing(sqlite3.connect(tmp_path / "first.db")) as database, database:
        for step in (*stores.MIGRATIONS[0], "PRAGMA user_version = 1"):
            database.execute(step)
        database.execute("INSERT INTO ledger VALUES ('2025-07-15', 2, 2000000)")
    record(store := Store(tmp_path / "first.db"), DAY.start_s, 10, [1], [1])
    assert statement(store, date(2025, 7, 15), DAY.zone)["rounds"] == 3


def test_only_the_roster_names_a_device(store):
    with closing(sqlite3.connect(store.path)) as database:
        tables = database.execute(
            "SELECT name, sql FROM sqlite_master WHERE type = 'table'"
        ).fetchall()
    assert [name for name, sql in tables if "device" in sql] == ["devices"]


def steps(start_s, step_s, values):
    starts = start_s + step_s * np.arange(len(values), dtype=float)
    return Intervals(starts, starts + step_s, np.array(values, float))


def test_new_values_replace_only_the_time_that_they_cover(store):
    with store.writing() as database:
        write_intervals(database, "prices", steps(0, 3600, [10, 20, 30]))
        write_intervals(database, "prices", steps(4500, 900, [0, -5]))
        write_intervals(database, "prices", steps(14_400, 3600, [50]))
        found = read_intervals(database, "prices", 0, 86_400)
    expected = [10] * 4 + [20, 0, -5, 20] + [30] * 4 + [np.nan] * 4 + [50]
    assert found.at(900.0 * np.arange(17)) == pytest.approx(expected, nan_ok=True)
    assert [found.known_until(at) for at in (10, 11_000, 15_000)] == [10_800, 11_000, 18_000]


def record(store, start_s, step_s, powers_kw, holdings_kw):
    journal = Journal(store, DAY.zone, Alerts(Clock()))
    journal.flush, flush = lambda: None, journal.flush
    for at, (power_kw, held_kw) in enumerate(zip(powers_kw, holdings_kw, strict=True)):
        journal.begin_round(start_s + at * step_s, "track", True, 500_000)
        journal.end_round(
            start_s + at * step_s, "track", 100, 99, Measures(power_kw, np.nan, held_kw)
        )
    flush()


def test_the_statement_adds_up_by_hand(store):
    record(store, DAY.start_s, 100, [300] * 432 + [100] * 432, [50] * 864)
    with store.writing() as database:
        write_intervals(database, "prices", steps(DAY.start_s, 43_200, [20, 100]))
        write_intervals(database, "plan", steps(DAY.start_s, 43_200, [250, 120]))
        write_intervals(database, "realtime", steps(DAY.start_s, 43_200, [-10]))
    found = statement(store, date(2025, 7, 15), DAY.zone)
    expected = {
        "energy_kwh": 4800,
        "cost": 3.6 * 20 + 1.2 * 100,
        "baseline_cost": 2.4 * 20 + 2.4 * 100,
        "saving": 96,
        "purchase_cost": 3 * 20 + 1.44 * 100,
        "deviation_kwh": 600 - 240,
        "settled_hours": 12,
        "deviation_cost": -6,
        "epsilon": 432,
    }
    assert {key: found[key] for key in expected} == pytest.approx(expected)
    assert statement(store, date(2025, 7, 20), DAY.zone)["cost"] is None


def test_the_estimated_baseline_is_near_the_true_one_and_errs_low(store):
    experiment = usual_experiment("track", DAY, 300)
    outcome = run_experiment(experiment, SimulatedBench(experiment.homes, "track", 10, 0))
    sample, weather = sample_homes("first-order"), DAY.weather.table(outcome.time_s[::30])
    record(
        store,
        DAY.start_s,
        300,
        means(outcome.power_kw, 300),
        [holding_kw(sample, *row) for row in weather],
    )
    with store.writing() as database:
        write_intervals(database, "prices", steps(DAY.start_s, 3600, DAY.price_per_mwh.values))
    estimate = statement(store, date(2025, 7, 15), DAY.zone)["baseline_cost"]
    assert 0.9 < estimate / figures(outcome)["baseline_cost"] < 1


def test_old_records_go_but_not_the_ledger_and_not_for_a_clock_set_years_ahead(store):
    record(store, DAY.start_s, 86_400, [1] * 10, [1] * 10)
    prune(store, Retention(round_days=2, history_days=5), DAY.start_s + 3000 * 86_400)
    with store.reading() as database:
        left = [
            database.execute(f"SELECT count(*) FROM {table}").fetchone()[0]
            for table in ("rounds", "periods", "ledger")
        ]
    assert left == [3, 6, 10]
