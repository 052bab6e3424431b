"""From wall-clock times to Unix times, through the hours that a clock change skips or repeats."""

import re
from collections import defaultdict
from datetime import tzinfo

import numpy as np
from numpy.typing import NDArray

from aggregator.inputs.tables.choices import Choices
from aggregator.inputs.tables.layouts import SUMMER_FLAG
from aggregator.inputs.tables.stamps import DAY_S, HOUR_S
from aggregator.inputs.tables.table import Columns, column_key, fold
from aggregator.inputs.tables.wall_times import WallTimes, parse_column
from aggregator.inputs.tables.zones import day_length_h, offset_at, standard_time, wall_clock
from aggregator.models.series import Floats

_SET = re.compile(r"y|yes|true|t|1(\.0)?|x|b|wahr|vrai|ja|dst|summer|[ecmp]dt|[ce]est|bst|mesz")
_CLEAR = re.compile(
    r"|n|no|false|f|0(\.0)?|a|falsch|faux|nein|std|standard|winter|[ecmp]st|[ce]et|gmt|mez"
)


def to_instants(
    columns: Columns,
    walls: WallTimes,
    zone: tzinfo | None,
    filled: NDArray[np.bool_],
    choices: Choices,
    intervals: bool = False,
) -> Floats:
    """Each row's Unix time. `zone` serves the rows that have no offset.

    A row that is not `filled` may stand in a skipped hour, as ENTSO-E's and Nord Pool's do. The
    optional role `repeated` tells two equal hours apart; without it their order decides. The hours
    of `intervals` may be counted from midnight.
    """
    wall_s = walls.midnight_s + walls.clock_s
    offset_s = walls.offset_s.copy()
    bare = np.flatnonzero(np.isnan(offset_s))
    if len(bare) == 0:
        return wall_s - offset_s
    if zone is None:
        raise columns.error(
            int(bare[0]),
            f"the time has no offset and the file names no zone. Give {choices.zone_flag}, as a "
            "name such as America/Chicago or, for a clock without summer time, as UTC-06:00.",
        )
    flagged = _in_second_hour(columns, wall_s, zone)
    if "hour_ending" in columns.cells or (intervals and "clock" in columns.cells):
        _place_counted_hours(columns, walls, zone, flagged, wall_s, offset_s, choices)
    repeats: dict[float, list[int]] = defaultdict(list)
    taken_s = set(wall_s[filled].tolist()) if walls.from_ends else set()
    for row in np.flatnonzero(np.isnan(offset_s)).tolist():
        before_s, after_s = _offsets(zone, wall_s[row])
        offset_s[row] = before_s
        if before_s > after_s:
            repeats[wall_s[row]].append(row)
        elif before_s < after_s and walls.from_ends and wall_s[row] - HOUR_S not in taken_s:
            offset_s[row] = after_s  # The hour that ends at 03:00 began at 01:00.
        elif before_s < after_s and filled[row]:
            wall = wall_clock(wall_s[row])
            counted = "clock" in columns.cells and bool(walls.clock_s.all())
            ends = f"If it counts hours from 1, give {choices.flag('stamps')} end. " * counted
            raise columns.error(
                row,
                f"the clocks of {zone} skipped {wall:%Y-%m-%d %H:%M}. {ends}If the file keeps "
                f"standard time all year, give {choices.zone_flag} "
                f"{standard_time(zone, wall.year)}.",
            )
    direction = _direction(wall_s)
    for repeated_s, rows in repeats.items():
        if flagged[rows].any() and (len(rows) == 1 or not flagged[rows].all()):
            later = [row for row in rows if flagged[row]]
        elif direction or len(rows) == 1:
            later = rows[:: direction or 1][1::2]
        else:
            raise columns.error(
                rows[1],
                f"{wall_clock(repeated_s):%Y-%m-%d %H:%M} came twice as the clocks went back, and "
                "the rows are in no order that tells which is which. Sort them, or add offsets.",
            )
        offset_s[later] = _offsets(zone, repeated_s)[1]
    return wall_s - offset_s


