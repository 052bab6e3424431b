"""One home's record of its temperature and its compressor: a trace file or an ecobee export."""

import re
from dataclasses import dataclass
from datetime import UTC, tzinfo
from itertools import islice
from pathlib import Path

import numpy as np

from aggregator.inputs.tables.choices import Choices
from aggregator.inputs.tables.instants import to_instants
from aggregator.inputs.tables.numbers import check_range, read_numbers
from aggregator.inputs.tables.stamps import DAY_S
from aggregator.inputs.tables.table import Columns, Table, fold, name_key, read_tables
from aggregator.inputs.tables.wall_times import read_wall_times
from aggregator.inputs.tables.zones import zone_of_offsets
from aggregator.models.series import Floats

MAX_DAYS = 62
MAX_ROWS = 600_000
ECOBEE_ROW_S = 300

_EXPECTED = "the columns time,indoor_c,outdoor_c,cooling, or an ecobee export"
_DEGREES = r"(?:°|deg)? ?"
_SWITCH_WORDS = {"on": "1", "true": "1", "yes": "1", "off": "0", "false": "0", "no": "0"}

# The pattern of each role's heading. No other column is read, so none of the `true_` ones is.
_TRACE = {
    "stamp": "time|timestamp|datetime",
    "indoor": "indoor[cf]",
    "outdoor": "outdoor[cf]",
    "cooling": "cooling",
    "heating": "heating",
    "sun": "solarwm2",
}
_ECOBEE = {
    "stamp": "date",
    "clock": "time",
    "indoor": "currenttemp[cf]",
    "outdoor": "outdoortemp[cf]",
    "cooling": "coolstage1sec",
    "heating": "heatstage1sec",
}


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


def read_trace(path: Path, choices: Choices) -> Trace:
    columns = Columns()
    for table in read_tables(path, _rank, _EXPECTED, choices.note):
        rows = islice(table.rows(choices.note), MAX_ROWS + 1)
        columns.extend(table, _positions(table), rows)
        if len(columns) > MAX_ROWS:
            raise columns.error(MAX_ROWS, f"over {MAX_ROWS:,} rows. Export fewer days.")
    columns.require_rows()
    ecobee = "clock" in columns.cells
    indoor_c = _temperatures_c(columns, "indoor", -20, 60)
    outdoor_c = _temperatures_c(columns, "outdoor", -65, 65)
    time_s, zone, order = _times(columns, choices, ecobee)

    solar_w_m2 = np.zeros(len(columns))
    if "sun" in columns.cells:
        solar_w_m2 = read_numbers(columns, "sun", units=r"w/m\^?2").values
        # A pyranometer reads a little below zero at night.
        check_range(columns, "sun", solar_w_m2, -50, 1500, " W/m². Correct or empty the cell.")
    whole = ECOBEE_ROW_S if ecobee else 1
    running = _share(columns, "cooling", whole) - _share(columns, "heating", whole)
    if blanks := int(np.isnan(running).sum()):
        choices.note(f"{path}: {blanks:,} rows do not say what ran, and are taken as off.")
    return Trace(
        time_s[order],
        zone,
        indoor_c[order],
        _held(outdoor_c[order]),
        np.maximum(_held(solar_w_m2[order]), 0),
        np.nan_to_num(running[order]),
    )


def _places(header: list[str], layout: dict[str, str]) -> dict[str, list[int]]:
    keys = [name_key(heading) for heading in header]
    places = {
        role: [at for at, key in enumerate(keys) if re.fullmatch(pattern, key)]
        for role, pattern in layout.items()
    }
    return {role: found for role, found in places.items() if found}


def _rank(header: list[str], first_row: list[str]) -> int | None:
    most = max(len(_places(header, layout)) for layout in (_TRACE, _ECOBEE))
    return -most if most > 2 else None


def _positions(table: Table) -> dict[str, int]:
    layout = max(_TRACE, _ECOBEE, key=lambda layout: len(_places(table.header, layout)))
    places = _places(table.header, layout)
    names = {"stamp": "time", "clock": "time of day", "sun": "solar"}
    absent = [role for role in layout if role not in (*places, "heating", "sun")]
    if "heating" in places and "cooling" in absent:
        absent.remove("cooling")
    if absent:
        lacking = " or ".join(names.get(role, role) for role in absent)
        raise table.error(f"there is no {lacking} column. Expected {_EXPECTED}.")
    for role, found in places.items():
        if len(found) > 1:
            raise table.error(f"there are two {names.get(role, role)} columns. Delete one.")
    return {role: found[0] for role, found in places.items()}


def _temperatures_c(columns: Columns, role: str, low_c: float, high_c: float) -> Floats:
    unit = name_key(columns.headings[role])[-1]
    values = read_numbers(columns, role, units=_DEGREES + unit + "?", missing="nan").values
    scale, zero = (1.8, 32) if unit == "f" else (1, 0)
    remedy = f" °{unit.upper()}. Correct or empty the cell, or check the unit in the heading."
    check_range(columns, role, values, low_c * scale + zero, high_c * scale + zero, remedy)
    if np.isnan(values).all():
        raise columns.error(0, f"no row has an {role} temperature, which the model needs. Add it.")
    return (values - zero) / scale


def _share(columns: Columns, role: str, whole: int) -> Floats:
    if role not in columns.cells:
        return np.zeros(len(columns))
    columns.cells[role] = [_SWITCH_WORDS.get(fold(cell), cell) for cell in columns.cells[role]]
    values = read_numbers(columns, role, missing="nan").values
    check_range(columns, role, values, 0, whole, f". Give 0 for off and {whole} for on throughout.")
    return values / whole


def _times(columns: Columns, choices: Choices, ecobee: bool) -> tuple[Floats, tzinfo, list[int]]:
    """Each row's time, their zone, and the rows in order with exact repeats left out."""
    walls = read_wall_times(columns, choices, "mdy" if ecobee else "")
    bare = np.isnan(walls.offset_s)
    # Only the time between rows matters to the model, so a zone is not insisted on.
    zone = choices.zone or (UTC if bare.all() else None)
    time_s = to_instants(columns, walls, zone, np.ones(len(columns), np.bool_), choices)
    by_time = np.argsort(time_s, kind="stable")
    if not bare.any():
        zone = zone_of_offsets(time_s[by_time], walls.offset_s[by_time])
    elif not choices.zone:
        choices.note(
            f"{columns.tables[0].sheet.place}: it names no zone, so its clock times are written "
            "with +00:00. Give --timezone for the true offset."
        )
    order: list[int] = []
    for row in by_time.tolist():
        if not order or time_s[row] > time_s[order[-1]]:
            order.append(row)
        elif any(cells[row] != cells[order[-1]] for cells in columns.cells.values()):
            raise columns.error(
                row,
                f"line {columns.lines[order[-1]]} has the same time and other values. "
                "Delete one or, if the clocks went back, give --timezone.",
            )
    if time_s[order[-1]] - time_s[order[0]] > MAX_DAYS * DAY_S:
        raise columns.error(
            order[-1],
            f"this is over {MAX_DAYS} days after line {columns.lines[order[0]]}. "
            "Correct the date, or export fewer days.",
        )
    return time_s, zone or UTC, order


def _held(values: Floats) -> Floats:
    """Each blank takes the value before it, as a thermostat would. Leading ones take the first."""
    known = np.flatnonzero(~np.isnan(values))
    if not len(known):
        return np.zeros_like(values)
    return values[known[np.maximum(np.searchsorted(known, np.arange(len(values)), "right") - 1, 0)]]
