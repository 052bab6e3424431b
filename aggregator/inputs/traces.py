"""One home's record of its temperature and compressor: a trace file or a thermostat's export."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from functools import partial
from itertools import islice, pairwise
from pathlib import Path
from typing import cast

import numpy as np
from numpy.typing import NDArray

from aggregator.inputs.history import HISTORY_HEADER, history_as_trace, is_history
from aggregator.inputs.isolation import isolated
from aggregator.inputs.tables.choices import Choices
from aggregator.inputs.tables.instants import to_instants
from aggregator.inputs.tables.layouts import REPEATED, THERMOSTATS, Layout
from aggregator.inputs.tables.numbers import check_range, read_filled, read_numbers
from aggregator.inputs.tables.readings import say_assumed
from aggregator.inputs.tables.sentinels import without_sentinels
from aggregator.inputs.tables.sheets import Decoding, Row
from aggregator.inputs.tables.stamps import DAY_S
from aggregator.inputs.tables.table import (
    MAX_KEPT_ROWS,
    Columns,
    Note,
    Table,
    fold,
    name_key,
    quote,
    read_tables,
)
from aggregator.inputs.tables.wall_times import read_wall_times
from aggregator.inputs.tables.zones import day_span, find_zone, show_time, zone_of_offsets
from aggregator.models.series import Floats

MAX_DAYS = 62
MAX_ROWS = 600_000
"""Of the part that is fitted."""
ECOBEE_ROW_S = 300

_EXPECTED = (
    "the columns time,indoor_c,outdoor_c,cooling, or an export of ecobee, beestat, Nest or Home "
    "Assistant. Name others with --time-column, --indoor-column, --outdoor-column and "
    "--cooling-column or --heating-column"
)
_LONGEST_ROW_S, _LONGEST_HELD_S = 900, 6 * 3600
"""The learner starts afresh after the first of these, so longer rows are split."""
_LEAST_ROWS = 3
_YEAR_2000_S = 946_684_800
_DEGREES = r"(?:°|deg)? ?"
_SWITCH_WORDS = {"on": "1", "true": "1", "yes": "1", "off": "0", "false": "0", "no": "0"}
_STATES = {r"cool(ing)?\d?": 1, r"(heat(ing)?|aux(iliary)?)\d?": -1, "idle|off|fan": 0, "": np.nan}
"""A thermostat's words for what is running. A second stage counts as the first."""

# The pattern of each role's heading. No other column is read, so none of the `true_` ones is.
_TRACE = Layout(
    "",
    {"stamp": "time|timestamp|datetime", "cooling": "cooling"}
    | {"indoor": "indoor[cf]|tin[cf]?", "outdoor": "outdoor[cf]|tout[cf]?"},
    {"state": "operation", "heating": "heating", "auxiliary": "aux(iliary)?(heat(ing)?)?"}
    | {"sun": "solarwm2", "repeated": REPEATED},
)
_HISTORY = Layout(
    "", dict(zip(("stamp", "indoor", "outdoor", "cooling", "heating"), HISTORY_HEADER, strict=True))
)


@dataclass(frozen=True)
class Trace:
    """Rows in time order. Only `indoor_c` has NaN, where there is no reading."""

    time_s: Floats
    zone: tzinfo
    indoor_c: Floats
    outdoor_c: Floats
    solar_w_m2: Floats
    running: Floats
    """The share of the time until the next row spent cooling or, if negative, heating."""