def _in_second_hour(columns: Columns, wall_s: Floats, zone: tzinfo) -> NDArray[np.bool_]:
    """By the flag. It marks either the repeated hour or summer time, which the other rows show."""
    words = {fold(cell) for cell in set(columns.cells.get("repeated", ()))}
    known = {w: bool(_SET.fullmatch(w)) for w in words if _SET.fullmatch(w) or _CLEAR.fullmatch(w)}
    # A column named `daylight` or `extra` may hold anything.
    if not words or (len(known) < len(words) and "flag" not in fold(columns.headings["repeated"])):
        return np.zeros(len(columns), np.bool_)
    flags = np.array(parse_column(columns, "repeated", lambda c: known.get(fold(c)), "Y or N"))
    winter_s = offset_at(standard_time(zone, wall_clock(wall_s[0]).year), wall_clock(0))
    hours_s, hour = np.unique(wall_s // HOUR_S * HOUR_S, return_inverse=True)
    in_summer = np.array([min(_offsets(zone, at_s)) > winter_s for at_s in hours_s])[hour]
    if in_summer.any():
        return ~flags if flags[in_summer].mean() > 0.5 else flags
    return ~flags if re.fullmatch(SUMMER_FLAG, column_key(columns.headings["repeated"])) else flags


def _place_counted_hours(
    columns: Columns,
    walls: WallTimes,
    zone: tzinfo,
    flagged: NDArray[np.bool_],
    wall_s: Floats,
    offset_s: Floats,
    choices: Choices,
) -> None:
    """Set the times of a day whose hours run from 1 to 25, or to 23, whatever the clock said."""
    by_day: dict[float, list[int]] = defaultdict(list)
    for row, midnight_s in enumerate(walls.midnight_s.tolist()):
        by_day[midnight_s].append(row)
    for midnight_s, day_rows in by_day.items():
        rows = np.array(day_rows)
        hours = walls.clock_s[rows] // HOUR_S + 1
        morning_s = _offsets(zone, midnight_s)[0]
        length_h = day_length_h(zone, midnight_s)
        extra = rows[hours == 25]
        if "hour_ending" not in columns.cells and (hours.min() > 1 or length_h != 25):
            extra = extra[walls.clock_s[extra] > DAY_S]  # Here 24:00 is the next midnight.
        if len(extra) and length_h != 25:
            raise columns.error(
                int(extra[0]),
                f"hour 25 on a day that has {length_h:g} hours in {zone}. Correct or delete it.",
            )
        if len(extra) and _stands_after_the_second(hours):
            flagged[extra] = True
        if len(extra) and flagged[extra].all() and flagged[rows].sum() == len(extra):
            # Here 25 is only a name for the repeated hour, and the others keep to the clock.
            starts_s = midnight_s + HOUR_S * np.arange(24)
            repeated_s = next(s for s in starts_s if len(set(_offsets(zone, s))) == 2)
            wall_s[extra] += repeated_s - midnight_s - DAY_S
        elif len(extra) or (length_h == 23 and set(hours) == set(range(1, 24))):
            offset_s[rows] = morning_s
            choices.note(
                f"{columns.place(day_rows[0])}: the {length_h:g} hours of "
                f"{wall_clock(midnight_s):%Y-%m-%d} are counted from midnight, not by the clock."
            )


def _stands_after_the_second(hours: Floats) -> bool:
    """Whether they run 1, 2, 25, 3 and so on."""
    return list(dict.fromkeys(hours.tolist())) == [1, 2, 25, *range(3, 25)]


def _offsets(zone: tzinfo, wall_s: float) -> tuple[float, float]:
    """The offsets before and after a clock change at this time, which elsewhere are equal."""
    wall = wall_clock(wall_s)
    return offset_at(zone, wall), offset_at(zone, wall.replace(fold=1))


def _direction(wall_s: Floats) -> int:
    """1 if the rows run forwards, -1 if backwards, and 0 if they are shuffled."""
    steps = np.diff(wall_s)
    forwards, backwards = int(np.sum(steps > 0)), int(np.sum(steps < 0))
    if backwards <= forwards / 5:
        return 1
    return -1 if forwards <= backwards / 5 else 0
