"""The values of an extract at their Unix times, in order, with each time once."""

import re
from dataclasses import dataclass, replace
from datetime import tzinfo
from pathlib import Path

import numpy as np

from aggregator.inputs.tables.choices import Choices
from aggregator.inputs.tables.extract import Extract
from aggregator.inputs.tables.instants import to_instants
from aggregator.inputs.tables.stamps import DAY_S, HOUR_S
from aggregator.inputs.tables.table import Table, column_key, fold, quote
from aggregator.inputs.tables.wall_times import WallTimes, read_wall_times
from aggregator.inputs.tables.zones import (
    find_zone,
    fixed_zone,
    standard_time,
    wall_clock,
    zone_of_offsets,
)
from aggregator.models.series import Floats


@dataclass(frozen=True)
class Readings:
    path: Path
    time_s: Floats
    values: Floats
    zone: tzinfo
    """In which its times are shown."""


@dataclass(frozen=True)
class RowTimes:
    time_s: Floats
    """One for each row of the extract."""
    zone: tzinfo | None
    """The file's own, else the user's. None if the rows' offsets fit no one place."""


def read_times(source: Extract, values: Floats, choices: Choices, intervals: bool) -> RowTimes:
    """`intervals` is true if a row stands for a period, as a price does, and not a moment."""
    columns, layout = source.columns, source.layout
    walls = read_wall_times(columns, choices, layout.date_order)
    if intervals and "clock" in columns.cells:
        walls = _from_hours_ending(source, walls, choices)
    zone = _stated_zone(source) or choices.zone
    if zone and layout.standard_time:
        zone = standard_time(zone, wall_clock(walls.midnight_s[0]).year)
    time_s = to_instants(columns, walls, zone, ~np.isnan(values), choices)
    if not intervals and "hour_ending" in columns.cells:
        time_s += HOUR_S
    if not np.isnan(walls.offset_s).any():
        order = np.argsort(time_s, kind="stable")
        zone = zone_of_offsets(time_s[order], walls.offset_s[order])
    return RowTimes(time_s, zone)


def in_order(source: Extract, role: str, time_s: Floats, values: Floats, zone: tzinfo) -> Readings:
    """Drop blanks and exact repeats, and refuse two values for one time."""
    columns = source.columns
    rows = np.flatnonzero(~np.isnan(values))
    rows = rows[np.argsort(time_s[rows], kind="stable")]
    again = np.diff(time_s[rows], prepend=-np.inf) == 0
    clashes = np.flatnonzero(again & (np.diff(values[rows], prepend=np.nan) != 0))
    if len(clashes) and not source.layout.rival_reports:
        first, second = rows[clashes[0] - 1 : clashes[0] + 1].tolist()
        cells = columns.cells[role]
        raise columns.error(
            second,
            f"{quote(cells[second])} is for the same time as {quote(cells[first])} on line "
            f"{columns.lines[first]}. Delete one or, if the clocks went back then, give the "
            "zone by name or add offsets.",
        )
    if len(rows) == 0 and role == "value":
        name = quote(source.node or columns.headings[role])
        raise columns.error(0, f"{name} has no value in this or any row. Export the file again.")
    rows = rows[~again]
    return Readings(source.path, time_s[rows], values[rows], zone)


def stated(table: Table, key: str) -> str:
    """What the titles say about `key`: under that name, beside it, or after a colon."""
    for index, cells in enumerate(table.titles):
        filled = [part.strip() for cell in cells for part in cell.split(": ", 1) if part.strip()]
        if len(filled) == 2 and column_key(filled[0]) == key:
            return filled[1]
        for at, cell in enumerate(cells):
            if column_key(cell) == key:
                # Open-Meteo has a row for each place, and these need not agree.
                below = {row[at] for row in table.titles[index + 1 :] if len(row) == len(cells)}
                below.discard("")
                return below.pop() if len(below) == 1 else ""
    return ""


def _stated_zone(source: Extract) -> tzinfo | None:
    layout, table = source.layout, source.columns.tables[0]
    if layout.zone:
        return find_zone(layout.zone)
    for role in ("stamp", "clock"):
        heading = fold(source.columns.headings.get(role, ""))
        for words in re.findall(r"[(\[]([^)\]]+)|(?:^|[ _])(utc|gmt)(?:$|[ _](?![-+]))", heading):
            if zone := find_zone("".join(words)):
                return zone
    if layout.zone_pattern:
        titles = "\n".join(fold("|".join(cells)) for cells in table.titles)
        found = re.search(layout.zone_pattern, titles, re.MULTILINE)
        return _zone_of_number(found[1], HOUR_S) if found else None
    # Open-Meteo names a zone too, but keeps one offset through a clock change.
    name = stated(table, "timezone")
    return (
        _zone_of_number(stated(table, "utcoffsetseconds"), 1)
        or _zone_of_number(name, HOUR_S)
        or (find_zone(name) if name else None)
    )


def _zone_of_number(text: str, unit_s: int) -> tzinfo | None:
    try:
        offset_s = float(fold(text).replace(",", ".")) * unit_s
    except ValueError:
        return None
    return fixed_zone(round(offset_s)) if abs(offset_s) <= 14 * HOUR_S else None


def _from_hours_ending(source: Extract, walls: WallTimes, choices: Choices) -> WallTimes:
    """Whether times mark the ends of intervals: they run to 24:00 and never show 00:00."""
    if walls.clock_s.max() < DAY_S or walls.clock_s.min() == 0:
        return walls
    choices.note(f"{source.path}: the times run to 24:00, so each is read as its interval's end.")
    step_s = np.diff(np.unique(walls.clock_s), prepend=0).min()
    return replace(walls, clock_s=walls.clock_s - step_s)
