"""A table with a column for each hour, as one with a row for each."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from aggregator.inputs.tables.sheets import Row, Sheet
from aggregator.inputs.tables.stamps import LEAST_HOURS, parse_clock, parse_stamp
from aggregator.inputs.tables.table import column_key, fold, is_units, top_rows
from aggregator.inputs.tables.titled_date import date_in

_NUMBERED = re.compile(r"(?:he|h|x|hr|hour|hourending|period|p)?(\d{1,3})(?:q([1-4]))?")
_NO_FIGURE = re.compile(r"[^\W\d]{2}|\d[-/.]\d+[-/.]\d")


def lengthened(noun: str, sheet: Sheet) -> Sheet:
    """Any other sheet comes back as it is. The values' column is named `noun`."""
    for separator in sheet.separators:
        rows = top_rows(sheet, separator)
        for at in range(len(rows) - 1):
            if reshape := _reshaping(noun, separator, rows, at):
                preview, long_rows = partial(reshape, sheet.preview), partial(reshape, sheet.rows)
                return replace(sheet, separators=separator, preview=preview, rows=long_rows)
    return sheet


def _reshaping(
    noun: str, separator: str, rows: list[Row], at: int
) -> Callable[..., Iterator[Row]] | None:
    """If the row `at` is such a table's header."""
    header, first, units = rows[at][1], rows[at + 1][1], None
    if not (hours := hour_columns(header)):
        return None
    if is_units(first) and rows[at + 2 :]:
        units, first = first, rows[at + 2][1]
        noun += f" ({_picked(units, [max(hours)])[0].strip('()[]')})"
    # After the first hour, a column of figures is a total or a mean.
    others = [
        column
        for column in range(len(header))
        if column < min(hours)
        or (column not in hours and first[column:] and _NO_FIGURE.search(first[column]))
    ]
    # Digits alone are a node's number, unless their heading says otherwise.
    dated = [
        column
        for column, cell in zip(others, _picked(first, others), strict=True)
        if parse_stamp(cell) and (not cell.isdigit() or re.search("dat|day", fold(header[column])))
    ]
    titled = [cell for _, cells in rows[:at] for cell in cells if parse_stamp(cell)]
    titled += filter(None, [date_in(rows[:at])])
    timed = any(
        re.search(r"(?<![\d:])(?!0?0:00)\d\d?:\d\d", " ".join(_picked(cells, others)))
        for _, cells in rows[at + 1 :]
    )
    if timed or not (dated or titled):
        return None
    # OMIE's rows are named for what they hold, under no heading.
    unnamed = "series" if fold(first[0]).startswith("precio") else "node"
    names = ["date" if c in dated[:1] else header[c] or unnamed for c in others]
    added = [] if dated else titled[-1:]
    times = {1: ["time"], 2: ["hour ending", "minute in hour"]}[len(hours[min(hours)])]
    heading = [*names, *["date"] * len(added), *times, noun]
    return partial(_long_rows, separator, rows[at], units, heading, others, added, hours)


def hour_columns(header: list[str]) -> dict[int, list[str]]:
    """For each column of an hour or a part of one: a time, or an hour ending and a minute."""
    if len(header) < LEAST_HOURS:
        return {}
    clocks = {at: [cell] for at, cell in enumerate(header) if ":" in cell and parse_clock(cell)}
    if len(clocks) >= LEAST_HOURS:
        return clocks
    found = {at: _NUMBERED.fullmatch(column_key(cell)) for at, cell in enumerate(header)}
    numbers = {
        at: 4 * int(n[1]) + int(n[2]) - 4 if n[2] else int(n[1]) for at, n in found.items() if n
    }
    first, count = min(numbers.values(), default=2), len(numbers)
    parts = round(count / 24)
    if (
        count < LEAST_HOURS
        or first > 1
        or parts not in (1, 2, 4, 12)
        or sorted(numbers.values()) != list(range(first, first + count))
    ):
        return {}
    in_order = sorted(numbers, key=numbers.__getitem__)
    hours = {at: divmod(numbers[at] - first, parts) for at in in_order}
    return {at: [str(hour + 1), str(part * 60 // parts)] for at, (hour, part) in hours.items()}


def _long_rows(
    separator: str,
    header: Row,
    units: list[str] | None,
    heading: list[str],
    others: list[int],
    added: list[str],
    hours: dict[int, list[str]],
    rows: Callable[[str], Iterator[Row]],
    _: str,
) -> Iterator[Row]:
    for line, cells in rows(separator):
        if line == header[0]:
            yield line, heading
        elif line < header[0] or len(cells) == 1:
            yield line, cells
        elif [cell.strip() for cell in cells] not in (header[1], units):
            if len(cells) > len(header[1]) and any(cells[len(header[1]) :]):
                # It has too many cells, and the reader of tables says so.
                yield line, cells
            named = _picked(cells, others) + added
            for at, time in hours.items():
                if at < len(cells) and cells[at].strip():
                    yield line, [*named, *time, cells[at]]


def _picked(cells: list[str], columns: list[int]) -> list[str]:
    return [cells[at] if at < len(cells) else "" for at in columns]
