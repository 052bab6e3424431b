"""A day's history in five-minute periods, and the statement that is drawn from it."""

import re
from calendar import monthrange
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date, timedelta, tzinfo
from statistics import fmean
from typing import Any

import numpy as np

from aggregator.errors import InputError
from aggregator.inputs.tables.zones import YEARS, day_span
from aggregator.models.feeders import WHOLE_FLEET
from aggregator.models.series import Floats
from aggregator.service.settlements import settled_events
from aggregator.storage.periods import periods_of
from aggregator.storage.series_table import read_intervals
from aggregator.storage.store import Store
from shared.programs import PERIOD_S
from shared.wire import MICRO

BASELINE_METHOD = (
    "An estimate: what the fleet's model, fitted to the homes' reports, would have drawn under "
    "ordinary thermostats in the same weather."
)
FIGURES = (
    *("tallied_hours", "energy_kwh", "cost", "baseline_energy_kwh", "baseline_cost", "saving"),
    *("purchase_kwh", "purchase_cost", "deviation_kwh", "settled_hours", "deviation_cost"),
    *("settled_cost", "rounds", "epsilon"),
)
_DAYS_AHEAD = {"": 0, "yesterday": -1, "today": 0, "tomorrow": 1}
_DAY_PERIODS = 86_400 // PERIOD_S


@dataclass(frozen=True)
class DayHistory:
    """NaN is not known."""

    time_s: Floats
    power_kw: Floats
    reference_kw: Floats
    plan_kw: Floats
    baseline_kw: Floats
    price: Floats
    realtime_price: Floats
    clearing_price: Floats
    spread_kw: Floats = field(default_factory=lambda: np.zeros(0))
    """The standard deviation of the noise in `power_kw`."""
    cap_kw: Floats = field(default_factory=lambda: np.zeros(0))
    """The fleet's part of a cap."""


def parse_day(text: str | None, today: date) -> date:
    if (ahead := _DAYS_AHEAD.get(text or "")) is not None:
        return today + timedelta(ahead)
    with suppress(ValueError):
        if (day := date.fromisoformat(text or "")).year in YEARS:
            return day
    raise InputError("day: give it as YYYY-MM-DD, from 2000 to 2100.")


def parse_month(text: str | None, today: date) -> date | None:
    """A day of the month that is named. None if the text is not meant as a month."""
    if text == "month":
        return today
    if not (found := re.fullmatch(r"([0-9]{4})-([0-9]{1,2})", text or "")):
        return None
    if int(found[1]) not in YEARS or not 1 <= int(found[2]) <= 12:
        raise InputError("month: give it as YYYY-MM, from 2000 to 2100.")
    return date(int(found[1]), int(found[2]), 1)


