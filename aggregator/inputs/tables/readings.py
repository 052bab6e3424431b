"""The values of an extract at their Unix times, in order, with each time once."""

import re
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from pathlib import Path

import numpy as np

from aggregator.inputs.tables.choices import Choices
from aggregator.inputs.tables.extract import Extract
from aggregator.inputs.tables.headings import (
    says_end,
    says_standard,
    title_on_times,
    words_of,
    zone_said,
)
from aggregator.inputs.tables.instants import to_instants
from aggregator.inputs.tables.stamps import DAY_S, HOUR_S, parse_stamp
from aggregator.inputs.tables.table import (
    Assumed,
    Columns,
    Note,
    Table,
    column_key,
    fold,
    listing,
    quote,
)
from aggregator.inputs.tables.wall_times import WallTimes, counts_from_one, read_wall_times
from aggregator.inputs.tables.zone_doubts import doubt_by_hours, doubt_if_like_utc
from aggregator.inputs.tables.zones import (
    day_length_h,
    find_zone,
    fixed_zone,
    offset_at,
    show_time,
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
    ends: bool = False
    """Whether they are the ends of the rows' intervals."""
    written: str = ""
    """As the file has them: `start` or `end`, or empty for moments."""
    clock: str = ""
    """In words, the zone in which they were read."""


def read_times(source: Extract, values: Floats, choices: Choices, intervals: bool) -> RowTimes:
    """`intervals` is true if a row stands for a period, as a price does, and not a moment."""
    columns, layout = source.columns, source.layout
    if intervals and "clock" in columns.cells and choices.naming.stamps != "start":
        _take_counts_as_ends(source, choices)
    walls = read_wall_times(columns, choices, layout.date_order)
    ends = intervals and "hour_ending" not in columns.cells and _stamps_end(source, choices)
    if intervals and "clock" in columns.cells and not (ends or choices.naming.stamps):
        walls = _from_hours_ending(source, walls, choices)
    elif ends and walls.clock_s.max() > DAY_S:
        walls, ends = _back_a_step(walls), False
    zone = (own_zone := _stated_zone(source)) or choices.zone
    if zone and (layout.standard_time or says_standard(_said_of_times(source))):
        zone = standard_time(zone, wall_clock(walls.midnight_s[0]).year)
    if ends and zone and _run_on_through_clock_changes(walls, zone):
        walls, ends = _back_a_step(walls), False
    filled = ~np.isnan(values)
    time_s = to_instants(columns, walls, zone, filled, choices, intervals and not ends)
    if (off_s := _seconds_off(time_s)).any():
        time_s -= off_s
        # 00:59:59 closes an hour, but a day that begins at 23:59:59 is only early.
        closing = (off_s < 0).all() and walls.clock_s[time_s.argmin()] < DAY_S - 1
        unsaid = says_end(_said_of_times(source)) is None and not choices.naming.stamps
        ends = ends or bool(intervals and closing and unsaid)
        choices.note(f"{source.path}: times that are a second off the minute are put on it.")
    clock = walls.clock_in_words(zone)
    if not intervals and "hour_ending" in columns.cells:
        time_s += HOUR_S
    if not np.isnan(walls.offset_s).any():
        _mend_repeated_hour(columns, time_s, walls.offset_s, choices)
        order = np.argsort(time_s, kind="stable")
        zone = zone_of_offsets(time_s[order], walls.offset_s[order])
    elif zone and not own_zone:
        doubt_if_like_utc(source, walls, zone, ends, choices)
        doubt_by_hours(source, walls.midnight_s[filled], time_s[filled] - ends, zone, choices)
    if "local" in columns.cells:
        zone = _local_zone(source, time_s, choices)
    written = "" if not intervals else "end" if ends or walls.from_ends else "start"
    return RowTimes(time_s, zone, ends, written, clock)


def say_assumed(place: object, unit: str, clock: str, written: str, note: Note) -> None:
    """`clock` and `written` are as in `RowTimes`."""
    stamps = f"times that {written} their intervals" if written else "each value at its time"
    note(Assumed(f"{place}: read as {unit}, {clock}, with {stamps}."))


def _back_a_step(walls: WallTimes) -> WallTimes:
    step_s = np.median(np.diff(np.unique(walls.midnight_s + walls.clock_s)))
    return replace(walls, clock_s=walls.clock_s - step_s, from_ends=True)


def _seconds_off(time_s: Floats) -> Floats:
    """How far each is from its minute, if none is over a second from it."""
    off_s = (time_s + 30) % 60 - 30
    sound = np.abs(off_s).max() <= 1 and 1 < len(set(time_s - off_s)) == len(set(time_s))
    return off_s if sound else np.zeros(len(time_s))


def _take_counts_as_ends(source: Extract, choices: Choices) -> None:
    columns, said = source.columns, says_end(_said_of_times(source))
    told = bool(said or choices.naming.stamps)
    if said is False or not counts_from_one(columns.cells["clock"], said_to_end=True):
        return
    if told or counts_from_one(columns.cells["clock"], False) or _is_a_short_day(source, choices):
        columns.cells["hour_ending"] = columns.cells.pop("clock")
        columns.headings["hour_ending"] = columns.headings.pop("clock")
        if not told:
            choices.note(f"{source.path}: it counts from 1, so each is read as its interval's end.")


def _is_a_short_day(source: Extract, choices: Choices) -> bool:
    days_s = set(read_wall_times(source.columns, choices, source.layout.date_order).midnight_s)
    zone = _stated_zone(source) or choices.zone or UTC
    return all(day_length_h(zone, day_s) < 24 for day_s in days_s)


def _said_of_times(source: Extract) -> str:
    """The headings of its times, or for a plain table whose headings say nothing, its titles."""
    headings = source.columns.headings
    said = " ".join(headings.get(role, "") for role in ("stamp", "clock", "hour_ending"))
    return said if source.layout.publisher else f"{said} {title_on_times(source.columns.tables[0])}"


def _stamps_end(source: Extract, choices: Choices) -> bool:
    said, given = says_end(_said_of_times(source)), choices.naming.stamps
    if source.layout.stamps_end:
        said = True
    if given and said is not None and said != (given == "end"):
        choices.note(
            f"{source.path}: it says which they are, so {choices.flag('stamps')} is not used."
        )
    return given == "end" if said is None else said


def _run_on_through_clock_changes(walls: WallTimes, zone: tzinfo) -> bool:
    """Whether an interval's end is written by its start's clock, as 02:00 when that is skipped."""
    wall_s, counts = np.unique(
        (walls.midnight_s + walls.clock_s)[np.isnan(walls.offset_s)], return_counts=True
    )
    for at_s, count in zip(wall_s.tolist(), counts.tolist(), strict=True):
        if at_s % HOUR_S == 0:
            here, before = (offset_at(zone, wall_clock(at_s - back_s)) for back_s in (0, 1))
            later = offset_at(zone, wall_clock(at_s).replace(fold=1))
            if here < later or (count > 1 and before > here):
                return True
    return False


def _mend_repeated_hour(
    columns: Columns, time_s: Floats, offset_s: Floats, choices: Choices
) -> None:
    """Some exporters add an hour to the time as the clock goes back, and change the offset too."""
    for row in (np.flatnonzero(np.diff(offset_s[:-1]) == -HOUR_S) + 1).tolist():
        if time_s[row] == time_s[row + 1] == time_s[row - 1] + 2 * HOUR_S:
            time_s[row] -= HOUR_S
            choices.note(
                f"{columns.place(row)}: it has the next row's time, and the hour that the clocks "
                "repeated has no row. So it is taken for that hour."
            )


def _local_zone(source: Extract, time_s: Floats, choices: Choices) -> tzinfo:
    """The zone that a column of local times shows, beside that of UTC."""
    columns, order = source.columns, np.argsort(time_s, kind="stable")
    local = replace(columns, cells={"stamp": columns.cells["local"]})
    walls = read_wall_times(local, choices, source.layout.date_order)
    offset_s = (walls.midnight_s + walls.clock_s - time_s)[order]
    sound = (np.abs(offset_s) <= 14 * HOUR_S) & (offset_s % 900 == 0)
    if not (sound.all() and (zone := zone_of_offsets(time_s[order], offset_s))):
        row = order[np.argmax(~sound | (offset_s != np.median(offset_s)))]
        raise columns.error(
            int(row),
            f"its local time, {quote(columns.cells['local'][row])}, disagrees with its time in "
            f"UTC. Give {choices.flag('time_column')} with the column to believe.",
        )
    if choices.zone and show_time(time_s[0], choices.zone) != show_time(time_s[0], zone):
        choices.note(
            f"{source.path}: its local times are not those of {choices.zone}. Its UTC is used."
        )
    return zone


def in_order(source: Extract, role: str, time_s: Floats, values: Floats, zone: tzinfo) -> Readings:
    """Drop blanks and exact repeats, and refuse two values for one time."""
    columns = source.columns
    rows = np.flatnonzero(~np.isnan(values))
    rows = rows[np.argsort(time_s[rows], kind="stable")]
    again = np.diff(time_s[rows], prepend=-np.inf) == 0
    clashes = np.flatnonzero(again & (np.diff(values[rows], prepend=np.nan) != 0))
    if len(clashes) and not source.layout.rival_reports:
        first, second = rows[clashes[0] - 1 : clashes[0] + 1].tolist()
        cells, remedy = columns.cells[role], f"{source.rivals_remedy}Delete any that is wrong"
        if not _has_offset(columns, first):
            remedy += " or, if the clocks went back then, give the zone by name or add offsets"
        raise columns.error(
            second,
            f"{quote(cells[second])} is for the same time as {quote(cells[first])} on line "
            f"{columns.lines[first]}. {remedy}.",
        )
    if len(rows) == 0 and role == "value":
        name = quote(source.node or columns.headings[role])
        raise columns.error(0, f"{name} has no value in this or any row. Export the file again.")
    rows = rows[~again]
    return Readings(source.path, time_s[rows], values[rows], zone)


def _has_offset(columns: Columns, row: int) -> bool:
    stamp = "stamp" in columns.cells and parse_stamp(columns.cells["stamp"][row])
    return bool(stamp and stamp[1].offset_s is not None)


def unit_beside(source: Extract, choices: Choices) -> str:
    """What a column of units says."""
    units = sorted({fold(cell) for cell in source.columns.cells.get("unit", ())} - {""})
    if units[1:]:
        heading = source.columns.headings["unit"]
        raise source.columns.tables[0].error(
            f"its rows have several units. Give {choices.flag('only')} with one of "
            f"{listing(f'{heading}={unit}' for unit in units)}."
        )
    return "".join(units)


def said_around(source: Extract) -> list[str]:
    """In words: each title, and each flag that is set in the first row, as `price in cents`."""
    table = source.columns.tables[0]
    flags = [[*pair] for pair in zip(table.header, table.first_row, strict=False)]
    rows = [cells for cells in flags if fold(cells[1]) == "true"] + table.titles
    return [" ".join(map(words_of, filter(None, cells[:20]))) for cells in rows]


def stated(table: Table, key: str, node: str = "") -> str:
    """What the titles say about `key`: under that name, beside it, or after a colon."""
    for index, cells in enumerate(table.titles):
        filled = [part.strip() for cell in cells for part in cell.split(": ", 1) if part.strip()]
        if len(filled) == 2 and column_key(filled[0]) == key:
            return filled[1]
        for at, cell in enumerate(cells):
            if column_key(cell) == key:
                # Open-Meteo has a row for each place, and these need not agree.
                rows = [row for row in table.titles[index + 1 :] if len(row) == len(cells)]
                below = {row[at] for row in [row for row in rows if row[0] == node] or rows}
                below.discard("")
                return below.pop() if len(below) == 1 else ""
    return ""


def _stated_zone(source: Extract) -> tzinfo | None:
    layout, table = source.layout, source.columns.tables[0]
    if layout.zone and "local" not in source.columns.cells:
        return find_zone(layout.zone)
    for role in ("stamp", "clock", "hour_ending"):
        if zone := zone_said(source.columns.headings.get(role, "")):
            return zone
    if len(names := set(source.columns.cells.get("zone", ()))) == 1 and (
        zone := zone_said(f"({names.pop()})")
    ):
        return zone
    if layout.zone_pattern:
        titles = "\n".join(fold("|".join(cells)) for cells in table.titles)
        found = re.search(layout.zone_pattern, titles, re.MULTILINE)
        return _zone_of_number(found[1], HOUR_S) if found else None
    # Open-Meteo names a zone too, but keeps one offset through a clock change.
    name = stated(table, "timezone", source.node)
    return (
        _zone_of_number(stated(table, "utcoffsetseconds", source.node), 1)
        or _zone_of_number(name, HOUR_S)
        or (find_zone(name) if name else None)
        or (None if layout.publisher else zone_said(title_on_times(table)))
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
    return replace(walls, clock_s=walls.clock_s - step_s, from_ends=True)
