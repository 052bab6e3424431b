"""Connections to a SQLite file, whose failures are RunErrors that name it."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from aggregator.errors import RunError

WAIT_S = 30
_DAMAGED = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


@contextmanager
def connected(
    path: Path, if_damaged: str = "", wait_s: float = WAIT_S
) -> Iterator[sqlite3.Connection]:
    """A connection of its own, so that any thread or process may call this.

    `if_damaged` is added to the error. A transaction that is left open is undone.
    """
    try:
        with closing(sqlite3.connect(path, timeout=wait_s, isolation_level=None)) as database:
            yield database
    except sqlite3.DatabaseError as error:
        damaged = getattr(error, "sqlite_errorcode", 0) & 0xFF in _DAMAGED
        raise RunError(f"{path}: {error}" + if_damaged * damaged) from error


def version_of(database: sqlite3.Connection) -> int:
    """Of the file's tables. 0 if it has none."""
    return int(database.execute("PRAGMA user_version").fetchone()[0])
