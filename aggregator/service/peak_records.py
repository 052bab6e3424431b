"""What the store says of the grid's peaks, and of what the fleet drew in them."""

from datetime import date, datetime, timedelta, tzinfo
from typing import Any

import numpy as np

from aggregator.inputs.tables.zones import day_span
from aggregator.models.feeders import WHOLE_FLEET
from aggregator.planning.peaks.load import HOUR_S, GridLoad, holds_hour
from aggregator.service.config import Config
from aggregator.service.statement import day_history
from aggregator.storage.series_table import read_intervals
from aggregator.storage.store import Store


def read_grid(store: Store, zone: tzinfo, first: date, end: date) -> GridLoad:
    span = day_span(first, (end - first).days, zone)
    with store.reading() as database:
        load = read_intervals(database, "load", *span).series(held=True)
        forecast = read_intervals(database, "load forecast", *span).series(held=True)
    return GridLoad.of(load, forecast, zone)


def stated_peaks(
    store: Store, config: Config, first: date, end: date, now_s: float, feeder: str = WHOLE_FLEET
) -> list[dict[str, Any]]:
    """Those that fall on these days. One is not `final` while an unknown hour may pass it."""
    if not config.peaks or not (periods := config.peaks.caller.rule.periods(first, end)):
        return []
    rule, found = config.peaks.caller.rule, []
    grid = read_grid(store, config.zone, periods[0][0], periods[-1][1]).until(now_s)
    for start_s, load_mw in grid.peaks_within(rule, first, end):
        past = day_history(store, day := grid.day_of(start_s), config.zone, feeder)
        rows = (start_s <= past.time_s) & (past.time_s < start_s + HOUR_S)
        rows &= np.isfinite(past.power_kw + past.baseline_kw)
        shed_kw = float((past.baseline_kw - past.power_kw)[rows].mean()) if rows.any() else None
        with store.reading() as database:
            events = database.execute(
                "SELECT start_s, end_s FROM events WHERE end_s > ?", (start_s,)
            )
            called = any(holds_hour(from_s, to_s, start_s) for from_s, to_s in events.fetchall())
        period = next(each for each in periods if day < each[1])
        found.append(
            {
                "start": datetime.fromtimestamp(start_s, config.zone).isoformat(),
                "load_mw": load_mw,
                "final": grid.end_s >= grid.instant_s(period[1], 0) and grid.is_known(period),
                "called": called,
                "power_kw": float(past.power_kw[rows].mean()) if rows.any() else None,
                "shed_kw": shed_kw,
                "saving": shed_kw and shed_kw * rule.charge_per_peak,
            }
        )
    return found


def with_peaks(
    statement: dict[str, Any], store: Store, config: Config, now_s: float
) -> dict[str, Any]:
    """A day's or a month's, with the grid's peaks in it. `saving` remains that of energy."""
    first = date.fromisoformat(statement.get("day") or f"{statement['month']}-01")
    end = first + timedelta(1) if "day" in statement else (first + timedelta(31)).replace(day=1)
    peaks = stated_peaks(store, config, first, end, now_s, statement.get("feeder", WHOLE_FLEET))
    if "days" in statement:
        days = [each | _of_peaks(peaks, each["day"]) for each in statement["days"]]
        statement = statement | {"days": days}
    return statement | {"peaks": peaks} | _of_peaks(peaks)


def _of_peaks(peaks: list[dict[str, Any]], day: str = "") -> dict[str, float | None]:
    savings = [each["saving"] for each in peaks if each["start"].startswith(day)]
    known = [each for each in savings if each is not None]
    return {"peak_saving": sum(known) if known else None}
