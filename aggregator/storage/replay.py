"""Bring a store and its folder up to date from the log of changes."""

import os
import shutil
import sqlite3
from pathlib import Path

from aggregator.storage.change_log import ChangeLog, Position
from aggregator.storage.private_files import write_private

_DISPLACED = ".before-restore"
"""Ends the name of the configuration that a logged one has replaced."""


def last_change(database: sqlite3.Connection) -> Position:
    return Position(*database.execute("SELECT * FROM last_change").fetchone())


def set_last_change(database: sqlite3.Connection, position: Position) -> None:
    database.execute("UPDATE last_change SET number = ?, mark = ?, time_s = ?", position)


def replay(database: sqlite3.Connection, log: ChangeLog, folder: Path) -> int:
    """Inside a transaction. Returns how many changes there were."""
    position, count = last_change(database), 0
    files: dict[str, str | None] = {}
    for change, content in log.following(position.mark):
        for statement, rows in content.statements:
            for row in rows:
                database.execute(statement, row)
        files |= content.files
        position, count = Position(change.number, change.mark, change.time_s), count + 1
    set_last_change(database, position)
    for name, text in files.items():
        _put_back(folder / name, text)
    if files:
        # Once for them all: a cohort has twenty thousand.
        os.sync()
    return count


def _put_back(path: Path, text: str | None) -> None:
    if text is None:
        shutil.rmtree(path, ignore_errors=True)
        return
    if path.suffix == ".toml" and path.exists():
        if path.read_bytes() == text.encode(errors="surrogateescape"):
            return
        # The operator's own file, which may have been edited in the restored folder.
        shutil.copy2(path, path.with_name(path.name + _DISPLACED))
    write_private(path, text, durable=False)
