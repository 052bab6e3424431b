"""The store's named values, and its record of what operators did."""

import json
import logging
import time
from typing import TYPE_CHECKING, Any

from aggregator.service.transaction import Transaction

if TYPE_CHECKING:
    from aggregator.service.store import Store

_log = logging.getLogger(__name__)

SET_STATE = "INSERT OR REPLACE INTO state VALUES (?, ?)"
IS_BACKUP = "is a backup"
"""True in a backup's store, until it has caught up or been told not to."""
LOSS = "lost in a restore"
"""The text of an alert, until the next backup."""
INBOX_IS_OLD = "inbox is old"
"""True from a restore until the service has looked at the files that came back with it."""
CONFIG_DIGEST = "config"
"""Of the configuration that is in the log of changes."""


def write_state(database: Transaction, key: str, value: object) -> None:
    database.execute(SET_STATE, (key, json.dumps(value)))


def read_state(store: "Store", key: str) -> Any:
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
