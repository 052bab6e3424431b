"""A table's columns of dates and hours, joined into what the wall clock showed.

The roles of the columns: `stamp` (a date, perhaps with a time) or `year` with `month` and `day`
or with `day_of_year`; then any of `clock`, `hour_ending`, `minute`, `minute_ending`,
`quarter` (1 to 4) and `twelfth`.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import dataclass
from datetime import date, timedelta, tzinfo
from typing import TypeVar

import numpy as np

from aggregator.errors import InputError
from aggregator.inputs.tables.choices import Choices
from aggregator.inputs.tables.stamps import (
    DAY_S,
    HOUR_S,
    LEAST_HOURS,
    Clock,
    Day,
    full_year,
    parse_clock,
    parse_stamp,
)
from aggregator.inputs.tables.table import Columns, fold, quote
from aggregator.inputs.tables.zones import parse_offset
from aggregator.models.series import Floats

T = TypeVar("T")
_AN_HOUR = "an hour from 1 to 25"
_MARK = re.compile(r"(?<=\d)(?:[ab](?=:\d\d|$)| ?(?:[x*]|\(?dst\)?)$)", re.IGNORECASE)
_QUARTER = re.compile(r"h([1-9]|1\d|2[0-5])q([1-4])")


@dataclass(frozen=True)
class WallTimes:
    midnight_s: Floats
    """The row's date, in seconds from 1970 as if it were in UTC."""
    clock_s: Floats
    offset_s: Floats
    """NaN where the row gives none."""
    from_ends: bool = False
    """Whether these starts were reckoned back from the ends of intervals, by the clock."""

    def clock_in_words(self, zone: tzinfo | None) -> str:
        """`zone` serves the rows that have no offset."""
        return f"in {zone}" if np.isnan(self.offset_s).any() else "at its own offsets from UTC"


def read_wall_times(columns: Columns, choices: Choices, usual_order: str = "") -> WallTimes:
    """`usual_order` is how the publisher writes dates, for a file whose own dates do not tell."""
    _split_marks(columns)
    role = "stamp"
    if "clock" in columns.cells and parse_stamp(columns.cells["clock"][0]):
        role = "clock"  # A `time` column that holds the date too, beside a `date` column.
    if role in columns.cells:
        stamps = parse_column(columns, role, parse_stamp, "a date and time like 2024-01-31T17:00")
        days, clocks = [day for day, _ in stamps], [clock for _, clock in stamps]
    else:
        days, clocks = _days_in_parts(columns), [Clock(0)] * len(columns)
    if role != "clock" and "clock" in columns.cells and not any(c.seconds for c in clocks):
        clocks = parse_column(columns, "clock", _parse_time_of_day, "a time like 17:00")
    clock_s = np.array([clock.seconds for clock in clocks], dtype=np.float64)
    if "hour_ending" in columns.cells:
        clock_s = _starts_s(columns, days)
    for part, count in ("quarter", 4), ("twelfth", 12):
        if part in columns.cells:
            clock_s += (np.array(_whole(columns, part, 1, count)) - 1) * HOUR_S / count
    if "minute" in columns.cells:
        clock_s += np.array(_whole(columns, "minute", 0, 59)) * 60
    if "minute_ending" in columns.cells:
        # Within the hour that ends, so both 0 and 60 mean the whole of it.
        clock_s -= np.array([-m % 60 for m in _whole(columns, "minute_ending", 0, 60)]) * 60
    midnight_s = settle_dates(days, choices, usual_order, columns.error)
    offset_s = np.array([clock.offset_s for clock in clocks], dtype=np.float64)
    # One name throughout is the file's zone. Several are each row's offset, as EST and EDT.
    if len(names := set(columns.cells.get("zone", ()))) > 1:
        known = {name: parse_offset(name) for name in names}
        own_s = np.array([known[name] for name in columns.cells["zone"]], dtype=np.float64)
        offset_s = np.where(np.isnan(offset_s), own_s, offset_s)
    return WallTimes(midnight_s, clock_s, offset_s, "hour_ending" in columns.cells)


def _days_in_parts(columns: Columns) -> list[Day]:
    years = map(full_year, _whole(columns, "year", 0, 2200))
    if "day_of_year" not in columns.cells:
        return list(map(Day, years, _whole(columns, "month", 1, 12), _whole(columns, "day", 1, 31)))
    numbered = zip(years, _whole(columns, "day_of_year", 1, 367), strict=True)
    dates = (date(year, 1, 1) + timedelta(number - 1) for year, number in numbered)
    return [Day(each.year, each.month, each.day) for each in dates]


def _split_marks(columns: Columns) -> None:
    """A mark in the time itself, as in `2B:00`, `02X` or `02:00 DST`, is the role `repeated`."""
    for role in {"stamp", "clock", "hour_ending"} & columns.cells.keys():
        cells = columns.cells[role]
        if marks := {cell: found for cell in set(cells) if (found := _MARK.search(cell))}:
            columns.cells[role] = [_MARK.sub("", c) if c in marks else c for c in cells]
            flags = ["Y" if c in marks and marks[c][0] not in "aA" else "N" for c in cells]
            columns.cells.setdefault("repeated", flags)
            columns.headings.setdefault("repeated", "repeated")


