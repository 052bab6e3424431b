"""A change to the store, as it is being made."""

import sqlite3
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from aggregator.storage.change_log import Content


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
            self.keep_as(path, path.read_bytes())

    def keep_as(self, path: Path, content: bytes) -> None:
        self.content.files[self._name(path)] = content.decode(errors="surrogateescape")

    def forget(self, *folders: Path) -> None:
        """Make the deletion of these folders a part of the change."""
        self.content.files.update(dict.fromkeys(map(self._name, folders)))

    def _name(self, path: Path) -> str:
        return path.relative_to(self._folder).as_posix()
