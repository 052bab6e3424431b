"""The store's named values, and its record of what operators did."""

import json
import logging
import time
from typing import Any

from aggregator.service.store import Store, Transaction

_log = logging.getLogger(__name__)

SET_STATE = "INSERT OR REPLACE INTO state VALUES (?, ?)"


def write_state(database: Transaction, key: str, value: object) -> None:
    database.execute(SET_STATE, (key, json.dumps(value)))


def read_state(store: Store, key: str) -> Any:
    with store.reading() as database:
        row = database.execute("SELECT value FROM state WHERE key = ?", (key,)).fetchone()
    return row and json.loads(row[0])


def note_action(database: Transaction, time_s: float, who: str, action: str) -> None:
    # A file's name may hold bytes that are not text.
    action = action.encode(errors="replace").decode()
    database.execute("INSERT INTO actions VALUES (NULL, ?, ?, ?)", (int(time_s), who, action))
    _log.info("action", extra={"fields": {"who": who, "action": action}})


def note_command(database: Transaction, action: str) -> None:
    note_action(database, time.time(), "command line", action)
