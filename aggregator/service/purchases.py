"""The day-ahead purchase as a market takes it: fixed at gate closure, in the market's intervals."""

import json
from datetime import date, datetime, timedelta
from typing import Any, NamedTuple

import numpy as np

from aggregator.inputs.tables.zones import day_span
from aggregator.service.config import Config
from aggregator.storage.series_table import read_intervals
from aggregator.storage.store import Store
from aggregator.storage.transaction import Transaction
from shared.programs import PERIOD_S

COLUMNS = "interval", "start", "end", "mw", "mwh"


class Purchase(NamedTuple):
    """How a day's plan came about."""

    planned_s: float
    gate_s: float
    homes: int
    notes: list[str]
    closed_s: float | None = None

    @property
    def is_closed(self) -> bool:
        return self.closed_s is not None or self.planned_s >= self.gate_s


def gate_closure_s(day: date, config: Config) -> float:
    return config.instant_s(day - timedelta(1), config.market.gate_closure)


def read_purchase(store: Store, day: date) -> Purchase | None:
    query = "SELECT planned_s, gate_s, homes, notes, closed_s FROM purchases WHERE day = ?"
    with store.reading() as database:
        row = database.execute(query, (str(day),)).fetchone()
    return row and Purchase._make([*row[:3], json.loads(row[3]), row[4]])


def write_purchase(database: Transaction, day: date, purchase: Purchase) -> None:
    row = str(day), *purchase[:3], json.dumps(purchase.notes), purchase.closed_s
    database.execute("INSERT OR REPLACE INTO purchases VALUES (?, ?, ?, ?, ?, ?)", row)


def purchase_of(store: Store, day: date, config: Config, now_s: float) -> dict[str, Any] | None:
    """None if the day has no plan. An interval has what was planned of it, if anything was."""

    def shown(at_s: float) -> str:
        return datetime.fromtimestamp(int(at_s), config.zone).isoformat()

    start_s, end_s = day_span(day, 1, config.zone)
    with store.reading() as database:
        plan = read_intervals(database, "plan", start_s, end_s)
    power_kw = plan.at(np.arange(start_s, end_s, PERIOD_S, dtype=np.float64))
    if np.isnan(power_kw).all():
        return None
    step_s, intervals = 60 * config.market.interval_minutes, list[dict[str, Any]]()
    for number, from_s in enumerate(range(start_s, end_s, step_s)):
        periods_kw = power_kw[number * step_s // PERIOD_S :][: step_s // PERIOD_S]
        to_s, mw = (
            from_s + PERIOD_S * len(periods_kw),
            float(np.nan_to_num(periods_kw).mean()) / 1000,
        )
        planned = np.isfinite(periods_kw).any()
        amounts = (round(x, 6) if planned else None for x in (mw, mw * (to_s - from_s) / 3600))
        row = number + 1, shown(from_s), shown(to_s), *amounts
        intervals.append(dict(zip(COLUMNS, row, strict=True)))
    # Version 2 of the store kept no record, and fixed each plan as its day began.
    record = read_purchase(store, day)
    gate_s = record.gate_s if record else start_s
    notes, hours = record.notes if record else [], np.isfinite(power_kw).sum() * PERIOD_S / 3600
    if partial := bool(np.isnan(power_kw).any()):
        notes = [
            *notes,
            f"It covers only {hours:.1f} of the day's {(end_s - start_s) / 3600:g} hours.",
        ]
    return {
        "day": str(day),
        "gate_closure": shown(gate_s),
        "fixed": now_s >= gate_s or bool(record and record.is_closed),
        "planned": record and shown(record.planned_s),
        "homes": record and record.homes,
        "notes": notes,
        "partial": partial,
        "mwh": round(sum(each["mwh"] or 0 for each in intervals), 6),
        "intervals": intervals,
    }
