"""Every change to a fleet, kept outside its folder, so that a restored backup can catch up.

Each change names the one that it came after. A store therefore replays only what continues its own
history, even if the log also holds a branch from a time when the two were apart.
"""

import json
import os
import sqlite3
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from aggregator.errors import InputError, RunError
from aggregator.service.database import connected

VERSION = 1
_MARK_BYTES = 12
_IF_DAMAGED = "Move it away, and take a new backup"
_SCHEMA = (
    """CREATE TABLE changes (
        number INTEGER NOT NULL,
        mark BLOB NOT NULL UNIQUE,
        after BLOB NOT NULL,
        time_s INTEGER NOT NULL,
        sealed BLOB NOT NULL)""",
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
    def __init__(self, path: Path, key: bytes) -> None:
        """Changes hold devices' keys and SQL to be run, so they are sealed with the fleet's key."""
        self.path = path
        self._cipher = AESGCM(key)

    @property
    def wanted(self) -> bool:
        """Whether there is a folder for it, or a link to a disk that is away just now."""
        return os.path.lexists(self.path.parent)

    def seal(self, content: Content, mark: bytes, after: bytes) -> bytes:
        return self._cipher.encrypt(mark, zlib.compress(json.dumps(content).encode()), after)

    def append(self, changes: Iterable[Change]) -> None:
        """Those that it has already are passed over."""
        with self._open() as database:
            database.execute("BEGIN IMMEDIATE")
            database.executemany("INSERT OR IGNORE INTO changes VALUES (?, ?, ?, ?, ?)", changes)
            database.execute("COMMIT")

    def furthest(self) -> Change | None:
        if self.path.parent.is_dir() and not self.path.exists():
            return None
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
        with self._open() as database:
            database.execute("DELETE FROM changes WHERE time_s < ?", (before_s,))

    @contextmanager
    def _open(self) -> Iterator[sqlite3.Connection]:
        # SQLite's write-ahead mode is not used, since it does not work on a network's disk.
        try:
            if not self.path.exists():
                self.path.touch(mode=0o600)
        except OSError as error:
            raise RunError(f"{self.path}: {error.strerror}") from error
        with connected(self.path, _IF_DAMAGED) as database:
            if not _version(database):
                database.execute("BEGIN IMMEDIATE")
                for statement in () if _version(database) else _SCHEMA:
                    database.execute(statement)
                database.execute("COMMIT")
            if _version(database) > VERSION:
                raise InputError(f"{self.path}: a later thermoflock wrote it. Upgrade thermoflock.")
            yield database


def _version(database: sqlite3.Connection) -> int:
    return int(database.execute("PRAGMA user_version").fetchone()[0])
