import sqlite3
from contextlib import closing

import numpy as np
import pytest

from aggregator.errors import InputError
from aggregator.storage import store as stores
from aggregator.storage.series_table import read_intervals, write_intervals
from aggregator.storage.store import Store
from tests.aggregator.storage.intervals import steps


@pytest.fixture
def store(tmp_path):
    return Store(tmp_path / "store.db", create=True)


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


def test_only_the_roster_and_a_rollout_name_a_device(store):
    with closing(sqlite3.connect(store.path)) as database:
        tables = database.execute(
            "SELECT name, sql FROM sqlite_master WHERE type = 'table'"
        ).fetchall()
    assert [name for name, sql in tables if "device" in sql] == ["devices", "updates"]


def test_new_values_replace_only_the_time_that_they_cover(store):
    with store.writing() as database:
        write_intervals(database, "prices", steps(0, 3600, [10, 20, 30]))
        write_intervals(database, "prices", steps(4500, 900, [0, -5]))
        write_intervals(database, "prices", steps(14_400, 3600, [50]))
        found = read_intervals(database, "prices", 0, 86_400)
    expected = [10] * 4 + [20, 0, -5, 20] + [30] * 4 + [np.nan] * 4 + [50]
    assert found.at(900.0 * np.arange(17)) == pytest.approx(expected, nan_ok=True)
    assert [found.known_until(at) for at in (10, 11_000, 15_000)] == [10_800, 11_000, 18_000]
