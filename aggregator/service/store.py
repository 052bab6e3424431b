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
        # AUTOINCREMENT, because a number names a device's keys and must never come round again.
        """CREATE TABLE devices (
            device INTEGER PRIMARY KEY AUTOINCREMENT,
            name TEXT NOT NULL,
            cohort INTEGER NOT NULL REFERENCES cohorts,
            enrolled_s INTEGER NOT NULL,
            revoked_s INTEGER)""",
        "CREATE UNIQUE INDEX active_names ON devices (name) WHERE revoked_s IS NULL",
        """CREATE TABLE ledger (
            day TEXT PRIMARY KEY,
            rounds INTEGER NOT NULL,
            micro_epsilon INTEGER NOT NULL,
            most_micro_epsilon INTEGER NOT NULL)""",
        "CREATE TABLE state (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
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
    def reading(self) -> Iterator[sqlite3.Connection]:
        """A connection of its own, so that any thread or process may call this."""
        try:
            with closing(sqlite3.connect(self.path, timeout=30, isolation_level=None)) as database:
                yield database
        except sqlite3.DatabaseError as error:
            raise RunError(f"{self.path}: {error}") from error

    @contextmanager
    def writing(self) -> Iterator[sqlite3.Connection]:
        """One transaction, on disk when the block ends and undone if it raises."""
        with self.reading() as database:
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