@isolated
def read_trace(path: Path, choices: Choices, named: Mapping[str, str] | None = None) -> Trace:
    """`named` gives columns by their roles: stamp, indoor, outdoor, cooling and heating."""
    columns, named, by_change = Columns(), named or {}, False
    own = {role: re.escape(name_key(name)) for role, name in named.items()}
    layouts = [_TRACE, *THERMOSTATS]
    if named:
        layouts = [replace(_TRACE, columns={**_TRACE.columns, **own})]
    how = Decoding(names=list(named.values()), note=choices.note)
    for table in read_tables(path, partial(_rank, layouts), _EXPECTED, choices.note, how=how):
        rows: Iterable[Row] = table.rows(choices.note)
        if by_change := is_history(table.header):
            table, rows = history_as_trace(table, islice(rows, MAX_KEPT_ROWS), named)
        layout = (
            _HISTORY if by_change else max(layouts, key=lambda e: len(_places(table.header, e)))
        )
        columns.extend(table, _positions(table, layout), rows)
    columns.require_rows()
    by_rooms = layout.publisher or name_key(columns.headings["indoor"]) == "tin"
    if layout.unit:
        choices = replace(choices, unit=layout.unit)
    elif by_rooms and not (choices.unit or _unit_said(columns.headings["indoor"])):
        choices = replace(choices, unit=_unit_of_rooms(columns, choices))
    indoor_c, unit = _temperatures_c(columns, "indoor", -20, 60, choices)
    outdoor_c, _ = _temperatures_c(columns, "outdoor", -65, 65, choices)
    time_s, zone, order, clock = _times(columns, choices, layout, ~np.isnan(indoor_c))

    solar_w_m2 = np.zeros(len(columns))
    if "sun" in columns.cells:
        solar_w_m2 = read_numbers(columns, "sun", units=r"w/m\^?2").values
        # A pyranometer reads a little below zero at night.
        solar_w_m2 = without_sentinels(columns, "sun", solar_w_m2, (-50, 1500), choices.note)
        check_range(columns, "sun", solar_w_m2, -50, 1500, " W/m². Correct or empty the cell.")
    cooling, heating, auxiliary, compressor = (
        np.minimum(
            _share(columns, role, layout.row_s or 1, role in named, choices.note)
            + np.nan_to_num(_share(columns, f"{role} 2", layout.row_s or 1, False, choices.note)),
            1,
        )
        for role in ("cooling", "heating", "auxiliary", "compressor")
    )
    if "mode" in columns.cells:
        signed = compressor * np.where(compressor > 0, _stated(columns, "mode"), 0)
        cooling, heating = np.maximum(signed, 0), np.maximum(-signed, 0)
    if np.nansum(auxiliary):
        choices.note(f"{path}: auxiliary heat is counted as heating.")
    running = cooling - np.where(auxiliary > 0, np.fmax(heating, auxiliary), heating)
    if "state" in columns.cells and not columns.cells.keys() & {"cooling", "heating"}:
        running = _stated(columns, "state")
    order = _latest_part(columns, time_s, order, running, zone, choices)
    if blanks := int(np.isnan(running[order]).sum()):
        choices.note(f"{path}: {blanks:,} rows do not say what ran, and are taken as off.")
    trace = Trace(
        time_s[order],
        zone,
        indoor_c[order],
        _held(outdoor_c[order]),
        np.maximum(_held(solar_w_m2[order]), 0),
        np.nan_to_num(running[order]),
    )
    steps_s = np.diff(trace.time_s)
    sparse = by_change or (len(steps_s) and np.median(steps_s) > _LONGEST_ROW_S)
    say_assumed(path, f"°{unit}", clock, "start", choices.note)
    return _with_short_rows(trace) if sparse else trace


def _latest_part(
    columns: Columns,
    time_s: Floats,
    order: list[int],
    running: Floats,
    zone: tzinfo,
    choices: Choices,
) -> list[int]:
    """Of a long record, the last days in which the unit ran, up to the end of `choices.day`."""
    rows = np.array(order)
    if choices.day:
        rows = rows[time_s[rows] < day_span(choices.day, 1, zone)[1]]
        if not len(rows):
            raise columns.error(order[0], f"it begins after {choices.day}. Give a later --until.")
    if np.ptp(time_s[rows]) <= MAX_DAYS * DAY_S and len(rows) <= MAX_ROWS:
        return cast(list[int], rows.tolist())
    ran = rows[np.abs(running[rows]) > 0]
    rows = rows[time_s[rows] <= time_s[ran[-1] if len(ran) else rows[-1]] + DAY_S]
    rows = rows[time_s[rows] >= time_s[rows[-1]] - MAX_DAYS * DAY_S][-MAX_ROWS:]
    if len(rows) < _LEAST_ROWS:
        raise columns.error(
            int(rows[-1]),
            f"this is over {MAX_DAYS} days after line {columns.lines[order[0]]}, with hardly a "
            "row near it. Correct the date, or give an earlier --until.",
        )
    first, last = (show_time(time_s[row], zone)[:10] for row in rows[[0, -1]])
    choices.note(
        f"{columns.tables[0].sheet.place}: at most {MAX_DAYS} days are fitted, here from {first} "
        f"to {last}. --until DAY gives an earlier part."
    )
    return cast(list[int], rows.tolist())


