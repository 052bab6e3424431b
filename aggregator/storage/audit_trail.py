"""The record of what operators did, and who they were."""

import logging
import time

from aggregator.storage.transaction import Transaction

_log = logging.getLogger(__name__)
COMMAND_LINE = "command line"


def note_action(database: Transaction, time_s: float, who: str, action: str) -> None:
    # A file's name may hold bytes that are not text.
    action = action.encode(errors="replace").decode()
    database.execute("INSERT INTO actions VALUES (NULL, ?, ?, ?)", (int(time_s), who, action))
    _log.info("action", extra={"fields": {"who": who, "action": action}})


def note_command(database: Transaction, action: str) -> None:
    note_action(database, time.time(), COMMAND_LINE, action)
