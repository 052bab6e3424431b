"""A record of one home's electric power: a meter on its air conditioner, or on the whole house."""

import re
from dataclasses import replace
from datetime import UTC
from pathlib import Path

import numpy as np

from aggregator.inputs.isolation import isolated
from aggregator.inputs.tables.choices import Choices
from aggregator.inputs.tables.extract import Extract
from aggregator.inputs.tables.layouts import Layout
from aggregator.inputs.tables.numbers import check_range, read_numbers
from aggregator.inputs.tables.readings import Readings, in_order, read_times, say_assumed
from aggregator.inputs.tables.records import read_records
from aggregator.inputs.tables.sentinels import without_sentinels
from aggregator.inputs.tables.table import fold, name_key, quote

MOST_KW = 100
MOST_ROWS = 600_000
UNITS = "kW", "W", "kWh", "Wh"
_USUAL = {
    "unit": "hvac(k?wh?)?",
    "power": "(power|meter)(k?w)?|k?w",
    "energy": "(energy|usage)?k?wh",
    "house": "net(k?wh?)?",
}
"""The headings that are read unless one is named, with the best first."""


@isolated
def read_power(
    path: Path, choices: Choices, column: str | None = None, unit: str | None = None
) -> Readings:
    """The mean kW from each time to the next. `unit` overrides the heading's."""
    wanted = {"named": re.escape(name_key(column))} if column else _USUAL
    columns = read_records(path, {"time": "time(stamp)?|datetime"}, wanted, None)
    columns.cells["stamp"], columns.headings["stamp"] = (
        columns.cells["time"],
        columns.headings["time"],
    )
    columns.cells = {
        role: columns.cells[role] for role in ("stamp", *wanted) if role in columns.cells
    }
    if len(columns.cells) < 2:
        lacking = quote(column) if column else "hvac, power_kw or kwh"
        table = columns.tables[0]
        there = ", ".join(map(quote, table.header[:12]))
        raise table.error(f"there is no column {lacking}, only {there}. Give --meter-column.")
    if len(columns) > MOST_ROWS:
        raise columns.error(MOST_ROWS, f"over {MOST_ROWS:,} rows. Export fewer days.")
    role = list(columns.cells)[1]
    heading = columns.headings[role]
    values = read_numbers(columns, role, units="k?wh?", missing="nan").values
    values = without_sentinels(columns, role, values, (-998, 1000), choices.note)
    if np.isfinite(values).sum() < 2:
        raise columns.error(0, f"{quote(heading)} has fewer than two values. Export it again.")
    said = re.search(r"(?:^|[^a-z])(k?wh?)[^a-z]*$", fold(heading))
    if not (unit := unit or (said[1] if said else None)):
        unit = "W" if np.nanmax(values) > MOST_KW else "kW"
        choices.note(f"{path}: by its size, {quote(heading)} is in {unit}. Or give --meter-unit.")
    unit = unit.lower()
    values = values / (1 if unit.startswith("k") else 1000)
    check_range(columns, role, values, -MOST_KW, MOST_KW, ". Check the unit in the heading.")
    # As in a trace, times with no zone are taken as they stand.
    choices = replace(choices, zone=choices.zone or UTC)
    source = Extract(path, Layout("", {}), columns, "")
    times = read_times(source, values, choices, intervals=True)
    found = in_order(source, role, times.time_s, values, times.zone or UTC)
    if len(found.time_s) < 2:
        raise columns.error(0, "all its rows have one time. Export it again.")
    step_s = float(np.median(np.diff(found.time_s)))
    power_kw = found.values * (3600 / step_s if unit.endswith("h") else 1)
    name = next(each for each in UNITS if each.lower() == unit)
    say_assumed(path, name, times.clock, times.written, choices.note)
    return replace(found, time_s=found.time_s - step_s * times.ends, values=power_kw)
