"""The aggregator's SQLite file. It knows who is enrolled, and nothing of any home's state."""

import json
import logging
import sqlite3
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from aggregator.errors import InputError, RunError
from aggregator.models.clock import Clock
from aggregator.storage.audit_trail import note_action
from aggregator.storage.change_log import Change, ChangeLog, Position, new_mark
from aggregator.storage.database import WAIT_S, connected, version_of
from aggregator.storage.key_values import INBOX_IS_OLD, IS_BACKUP, LOSS, SESSIONS, write_value
from aggregator.storage.replay import last_change, replay, set_last_change
from aggregator.storage.schema import MIGRATIONS
from aggregator.storage.transaction import Transaction

_log = logging.getLogger(__name__)

_RESTORE = "Restore the fleet from a backup"
_FIRST_LOGGED_VERSION = 2


class Store:
    def __init__(self, path: Path, log: ChangeLog | None = None, *, create: bool = False) -> None:
        """A store that is behind its log, as a restored backup is, catches up as it is opened."""
        self.path, self.log = path, log
        self.clock = Clock()
        """By which changes are dated. A service puts its own here."""
        self.replayed = 0
        self.log_error: str | None = None
        """Why the log could not be used the last time. Changes wait in the store meanwhile."""
        if create:
            path.touch(mode=0o600)
        elif not path.exists():
            raise InputError(f"{path}: the fleet's database is missing. {_RESTORE}.")
        with self.reading() as database:
            version = self._version(database)
            if not (version or create):
                raise InputError(f"{path}: the fleet's database is empty. {_RESTORE}.")
            database.execute("PRAGMA journal_mode = WAL")
        # Before migrating, since each change was written for the tables of its time.
        if log and log.wanted and version >= _FIRST_LOGGED_VERSION:
            self._catch_up(log)
        if version < len(MIGRATIONS):
            self._migrate()

    def reading(self, wait_s: float = WAIT_S) -> AbstractContextManager[sqlite3.Connection]:
        return connected(self.path, f". {_RESTORE}", wait_s)

    @contextmanager
    def writing(self, wait_s: float = WAIT_S, *, log_now: bool = True) -> Iterator[Transaction]:
        """One transaction, on disk and in the log when the block ends, and undone if it raises.

        Whoever must not wait for the log's disk leaves it to a later `update_log`.
        """
        with self._locked(wait_s) as database:
            transaction = Transaction(database, self.path.parent)
            yield transaction
            if not any(transaction.content):
                return
            last = last_change(database)
            now = Position(last.number + 1, new_mark(), int(self.clock.now_s()))
            set_last_change(database, now)
            if self.log and self.log.wanted:
                sealed = self.log.seal(transaction.content, now.mark, last.mark)
                change = Change(now.number, now.mark, last.mark, now.time_s, sealed)
                database.execute("INSERT INTO unlogged VALUES (?, ?, ?, ?, ?)", change)
            else:
                # With no log, the changes that are waiting would be followed by a gap and could
                # never be replayed.
                database.execute("DELETE FROM unlogged")
        if log_now:
            self.update_log()

    def writing_unlogged(
        self, wait_s: float = WAIT_S
    ) -> AbstractContextManager[sqlite3.Connection]:
        """One transaction, for what a restore can do without and the log should not remember."""
        return self._locked(wait_s)

    def update_log(self, *, begin: bool = False) -> None:
        """Copy what waits to the log. With `begin`, also to one that is new to this fleet."""
        if not (self.log and self.log.wanted):
            return
        try:
            with self.reading() as database:
                database.execute("BEGIN")
                rows = database.execute("SELECT * FROM unlogged ORDER BY number")
                changes, logged = [Change(*row) for row in rows], last_change(database)
            if changes:
                logged = Position(changes[0].number - 1, changes[0].after, changes[0].time_s)
            if begin:
                self.log.begin(logged)
            abandoned = self.log.append(logged.mark, changes)
            if changes:
                with self._locked() as database:
                    database.execute("DELETE FROM unlogged WHERE number <= ?", changes[-1][:1])
            self.log_error = None
            if abandoned:
                self._break_with_log(self.log, abandoned.time_s)
        except RunError as error:
            self.log_error = str(error)

    def prune_log(self, before_s: float) -> None:
        with self._locked() as database:
            database.execute("DELETE FROM unlogged WHERE time_s < ?", (before_s,))
        if self.log and self.log.wanted and not self.log_error:
            self.log.prune(before_s)

    def give_up_catching_up(self) -> None:
        """For a backup that is to be used as it is."""
        with self.reading() as database:
            since_s = last_change(database).time_s
        self._note_restore(lost_since_s=since_s)

    @contextmanager
    def _locked(self, wait_s: float = WAIT_S) -> Iterator[sqlite3.Connection]:
        with self.reading(wait_s) as database:
            database.execute("BEGIN IMMEDIATE")
            yield database
            database.execute("COMMIT")

    def _catch_up(self, log: ChangeLog) -> None:
        try:
            # The log is read first: a store in use is then never behind it.
            furthest = log.furthest()
        except RunError as error:
            self.log_error = str(error)
            return
        with self.reading() as database:
            position = last_change(database)
        if furthest and furthest.number > position.number:
            with self._locked() as database:
                self.replayed = replay(database, log, self.path.parent)
                self._version(database)
                position = last_change(database)
            if position.number < furthest.number:
                self._break_with_log(log, position.time_s)
                return
        self.update_log()
        if self.replayed or (not self.log_error and read_value(self, IS_BACKUP)):
            self._note_restore()

    def _break_with_log(self, log: ChangeLog, lost_since_s: int) -> None:
        """Start a new branch of the log, after changes that this store can never replay."""
        furthest = log.furthest()
        with self._locked() as database:
            number = max(last_change(database).number, furthest.number if furthest else 0)
            set_last_change(
                database, start := Position(number + 1, new_mark(), int(self.clock.now_s()))
            )
            database.execute("DELETE FROM unlogged")
            log.begin(start)
        self._note_restore(lost_since_s)

    def _note_restore(self, lost_since_s: int | None = None) -> None:
        with self.writing() as database:
            told = f"restored a backup, and replayed {self.replayed:,} changes"
            if lost_since_s is not None:
                since = datetime.fromtimestamp(lost_since_s, UTC).isoformat()
                told = (
                    f"This fleet was restored without the changes made after {since}. Repeat the "
                    "revocations, enrolments and orders of that time, and take a new backup."
                )
                write_value(database, LOSS, told)
                _log.warning(told)
            note_action(database, self.clock.now_s(), "restore", told)
            write_value(database, IS_BACKUP, False)
            write_value(database, INBOX_IS_OLD, True)
            write_value(database, SESSIONS, None)

    def _migrate(self) -> None:
        with self.writing() as database:
            (version,) = database.execute("SELECT * FROM pragma_user_version").fetchone()
            for number, statements in enumerate(MIGRATIONS[version:], version + 1):
                for statement in (*statements, f"PRAGMA user_version = {number}"):
                    database.execute(statement)

    def _version(self, database: sqlite3.Connection) -> int:
        version = version_of(database)
        if version > len(MIGRATIONS):
            raise InputError(f"{self.path}: a later thermoflock wrote this. Upgrade thermoflock.")
        return version


def read_value(store: Store, key: str) -> Any:
    with store.reading() as database:
        row = database.execute("SELECT value FROM state WHERE key = ?", (key,)).fetchone()
    return row and json.loads(row[0])