def counts_from_one(cells: list[str], said_to_end: bool) -> bool:
    """Whether a column of hours numbers them, or a day's shorter periods, from 1."""
    distinct = set(cells)
    if all(_QUARTER.fullmatch(fold(cell)) for cell in distinct):
        return True
    numbers = [_parse_whole(cell) or 0 for cell in distinct]
    return min(numbers) == 1 and max(numbers) >= (LEAST_HOURS if said_to_end else 24)


def _starts_s(columns: Columns, days: list[Day]) -> Floats:
    """From hours ending. A day that counts to about 48, 96 or 288 has shorter periods."""
    ends = np.array(
        parse_column(columns, "hour_ending", _parse_hour_ending, _AN_HOUR), dtype=np.float64
    )
    parts = np.ones(len(ends))
    if ends.max() >= 26:
        rows_of: dict[Day, list[int]] = defaultdict(list)
        for row, day in enumerate(days):
            rows_of[day].append(row)
        for rows in rows_of.values():
            count, last = len(set(ends[rows])), ends[rows].max()
            whole = [n for n in (1, 2, 4, 12) if LEAST_HOURS * n <= count <= last <= 25 * n]
            # Part of a day is taken to be like the longest.
            parts[rows] = whole[0] if whole else np.nan
        parts[np.isnan(parts)] = np.nanmax(parts, initial=1)
    for row in np.flatnonzero(np.floor((ends - 1) / parts) > 24)[:1].tolist():
        cell = quote(columns.cells["hour_ending"][row])
        raise columns.error(row, f"{cell} is not {_AN_HOUR}. Correct the cell.")
    return (ends - 1) * HOUR_S / parts


def parse_column(
    columns: Columns, role: str, parse: Callable[[str], T | None], expected: str
) -> list[T]:
    known: dict[str, T] = {}
    for row, cell in enumerate(columns.cells[role]):
        if cell not in known:
            parsed = parse(cell)
            if parsed is None:
                raise columns.error(row, f"{quote(cell)} is not {expected}. Correct the cell.")
            known[cell] = parsed
    return [known[cell] for cell in columns.cells[role]]


def settle_dates(
    days: list[Day], choices: Choices, usual_order: str, error: Callable[[int, str], InputError]
) -> Floats:
    """Each date's midnight, with one order of day and month for them all."""
    distinct = dict.fromkeys(days)
    orders = {
        "mdy": {day: day.midnight_s() for day in distinct},
        "dmy": {day: day.swapped().midnight_s() for day in distinct},
    }
    failures = {
        order: next((day for day, at_s in midnights.items() if at_s is None), None)
        for order, midnights in orders.items()
    }
    possible = [order for order, failure in failures.items() if failure is None]
    if not possible:
        row = max(days.index(failure) for failure in failures.values() if failure)
        raise error(
            row,
            "there is no such date, or its day and month are not in the order of the dates before "
            "it. Write dates as YYYY-MM-DD.",
        )
    order = possible[0]
    if len(possible) == 2 and orders["mdy"] != orders["dmy"]:
        order = choices.date_order or usual_order
        # A spreadsheet in another locale may have swapped day and month. Consecutive days then
        # appear to be months apart.
        runs = [name for name, midnights in orders.items() if _consecutive(midnights.values())]
        if not order or (not choices.date_order and runs and order not in runs):
            day = next(day for day in distinct if day != day.swapped())
            flag = choices.flag("date_order")
            raise error(
                days.index(day),
                f"{day.month}/{day.day}/{day.year} may have the day or the month first. "
                f"Give {flag} dmy or {flag} mdy.",
            )
    return np.array([orders[order][day] for day in days], dtype=np.float64)


def _consecutive(midnights_s: Collection[int | None]) -> bool:
    known_s = {at_s or 0 for at_s in midnights_s}
    return max(known_s) - min(known_s) == (len(known_s) - 1) * DAY_S


def _whole(columns: Columns, role: str, low: int, high: int) -> list[int]:
    def parse(cell: str) -> int | None:
        number = _parse_whole(cell)
        return number if number is not None and low <= number <= high else None

    return parse_column(columns, role, parse, f"a {role.split('_')[0]} from {low} to {high}")


def _parse_whole(cell: str) -> int | None:
    text = fold(cell).replace(",", ".")
    if not re.fullmatch(r"\d{1,9}(\.\d*)?(e[-+]?\d\d?)?", text, re.ASCII):
        return None
    return int(float(text)) if float(text).is_integer() else None


def _parse_time_of_day(cell: str) -> Clock | None:
    hour = _parse_whole(cell)
    if re.fullmatch(r"([01]?\d|2[0-3])[.,]5", cell):
        return Clock(float(cell.replace(",", ".")) * HOUR_S)
    if hour is None and re.fullmatch(r"0[.,]\d{3,}", cell):  # A spreadsheet's part of a day.
        return Clock(round(float(cell.replace(",", ".")) * 1440) * 60)
    clock = Clock(hour * HOUR_S) if hour is not None and hour <= 25 else parse_clock(cell)
    return clock if clock and clock.seconds <= DAY_S + HOUR_S else None


def _parse_hour_ending(cell: str) -> float | None:
    text = fold(cell).removeprefix("he").strip()
    if (hour := _parse_whole(text)) is not None:
        return hour or None
    if quarter := _QUARTER.fullmatch(text):
        return int(quarter[1]) + (int(quarter[2]) - 1) / 4
    clock = parse_clock(text)
    if clock is None or clock.seconds % HOUR_S:
        return None
    return clock.seconds / HOUR_S or 24  # A spreadsheet shows 24:00 as 0:00.
