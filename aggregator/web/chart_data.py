"""What the dashboard's charts draw over a range of time, on one grid of about a thousand points."""

from collections.abc import Mapping
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from aggregator.errors import InputError
from aggregator.inputs.tables.zones import YEARS, day_span
from aggregator.models.series import Floats
from aggregator.planning.day_ahead import Cap
from aggregator.planning.estimate import Estimate
from aggregator.service.coming_caps import coming_caps
from aggregator.service.statement import day_history
from aggregator.web.views import Views
from shared.programs import PERIOD_S

_HOUR_S, _DAY_S = 3600, 86_400
RANGES = {
    "1h": "Hour",
    "6h": "6 hours",
    "today": "Today",
    "tomorrow": "Tomorrow",
    "7d": "Week",
    "30d": "30 days",
}
_RECENT_S = {"1h": _HOUR_S, "6h": 6 * _HOUR_S, "7d": 7 * _DAY_S, "30d": 30 * _DAY_S}
_SHORTEST_S, _LONGEST_S = 120, 100 * _DAY_S
_STEPS_S = 10, 20, 30, 60, PERIOD_S, 900, _HOUR_S, 3 * _HOUR_S
_MOST_POINTS = 1100
_RARE_ROUNDS = 3
"""In a period of rest: its own, and those held while a plan is solved."""


def chart_data(views: Views, asked: Mapping[str, str]) -> dict[str, Any]:
    """`asked` has `from` and `to` in Unix seconds, or a `range`, which may be a day.

    It may also name a `feeder`, of which only periods are kept.
    """
    service, (from_s, to_s) = views.service, _span_s(views, asked)
    feeder = views.feeder(asked.get("feeder"))
    round_s = PERIOD_S if feeder else service.config.fleet.round_s or 0
    least_s = max((to_s - from_s) / _MOST_POINTS, round_s)
    step_s = next(each for each in _STEPS_S if each >= least_s)
    edges_s = np.arange(from_s // step_s * step_s, to_s + step_s, step_s, dtype=np.float64)
    series = _by_period(views, edges_s, feeder)
    if step_s < PERIOD_S and (rounds := _by_round(views, edges_s)):
        # A resting fleet is tallied once in a period, which then stands for all of that period.
        periods = (edges_s[:-1] // PERIOD_S - edges_s[0] // PERIOD_S).astype(int)
        rare = np.bincount(periods, np.isfinite(rounds["power_kw"]))[periods] <= _RARE_ROUNDS
        rare &= edges_s[:-1] <= service.clock.now_s()
        series |= {key: np.where(rare, series[key], values) for key, values in rounds.items()}
    power_kw, margin_kw = (
        series["power_kw"],
        Estimate(0, 1).give_or_take_kw * series.pop("spread_kw"),
    )
    shown = {"power_kw": power_kw, "low_kw": power_kw - margin_kw, "high_kw": power_kw + margin_kw}
    series |= {key: np.maximum(values, 0) for key, values in shown.items()}
    middle = datetime.fromtimestamp((from_s + to_s) / 2, views.zone)
    display = service.last and service.last.display
    return {
        "from": from_s,
        "to": to_s,
        "now": service.clock.now_s(),
        # One offset for the whole chart, so that no hour is drawn twice when the clocks change.
        "offset_s": (middle.utcoffset() or timedelta()).total_seconds(),
        "zone": middle.tzname(),
        "currency": service.feeds.currency,
        "step_s": step_s,
        "time": edges_s[:-1].tolist(),
        "series": {
            key: [None if x != x else x for x in values.round(2).tolist()]
            for key, values in series.items()
            if np.isfinite(values).any()
        },
        "bars": display._asdict() if display else None,
    }


def _span_s(views: Views, asked: Mapping[str, str]) -> tuple[int, int]:
    if "from" not in asked:
        now_s = int(views.service.clock.now_s())
        if length_s := _RECENT_S.get(asked.get("range", "")):
            return now_s - length_s, now_s
        return day_span(views.day(asked.get("range")), 1, views.zone)
    try:
        from_s, to_s = (int(float(asked[key])) for key in ("from", "to"))
        good = all(
            datetime.fromtimestamp(at_s, views.zone).year in YEARS for at_s in (from_s, to_s)
        )
    except (KeyError, ValueError, OverflowError, OSError):
        good = False
    if not good:
        raise InputError("from, to: give Unix times in seconds, from 2000 to 2100.")
    half_s = min(max(to_s - from_s, _SHORTEST_S), _LONGEST_S) // 2
    return (from_s + to_s) // 2 - half_s, (from_s + to_s) // 2 + half_s


def _by_period(views: Views, edges_s: Floats, feeder: str) -> dict[str, Floats]:
    first, last = (datetime.fromtimestamp(at_s, views.zone).date() for at_s in edges_s[[0, -2]])
    days = [
        vars(day_history(views.service.fleet.store, first + timedelta(ahead), views.zone, feeder))
        for ahead in range((last - first).days + 1)
    ]
    columns = {key: np.concatenate([day[key] for day in days]) for key in days[0]}
    time_s, now_s = columns.pop("time_s"), int(views.service.clock.now_s())
    for cap in _coming_caps(views, now_s, int(min(edges_s[-1], now_s + 2 * _DAY_S)), feeder):
        columns["cap_kw"][(cap.start_s <= time_s) & (time_s < cap.end_s)] = cap.fleet_kw
    if (step_s := edges_s[1] - edges_s[0]) < PERIOD_S:
        rows = time_s.searchsorted(edges_s[:-1], "right") - 1
        return {key: values[rows] for key, values in columns.items()}
    means = {key: _means(time_s, values, edges_s) for key, values in columns.items()}
    # Each period's noise is its own.
    return means | {"spread_kw": means["spread_kw"] * np.sqrt(PERIOD_S / step_s)}


def _coming_caps(views: Views, now_s: int, until_s: int, feeder: str) -> list[Cap]:
    service = views.service
    if feeder:
        own = service.feeders.get(feeder)
        caps = own.steering.own_caps(now_s) if own else []
        return [cap._replace(start_s=now_s - PERIOD_S) for cap in caps]
    other_kw = service.last.feeder["other_kw"] if service.last and service.last.feeder else None
    return coming_caps(service.orders.terms_at, now_s + PERIOD_S, until_s, other_kw)


def _by_round(views: Views, edges_s: Floats) -> dict[str, Floats]:
    """Empty for a time whose single rounds are no longer kept."""
    query = (
        "SELECT round, estimate_kw, spread_kw, reference_kw FROM rounds"
        " WHERE round BETWEEN ? AND ? AND estimate_kw IS NOT NULL"
    )
    with views.service.fleet.store.reading() as database:
        rows = database.execute(query, edges_s[[0, -1]].tolist()).fetchall()
    if not rows:
        return {}
    time_s, *columns = np.array(rows, np.float64).T
    names = "power_kw", "spread_kw", "reference_kw"
    return {key: _means(time_s, each, edges_s) for key, each in zip(names, columns, strict=True)}


def _means(time_s: Floats, values: Floats, edges_s: Floats) -> Floats:
    known = np.isfinite(values) & (time_s < edges_s[-1])
    sums, _ = np.histogram(time_s[known], edges_s, weights=values[known])
    counts, _ = np.histogram(time_s[known], edges_s)
    return np.where(counts, sums / np.maximum(counts, 1), np.nan)