def _tallied_shares(store: Store, time_s: Floats, feeder: str) -> Floats:
    """Of each period. Stores before version 6 did not record it, and count as whole."""
    shares = np.ones(len(time_s))
    periods, span = periods_of([feeder] if feeder else (), first=time_s[0], last=time_s[-1])
    with store.reading() as database:
        for at_s, tallied_s in database.execute(
            f"SELECT start_s, tallied_s FROM {periods} WHERE start_s BETWEEN :first AND :last"
            " AND tallied_s",
            span,
        ):
            shares[int(at_s - time_s[0]) // PERIOD_S] = tallied_s / PERIOD_S
    return shares


def day_history(store: Store, day: date, zone: tzinfo, feeder: str = WHOLE_FLEET) -> DayHistory:
    """A feeder has no purchase and no clearing price, which are kept for the whole fleet."""
    start_s, end_s = day_span(day, 1, zone)
    time_s = np.arange(start_s - 86_400, end_s, PERIOD_S, dtype=np.float64)
    table = np.full((len(time_s), 7), np.nan)
    periods, span = periods_of([feeder] if feeder else (), first=time_s[0], end=end_s)
    with store.reading() as database:
        for at_s, *values in database.execute(
            "SELECT start_s, power_kw, reference_kw, holding_kw, baseline_kw, price, spread_kw,"
            f" cap_kw FROM {periods} LEFT JOIN clearings USING (start_s)"
            " WHERE start_s >= :first AND start_s < :end",
            span,
        ):
            table[int(at_s - time_s[0]) // PERIOD_S] = values
        time_s = time_s[_DAY_PERIODS:]
        plan_kw = read_intervals(database, "plan", start_s, end_s).at(time_s)
        price = read_intervals(database, "prices", start_s, end_s).at(time_s)
        realtime = read_intervals(database, "realtime", start_s, end_s).at(time_s)
    if feeder:
        plan_kw[:] = table[:, 4] = np.nan

    power_kw, reference_kw, holding_kw, baseline_kw, *rest = table[_DAY_PERIODS:].T
    scaled_kw = holding_kw * _holding_scale(table[:, 0], table[:, 2])
    baseline_kw = np.where(np.isnan(baseline_kw), scaled_kw, baseline_kw)
    return DayHistory(time_s, power_kw, reference_kw, plan_kw, baseline_kw, price, realtime, *rest)


def _holding_scale(power_kw: Floats, holding_kw: Floats) -> float:
    """Periods from before version 5 of the store keep the baseline that they were stated with.

    It is the power that holds sample homes at their setpoints, scaled to the last day's energy.
    """
    both = np.flatnonzero(np.isfinite(power_kw + holding_kw))
    window = both[both > both[-1] - _DAY_PERIODS] if len(both) else both
    held_kw = holding_kw[window].sum()
    return float(max(power_kw[window].sum(), 0) / held_kw) if held_kw > 0 else np.nan


def statement(store: Store, day: date, zone: tzinfo, feeder: str = WHOLE_FLEET) -> dict[str, Any]:
    """Each figure is over the periods that have all that it needs, and None if there are none."""
    past = day_history(store, day, zone, feeder)
    with store.reading() as database:
        row = database.execute(
            "SELECT rounds, micro_epsilon FROM ledger WHERE day = ?", (str(day),)
        )
        rounds, micro_epsilon = row.fetchone() or (0, 0)
    tallied = np.where(
        np.isfinite(past.power_kw), _tallied_shares(store, past.time_s, feeder), np.nan
    )
    whole, deviation_kw = np.ones(len(tallied)), past.power_kw - past.plan_kw
    # Each figure's rate in each period, and the share of that period for which it counts.
    by_period = {
        "energy_kwh": (past.power_kw, tallied),
        "cost": (past.power_kw * past.price / 1000, tallied),
        "baseline_energy_kwh": (past.baseline_kw, tallied),
        "baseline_cost": (past.baseline_kw * past.price / 1000, tallied),
        "saving": ((past.baseline_kw - past.power_kw) * past.price / 1000, tallied),
        "purchase_kwh": (past.plan_kw, whole),
        "purchase_cost": (past.plan_kw * past.price / 1000, whole),
        "deviation_kwh": (deviation_kw, tallied),
        "deviation_cost": (deviation_kw * past.realtime_price / 1000, tallied),
    }
    sums = {key: _total(rate * share) for key, (rate, share) in by_period.items()}
    covered = {
        key: _total(share[np.isfinite(rate)]) or 0.0 for key, (rate, share) in by_period.items()
    }
    covered["settled_cost"] = min(covered["purchase_cost"], covered["deviation_cost"])
    bought, deviated = sums["purchase_cost"], sums["deviation_cost"]
    return _with_partial(
        {
            "day": str(day),
            "hours": len(whole) * PERIOD_S / 3600,
            "tallied_hours": covered["energy_kwh"],
            "settled_hours": covered["deviation_cost"],
            **sums,
            "settled_cost": None if bought is None or deviated is None else bought + deviated,
            "covered_hours": covered,
            "baseline_method": BASELINE_METHOD,
            "rounds": rounds,
            "epsilon": micro_epsilon / MICRO,
            **_with_mean_shed(settled_events(store, *day_span(day, 1, zone), zone, feeder)),
            **({"feeder": feeder} if feeder else {}),
        }
    )


def _with_mean_shed(events: list[dict[str, Any]]) -> dict[str, Any]:
    mean_kw = fmean(each["shed_kw"] for each in events) if events else None
    return {"settled_events": events, "settled_shed_kw": mean_kw}


def _with_partial(found: dict[str, Any]) -> dict[str, Any]:
    """A purchase is partial if it lacks any hour, and another figure if it lacks a tallied one."""
    partial = [
        key
        for key, hours in found["covered_hours"].items()
        if found[key] is not None
        and hours < found["hours" if key.startswith("purchase") else "tallied_hours"] - 1e-6
    ]
    return found | {"partial": partial}


def stated_saving(baseline_kw: Floats, power_kw: Floats, price: Floats) -> float | None:
    """In money, from a value for each period."""
    return _total((baseline_kw - power_kw) * price / 1000)


def month_statement(
    store: Store, month: date, zone: tzinfo, today: date = date.max, feeder: str = WHOLE_FLEET
) -> dict[str, Any]:
    """The statements of the month that holds this date, and their sums.

    Any rounds after `today` were run by a clock that was ahead.
    """
    numbers = range(1, monthrange(month.year, month.month)[1] + 1)
    days = [statement(store, month.replace(day=number), zone, feeder) for number in numbers]
    # A purchase for tomorrow is no part of a statement yet, but one for a day of outage is.
    with store.reading() as database:
        (last,) = database.execute(
            "SELECT max(day) FROM ledger WHERE day <= ?", (str(today),)
        ).fetchone()
    days = [day for day in days if day["day"] <= (last or "")]
    days = [day for day in days if day["rounds"] or day["purchase_kwh"] is not None]
    sums: dict[str, Any] = {}
    for key in *FIGURES, "hours":
        known = [day[key] for day in days if day[key] is not None]
        sums[key] = sum(known) if known else None
    keys = days[0]["covered_hours"] if days else ()
    sums["covered_hours"] = {key: sum(day["covered_hours"][key] for day in days) for key in keys}
    sums |= _with_mean_shed([each for day in days for each in day["settled_events"]])
    found = {"month": f"{month:%Y-%m}", **sums, "baseline_method": BASELINE_METHOD, "days": days}
    return _with_partial(found | ({"feeder": feeder} if feeder else {}))


def statement_table(found: dict[str, Any]) -> tuple[list[str], list[list[object]]]:
    """A header, and a row for each day and for a month's total."""
    rows: list[Any] = [*found["days"], found | {"day": "total"}] if "days" in found else [found]
    keys = [*FIGURES, *["peak_saving"] * bool(found.get("peaks"))]
    keys += ["settled_shed_kw"] * bool(found.get("settled_events"))
    feeder = {"feeder": found["feeder"]} if "feeder" in found else {}
    return ["day", *keys, "partial", *feeder], [
        [
            row["day"],
            *(row[key] and round(row[key], 4) for key in keys),
            _partial_in_words(row),
            *feeder.values(),
        ]
        for row in rows
    ]


def _partial_in_words(found: dict[str, Any]) -> str:
    return "; ".join(f"{key} {found['covered_hours'][key]:.3g} h" for key in found["partial"])


def _total(per_hour: Floats) -> float | None:
    """From each period's rate."""
    return float(np.nansum(per_hour)) * PERIOD_S / 3600 if np.isfinite(per_hour).any() else None
