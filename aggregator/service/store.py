"""The aggregator's SQLite file. It knows who is enrolled, and nothing of any home's state."""

import os
import shutil
import sqlite3
import time
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from aggregator.errors import InputError, RunError
from aggregator.fleet.secrets import write_private
from aggregator.service.change_log import Change, ChangeLog, Content, new_mark
from aggregator.service.database import WAIT_S, connected
from aggregator.service.schema import MIGRATIONS

_RESTORE = "Restore the fleet from a backup"
_FIRST_LOGGED_VERSION = 2


class Transaction:
    """Runs statements, and remembers those that write for the log of changes."""

    def __init__(self, database: sqlite3.Connection, folder: Path) -> None:
        self.content = Content([], {})
        self._database, self._folder = database, folder

    def execute(self, statement: str, parameters: Any = ()) -> sqlite3.Cursor:
        cursor = self._database.execute(statement, parameters)
        if not statement.startswith("SELECT"):
            self.content.statements.append((statement, [parameters]))
        return cursor

    def executemany(self, statement: str, rows: Iterable[Any]) -> None:
        self._database.executemany(statement, rows := list(rows))
        self.content.statements.append((statement, rows))

    def keep(self, *paths: Path) -> None:
        """Make these files of the fleet's folder, as they are now, a part of the change."""
        for path in paths:
            text = path.read_bytes().decode(errors="surrogateescape")
            self.content.files[self._name(path)] = text

    def forget(self, *folders: Path) -> None:
        """Make the deletion of these folders a part of the change."""
        self.content.files.update(dict.fromkeys(map(self._name, folders)))

    def _name(self, path: Path) -> str:
        return path.relative_to(self._folder).as_posix()


class CaughtUp(NamedTuple):
    """What a store that had been restored found in the log."""

    replayed: int = 0
    replayed_until_s: int = 0
    lost_until_s: int = 0
    """The time of the last change that could not be reached from the store's own, or 0."""


class Store:
    def __init__(self, path: Path, log: ChangeLog | None = None, *, create: bool = False) -> None:
        self.path, self.log = path, log
        self.caught_up = CaughtUp()
        self.log_error: str | None = None
        """Why the log could not be used the last time. Changes wait in the store meanwhile."""
        if create:
            path.touch(mode=0o600)
        elif not path.exists():
            raise InputError(f"{path}: the fleet's database is missing. {_RESTORE}.")
        with self.reading() as database:
            version = self._version(database)
            database.execute("PRAGMA journal_mode = WAL")
        # Before migrating, since each change was written for the tables of its time.
        if log and log.wanted and version >= _FIRST_LOGGED_VERSION:
            self._catch_up(log)
        if version < len(MIGRATIONS):
            self._migrate()

    def reading(self, wait_s: float = WAIT_S) -> AbstractContextManager[sqlite3.Connection]:
        return connected(self.path, _RESTORE, wait_s)

    @contextmanager
    def writing(self, wait_s: float = WAIT_S, *, log_now: bool = True) -> Iterator[Transaction]:
        """One transaction, on disk and in the log when the block ends, and undone if it raises.

        Whoever must not wait for the log's disk leaves it to a later `update_log`.
        """
        with self.writing_unlogged(wait_s) as database:
            transaction = Transaction(database, self.path.parent)
            yield transaction
            if not any(transaction.content):
                return
            number, after = _last_change(database)
            mark = new_mark()
            _set_last_change(database, number + 1, mark)
            if self.log and self.log.wanted:
                sealed = self.log.seal(transaction.content, mark, after)
                change = Change(number + 1, mark, after, int(time.time()), sealed)
                database.execute("INSERT INTO unlogged VALUES (?, ?, ?, ?, ?)", change)
        if log_now:
            self.update_log()

    @contextmanager
    def writing_unlogged(self, wait_s: float = WAIT_S) -> Iterator[sqlite3.Connection]:
        """For what a restored folder should have as its backup had it."""
        with self.reading(wait_s) as database:
            database.execute("BEGIN IMMEDIATE")
            yield database
            database.execute("COMMIT")

    def update_log(self) -> None:
        if not (self.log and self.log.wanted):
            return
        try:
            with self.reading() as database:
                rows = database.execute("SELECT * FROM unlogged ORDER BY number").fetchall()
            if rows:
                self.log.append(rows)
                with self.writing_unlogged() as database:
                    database.execute("DELETE FROM unlogged WHERE number <= ?", rows[-1][:1])
            self.log_error = None
        except RunError as error:
            self.log_error = str(error)

    def prune_log(self, before_s: float) -> None:
        with self.writing_unlogged() as database:
            database.execute("DELETE FROM unlogged WHERE time_s < ?", (before_s,))
        if self.log and self.log.wanted and not self.log_error:
            self.log.prune(before_s)

    def _catch_up(self, log: ChangeLog) -> None:
        try:
            # The log is read first: a store in use is then never behind it.
            furthest = log.furthest()
        except RunError as error:
            self.log_error = str(error)
            return
        with self.reading() as database:
            if not furthest or furthest.number <= _last_change(database)[0]:
                return
        with self.writing_unlogged() as database:
            (number, mark), replayed, until_s = _last_change(database), 0, 0
            files: dict[str, str | None] = {}
            for change, content in log.following(mark):
                for statement, rows in content.statements:
                    for row in rows:
                        database.execute(statement, row)
                self._version(database)
                files |= content.files
                number, mark, until_s = change.number, change.mark, change.time_s
                replayed += 1
            self._put_back(files)
            # A lost change's number is not used again, so the loss is told only once.
            _set_last_change(database, max(number, furthest.number), mark)
        lost_until_s = furthest.time_s if number < furthest.number else 0
        self.caught_up = CaughtUp(replayed, until_s, lost_until_s)

    def _put_back(self, files: dict[str, str | None]) -> None:
        for name, text in files.items():
            path = self.path.parent / name
            if text is None:
                shutil.rmtree(path, ignore_errors=True)
                continue
            if path.suffix == ".toml" and path.exists():
                # The operator's own file, which may have been edited in the restored folder.
                shutil.copy2(path, path.with_suffix(".toml.before-restore"))
            write_private(path, text, durable=False)
        if files:
            # Once for them all: a cohort has twenty thousand.
            os.sync()

    def _migrate(self) -> None:
        with self.writing() as database:
            (version,) = database.execute("SELECT * FROM pragma_user_version").fetchone()
            for number, statements in enumerate(MIGRATIONS[version:], version + 1):
                for statement in (*statements, f"PRAGMA user_version = {number}"):
                    database.execute(statement)

    def _version(self, database: sqlite3.Connection) -> int:
        version: int = database.execute("PRAGMA user_version").fetchone()[0]
        if version > len(MIGRATIONS):
            raise InputError(f"{self.path}: a later thermoflock wrote this. Upgrade thermoflock.")
        return version


def _last_change(database: sqlite3.Connection) -> tuple[int, bytes]:
    number, mark = database.execute("SELECT * FROM last_change").fetchone()
    return number, mark


def _set_last_change(database: sqlite3.Connection, number: int, mark: bytes) -> None:
    database.execute("UPDATE last_change SET number = ?, mark = ?", (number, mark))