def _with_short_rows(trace: Trace) -> Trace:
    """Rows without a reading are put in between. What ran, and the weather, go on through them."""
    spans_s = (
        span
        for span in pairwise(trace.time_s)
        if _LONGEST_ROW_S < span[1] - span[0] <= _LONGEST_HELD_S
    )
    added_s = [np.arange(from_s, to_s, ECOBEE_ROW_S) for from_s, to_s in spans_s]
    time_s = np.unique(np.concatenate([trace.time_s, *added_s]))
    row = trace.time_s.searchsorted(time_s, "right") - 1
    indoor_c = np.where(trace.time_s[row] == time_s, trace.indoor_c[row], np.nan)
    held = (each[row] for each in (trace.outdoor_c, trace.solar_w_m2, trace.running))
    return Trace(time_s, trace.zone, indoor_c, *held)


def _places(header: list[str], layout: Layout) -> dict[str, list[int]]:
    keys = [name_key(heading) for heading in header]
    places = {
        role: [at for at, key in enumerate(keys) if re.fullmatch(str(pattern), key)]
        for role, pattern in {**layout.optional, **layout.columns}.items()
    }
    return {role: found for role, found in places.items() if found}


def _rank(layouts: Sequence[Layout], header: list[str], first_row: list[str]) -> int | None:
    most = 3 if is_history(header) else max(len(_places(header, layout)) for layout in layouts)
    return -most if most > 2 else None


def _positions(table: Table, layout: Layout) -> dict[str, int]:
    places = _places(table.header, layout)
    names = {"stamp": "time", "clock": "time of day", "sun": "solar"}
    absent = [role for role in layout.columns if role not in places]
    if places.keys() & {"heating", "auxiliary", "state"} and "cooling" in absent:
        absent.remove("cooling")
    if absent:
        lacking = " or ".join(names.get(role, role) for role in absent)
        raise table.error(f"there is no {lacking} column. Expected {_EXPECTED}.")
    for role, found in places.items():
        if len(found) > 1:
            raise table.error(f"there are two {names.get(role, role)} columns. Delete one.")
    return {role: found[0] for role, found in places.items()}


def _temperatures_c(
    columns: Columns, role: str, low_c: float, high_c: float, choices: Choices
) -> tuple[Floats, str]:
    """And the unit that the file has."""
    heading = columns.headings[role]
    if (unit := _unit_said(heading) or fold(choices.unit or "")) not in ("c", "f"):
        raise columns.error(
            0, f"{quote(heading)} does not say its unit. Give --unit C or --unit F."
        )
    values = read_numbers(columns, role, units=_DEGREES + unit + "?", missing="nan").values
    scale, zero = (1.8, 32) if unit == "f" else (1, 0)
    remedy = f" °{unit.upper()}. Correct or empty the cell, or check the unit in the heading."
    limits = low_c * scale + zero, high_c * scale + zero
    values = without_sentinels(columns, role, values, limits, choices.note)
    check_range(columns, role, values, *limits, remedy)
    if np.isnan(values).all():
        raise columns.error(0, f"no row has an {role} temperature, which the model needs. Add it.")
    return (values - zero) / scale, unit.upper()


def _unit_said(heading: str) -> str:
    said = re.search(r"(?:[^a-z]|door|temp)([cf])[^a-z]*$", fold(heading))
    return said[1] if said else ""


