"""Every change to a fleet, kept outside its folder, so that a restored backup can catch up.

Each change names the one that it came after. A store therefore replays only what continues its own
history, even if the log also holds a branch from a time when the two were apart.
"""

import json
import os
import sqlite3
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from aggregator.errors import InputError, RunError
from aggregator.storage.database import connected, version_of

VERSION = 1
_MARK_BYTES = 12
_NOTHING = b"-"
"""Stands in the place of the previous change's mark, in the first change of a log."""
_ADD = "INSERT OR IGNORE INTO changes VALUES (?, ?, ?, ?, ?)"
_SCHEMA = (
    """CREATE TABLE changes (
        number INTEGER NOT NULL,
        mark BLOB NOT NULL UNIQUE,
        after BLOB NOT NULL,
        time_s INTEGER NOT NULL,
        sealed BLOB NOT NULL)""",
    "CREATE TABLE owner (folder BLOB NOT NULL)",
    "CREATE INDEX followers ON changes (after)",
    "CREATE INDEX numbers ON changes (number)",
    f"PRAGMA user_version = {VERSION}",
)


class Change(NamedTuple):
    number: int
    """Counts up along a history."""
    mark: bytes
    """Drawn at random. It is also the cipher's nonce."""
    after: bytes
    time_s: int
    sealed: bytes


class Position(NamedTuple):
    """Where a store stands in the log: the last change that it has."""

    number: int
    mark: bytes
    time_s: int


class Content(NamedTuple):
    statements: list[tuple[str, list[Any]]]
    """SQL, each with the rows of parameters for which it is run."""
    files: dict[str, str | None]
    """By their paths in the fleet's folder. None is for a folder that was deleted."""


def new_mark() -> bytes:
    return os.urandom(_MARK_BYTES)


def changes_folder(fleet_path: Path) -> Path:
    """Beside the fleet's folder, so that it outlasts a restore."""
    folder = fleet_path.resolve()
    return folder.parent / f"{folder.name}.changes"


class ChangeLog:
    def __init__(self, fleet_path: Path, fleet: str, key: bytes) -> None:
        """Changes hold devices' keys and SQL to be run, so they are sealed with the fleet's key."""
        self.path = changes_folder(fleet_path) / f"{fleet}.db"
        self._owner, self._cipher = fleet_path.resolve(), AESGCM(key)

    @property
    def wanted(self) -> bool:
        """Whether there is a folder for it, or a link to a disk that is away just now."""
        return os.path.lexists(self.path.parent)

    def seal(self, content: Content, mark: bytes, after: bytes) -> bytes:
        return self._cipher.encrypt(mark, zlib.compress(json.dumps(content).encode()), after)

    def begin(self, position: Position) -> None:
        """Let the log continue from this position, even if it lacks the changes before it."""
        try:
            if not self.path.exists():
                self.path.touch(mode=0o600)
        except OSError as error:
            raise RunError(self._absence(error.strerror)) from error
        with connected(self.path) as database:
            database.execute("BEGIN IMMEDIATE")
            for statement in () if version_of(database) else _SCHEMA:
                database.execute(statement)
            database.execute("COMMIT")
        with self._open() as database:
            database.execute(_ADD, Change(*position[:2], _NOTHING, position.time_s, b""))

    def append(self, after: bytes, changes: Sequence[Change]) -> Change | None:
        """Add what it lacks of the changes that follow `after`, which it must have.

        Returns the first change of another branch, if these have just left that behind.
        """
        with self._open() as database:
            database.execute("BEGIN IMMEDIATE" if changes else "BEGIN")
            if not database.execute("SELECT 1 FROM changes WHERE mark = ?", (after,)).fetchone():
                raise RunError(
                    f"{self.path} lacks this fleet's last changes, so it is not the log in use"
                )
            if not changes:
                return None
            rows = database.execute("SELECT * FROM changes WHERE after = ?", (after,))
            known = [Change(*row) for row in rows]
            database.executemany(_ADD, changes)
            database.execute("COMMIT")
        return known[-1] if known and changes[0] not in known else None

    def furthest(self) -> Change | None:
        with self._open() as database:
            row = database.execute("SELECT * FROM changes ORDER BY number DESC LIMIT 1").fetchone()
        return row and Change(*row)

    def following(self, mark: bytes) -> Iterator[tuple[Change, Content]]:
        """What came after a change, in order. Where the history forks, the later branch."""
        query = "SELECT * FROM changes WHERE after = ? ORDER BY rowid DESC LIMIT 1"
        with self._open() as database:
            database.execute("BEGIN")
            while row := database.execute(query, (mark,)).fetchone():
                change = Change(*row)
                try:
                    packed = self._cipher.decrypt(change.mark, change.sealed, change.after)
                except (InvalidTag, TypeError, ValueError):
                    return
                yield change, Content(*json.loads(zlib.decompress(packed)))
                mark = change.mark

    def prune(self, before_s: float) -> None:
        """The last change stays, since it is what shows that this is the log in use."""
        old = "time_s < ? AND rowid < (SELECT max(rowid) FROM changes)"
        with self._open() as database:
            database.execute(f"DELETE FROM changes WHERE {old}", (before_s,))

    @contextmanager
    def _open(self) -> Iterator[sqlite3.Connection]:
        # It is never made here: an empty folder may be a mount point whose disk is away.
        if not os.access(self.path, os.W_OK):
            raise RunError(self._absence("it is missing or cannot be written"))
        # SQLite's write-ahead mode is not used, since it does not work on a network's disk.
        with connected(self.path) as database:
            if not (version := version_of(database)):
                raise RunError(f"{self.path} is empty")
            if version > VERSION:
                raise InputError(f"{self.path}: a later thermoflock wrote it. Upgrade thermoflock.")
            self._claim(database)
            yield database

    def _claim(self, database: sqlite3.Connection) -> None:
        """Two folders that shared a log would replay each other's changes."""
        (owner,) = database.execute("SELECT folder FROM owner").fetchone() or (b"",)
        if owner == bytes(self._owner):
            return
        other = Path(os.fsdecode(owner))
        with suppress(OSError):
            if owner and other.is_dir() and self.path.parent.samefile(changes_folder(other)):
                raise RunError(
                    f"{self.path} is the log of {other}. Give this folder a copy, not a link to it"
                )
        database.execute("REPLACE INTO owner (rowid, folder) VALUES (1, ?)", (bytes(self._owner),))

    def _absence(self, cause: str | None) -> str:
        folder = self.path.parent
        link = f" (a link to {folder.readlink()})" if folder.is_symlink() else ""
        return f"{self.path.name} in {folder}{link}: {cause}"
