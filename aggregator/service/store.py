"""The aggregator's SQLite file. It knows who is enrolled, and nothing of any home's state."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from aggregator.errors import InputError, RunError

# Each entry takes the file from one version to the next. A released entry is never edited.
MIGRATIONS = (
    (
        "CREATE TABLE cohorts (cohort INTEGER PRIMARY KEY, collector_key TEXT NOT NULL)",
        """CREATE TABLE devices (
            device INTEGER PRIMARY KEY,
            name TEXT NOT NULL,
            cohort INTEGER NOT NULL REFERENCES cohorts,
            enrolled_s INTEGER NOT NULL,
            revoked_s INTEGER,
            most_micro_epsilon INTEGER NOT NULL)""",
        "CREATE UNIQUE INDEX active_names ON devices (name) WHERE revoked_s IS NULL",
        "CREATE TABLE state (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
        """CREATE TABLE ledger (
            day TEXT PRIMARY KEY,
            rounds INTEGER NOT NULL,
            micro_epsilon INTEGER NOT NULL)""",
        """CREATE TABLE rounds (
            round INTEGER PRIMARY KEY,
            program TEXT NOT NULL,
            steered INTEGER NOT NULL,
            reporting INTEGER,
            power_kw REAL,
            reference_kw REAL)""",
        # Five minutes of rounds. Each mean is over the rounds that had that quantity.
        """CREATE TABLE periods (
            start_s INTEGER PRIMARY KEY,
            program TEXT NOT NULL,
            homes INTEGER NOT NULL,
            power_kw REAL,
            reference_kw REAL,
            holding_kw REAL)""",
        """CREATE TABLE clearings (
            start_s INTEGER PRIMARY KEY,
            price REAL NOT NULL,
            cleared_kw REAL NOT NULL,
            tie_share REAL NOT NULL,
            margin_kw REAL NOT NULL,
            outcome TEXT NOT NULL)""",
        """CREATE TABLE series (
            kind TEXT NOT NULL,
            start_s INTEGER NOT NULL,
            end_s INTEGER NOT NULL,
            value REAL NOT NULL,
            PRIMARY KEY (kind, start_s)) WITHOUT ROWID""",
        """CREATE TABLE orders (
            id INTEGER PRIMARY KEY AUTOINCREMENT,
            start_s INTEGER NOT NULL,
            end_s INTEGER,
            terms TEXT NOT NULL)""",
        """CREATE TABLE actions (
            id INTEGER PRIMARY KEY AUTOINCREMENT,
            time_s INTEGER NOT NULL,
            who TEXT NOT NULL,
            action TEXT NOT NULL)""",
    ),
)


class Store:
    def __init__(self, path: Path, *, create: bool = False) -> None:
        self.path = path
        if create:
            path.touch(mode=0o600)
        elif not path.exists():
            raise InputError(f"{path}: the fleet's database is missing. Restore it from a backup.")
        with self.reading() as database:
            version = database.execute("PRAGMA user_version").fetchone()[0]
            if version > len(MIGRATIONS):
                raise InputError(f"{path}: a later thermoflock wrote this. Upgrade thermoflock.")
            database.execute("PRAGMA journal_mode = WAL")
        if version < len(MIGRATIONS):
            self._migrate()

    @contextmanager
    def reading(self, wait_s: float = 30) -> Iterator[sqlite3.Connection]:
        """A connection of its own, so that any thread or process may call this."""
        try:
            with closing(
                sqlite3.connect(self.path, timeout=wait_s, isolation_level=None)
            ) as database:
                yield database
        except sqlite3.DatabaseError as error:
            raise RunError(f"{self.path}: {error}") from error

    @contextmanager
    def writing(self, wait_s: float = 30) -> Iterator[sqlite3.Connection]:
        """One transaction, on disk when the block ends and undone if it raises."""
        with self.reading(wait_s) as database:
            database.execute("BEGIN IMMEDIATE")
            yield database
            database.execute("COMMIT")

    def _migrate(self) -> None:
        with self.writing() as database:
            version = database.execute("PRAGMA user_version").fetchone()[0]
            for statements in MIGRATIONS[version:]:
                for statement in statements:
                    database.execute(statement)
            database.execute(f"PRAGMA user_version = {len(MIGRATIONS)}")