def _unit_of_rooms(columns: Columns, choices: Choices) -> str:
    """No lived-in room has a temperature that would be one in the other scale too."""
    rooms = read_numbers(columns, "indoor", units=_DEGREES + "[cf]?", missing="nan").values
    rooms = rooms[(rooms > -90) & (rooms < 99)]  # Not the marks for no value.
    unit = "c" if (rooms < 40).all() else "f" if (rooms > 45).all() else ""
    if unit:
        choices.note(f"{columns.tables[0].sheet.place}: by its rooms, it is in °{unit.upper()}.")
    return unit


def _stated(columns: Columns, role: str) -> Floats:
    found = {}
    for row, cell in enumerate(cells := columns.cells[role]):
        if cell not in found:
            states = [state for words, state in _STATES.items() if re.fullmatch(words, fold(cell))]
            if not states:
                raise columns.error(row, f"{quote(cell)} is not idle, cool1, heat1 or the like.")
            found[cell] = states[0]
    return np.array([found[cell] for cell in cells], np.float64)


def _share(columns: Columns, role: str, whole: int, named: bool, note: Note) -> Floats:
    """A column that the user has `named` may hold a power."""
    if role not in columns.cells:
        return np.zeros(len(columns))
    columns.cells[role] = [_SWITCH_WORDS.get(fold(cell), cell) for cell in columns.cells[role]]
    if any(re.fullmatch(r"idle|(cool|heat)(ing|\d)", fold(c)) for c in set(columns.cells[role])):
        return np.maximum(_stated(columns, role) * (1 if role == "cooling" else -1), 0)
    values = read_numbers(columns, role, missing="nan").values
    values = without_sentinels(columns, role, values, (0, 998 if named else whole), note)
    if named and (most := np.nan_to_num(values).max()) > whole:
        note(
            f"{quote(columns.headings[role])}: its largest value, {most:g}, is taken for "
            "full output."
        )
        values = values / most
    check_range(columns, role, values, 0, whole, f". Give 0 for off and {whole} for on throughout.")
    return values / whole


def _times(
    columns: Columns, choices: Choices, layout: Layout, filled: NDArray[np.bool_]
) -> tuple[Floats, tzinfo, list[int], str]:
    """Each row's time, their zone, the rows in order without repeats, and the zone in words."""
    stamps = columns.cells["stamp"]
    if re.fullmatch(r"\d{1,4}([.,]0*)?", stamps[0]):
        seconds = read_filled(columns, "stamp", 0, 3660 * DAY_S, "s").values
        choices.note(f"{columns.place(0)}: the times are taken for seconds, from the year 2000.")
        stamps[:] = (f"{_YEAR_2000_S + each:.0f}" for each in seconds)
    walls = read_wall_times(columns, choices, layout.date_order)
    bare = np.isnan(walls.offset_s)
    # Only the time between rows matters to the model, so a zone is not insisted on.
    zone = choices.zone or (UTC if bare.all() else None)
    time_s = to_instants(columns, walls, zone, filled, choices)
    by_time = np.lexsort((~filled, time_s))
    clock = walls.clock_in_words(zone)
    if not bare.any():
        place = find_zone(columns.cells["place"][0]) if "place" in columns.cells else None
        zone = place or zone_of_offsets(time_s[by_time], walls.offset_s[by_time])
    elif not choices.zone:
        choices.note(
            f"{columns.tables[0].sheet.place}: it names no zone, so its clock times are written "
            "with +00:00. Give --timezone for the true offset."
        )
    order: list[int] = []
    for row in by_time.tolist():
        if not order or time_s[row] > time_s[order[-1]]:
            order.append(row)
        elif filled[row] and any(
            cells[row] != cells[order[-1]] for cells in columns.cells.values()
        ):
            raise columns.error(
                row,
                f"line {columns.lines[order[-1]]} has the same time and other values. "
                "Delete one or, if the clocks went back, give --timezone.",
            )
    return time_s, zone or UTC, order, clock


def _held(values: Floats) -> Floats:
    """Each blank takes the value before it, as a thermostat would. Leading ones take the first."""
    known = np.flatnonzero(~np.isnan(values))
    if not len(known):
        return np.zeros_like(values)
    return values[known[np.maximum(np.searchsorted(known, np.arange(len(values)), "right") - 1, 0)]]
