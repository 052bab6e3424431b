"""Prices that a file has corrected stay, whatever a feed says of those times afterwards.

A file that only fills a gap, as while a feed is down, gives way to the feed's own prices.
"""

import json
import sqlite3

import numpy as np

from aggregator.storage.key_values import write_value
from aggregator.storage.series_table import Intervals, Kind, read_intervals
from aggregator.storage.transaction import Transaction

_KINDS = ("prices", "realtime")
"""Weather and load are revised all the time, so their newest values are the best."""
_KEY = "corrected {} 1"
"""The start and end of each stretch of time, by kind."""
_KEPT_S = 31 * 86_400
"""The markets' feeds are asked for a week back at most."""


def keep_corrections(
    database: sqlite3.Connection, change: Transaction, kind: Kind, new: Intervals, now_s: float
) -> bool:
    """Before `change` writes `new`. Returns whether it replaces any prices."""
    if kind not in _KINDS:
        return False
    old = read_intervals(database, kind, max(new.start_s[0], now_s - _KEPT_S), new.end_s[-1])
    # The same values again, as from a file that is sent twice, correct nothing.
    replacing = new.where(np.abs(old.at(new.start_s) - new.values) > 0)
    spans = [*_spans(database, kind), *np.c_[replacing.start_s, replacing.end_s].tolist()]
    joined: list[list[float]] = []
    for start_s, end_s in sorted(span for span in spans if span[1] > now_s - _KEPT_S):
        if joined and start_s <= joined[-1][1]:
            joined[-1][1] = max(joined[-1][1], end_s)
        else:
            joined.append([start_s, end_s])
    write_value(change, _KEY.format(kind), joined)
    return len(replacing.values) > 0


def outside_corrections(database: sqlite3.Connection, kind: Kind, new: Intervals) -> Intervals:
    for start_s, end_s in _spans(database, kind):
        new = new.where((new.end_s <= start_s) | (new.start_s >= end_s))
    return new


def _spans(database: sqlite3.Connection, kind: Kind) -> list[list[float]]:
    row = database.execute("SELECT * FROM state WHERE key = ?", (_KEY.format(kind),)).fetchone()
    return json.loads(row[1]) if row else []
