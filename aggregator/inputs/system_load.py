"""The grid's load in MW, with its operator's forecast where a file has one."""

import re
from dataclasses import dataclass, replace
from datetime import UTC
from pathlib import Path

import numpy as np

from aggregator.errors import InputError
from aggregator.inputs.gaps import steps_of
from aggregator.inputs.isolation import isolated
from aggregator.inputs.tables.choices import Choices
from aggregator.inputs.tables.extract import Extract, extract
from aggregator.inputs.tables.layouts import LOADS
from aggregator.inputs.tables.numbers import check_range, read_numbers
from aggregator.inputs.tables.readings import Readings, in_order, read_times
from aggregator.inputs.tables.stamps import HOUR_S
from aggregator.inputs.tables.table import Columns, fold, quote
from aggregator.inputs.tables.zones import offset_at, show_time, wall_clock
from aggregator.models.series import Floats, Series
from aggregator.planning.peaks.load import GridLoad

MOST_MW = 2_000_000
_MW_PER = {"k": 0.001, "m": 1.0, "g": 1000.0}
_MOST_JUMP = 1.3
"""No grid's load is this many times that of both the hours beside it. One false record would
stop all calls for the rest of its month."""


@dataclass(frozen=True)
class SystemLoad:
    """The mean of each whole hour, by its start. Hours that are not known are left out."""

    load_mw: Readings
    forecast_mw: Readings

    def grid(self) -> GridLoad:
        both = (Series(each.time_s, each.values) for each in (self.load_mw, self.forecast_mw))
        return GridLoad.of(next(both), next(both), self.load_mw.zone)


@isolated
def read_system_load(path: Path, choices: Choices) -> SystemLoad:
    source = extract(path, LOADS, choices)
    if choices.node and not source.node:
        raise InputError(f"{path}: it has no grid or column named {quote(choices.node)}.")
    if source.layout.publisher == "EIA-930" and "node" not in source.layout.columns:
        choices.note(
            f"{path}: as in EIA-930, each time is read as the end of its hour, in UTC. If it is "
            "not, name the columns time and load_mw."
        )
    if source.layout.publisher == "ERCOT":
        _split_hours_ending(source.columns)
    load_mw = _megawatts(source, "value")
    has_forecast = "forecast" in source.columns.cells
    forecast_mw = _megawatts(source, "forecast") if has_forecast else np.nan * load_mw
    ratios = (forecast_mw / load_mw)[np.isfinite(forecast_mw + load_mw)]
    if len(ratios) and not 0.5 < (ratio := np.median(ratios)) < 2:
        raise InputError(
            f"{path}: its forecast is {ratio:.2g} times its load. Give both for one grid, in one "
            "unit and without thousands separators."
        )
    times = read_times(source, np.fmax(load_mw, forecast_mw), choices, intervals=True)
    zone = choices.zone or times.zone or UTC
    # A file of forecasts alone is in order, so the load's column may be empty.
    source.columns.cells["load"] = source.columns.cells["value"]
    load, forecast = (
        _by_the_hour(in_order(source, role, times.time_s, values, zone), times.ends)
        for role, values in (("load", load_mw), ("forecast", forecast_mw))
    )
    if not len(load.values) + len(forecast.values):
        raise InputError(
            f"{path}: it has the load of no whole hour. Give all the rows of each hour."
        )
    return SystemLoad(_without_spikes(load, choices), _without_spikes(forecast, choices))


def _split_hours_ending(columns: Columns) -> None:
    """`11/03/2024 02:00 DST` is the three columns of ERCOT's prices in one."""
    parts = [
        re.fullmatch(r"(\S+) +(\d\d?:00)( DST)?", cell.strip()) for cell in columns.cells["stamp"]
    ]
    if all(parts) and any(each[2] == "24:00" or each[3] for each in filter(None, parts)):
        days, hours, flags = zip(*(each.groups() for each in filter(None, parts)), strict=True)
        repeated = ["Y" if flag else "N" for flag in flags]
        columns.cells |= {"stamp": [*days], "hour_ending": [*hours], "repeated": repeated}
        columns.headings |= dict.fromkeys(("hour_ending", "repeated"), columns.headings["stamp"])


def _megawatts(source: Extract, role: str) -> Floats:
    """Publishers write 0 for a load that is missing."""
    columns = source.columns
    if "node" in source.layout.columns:
        # The EIA's own files mark thousands.
        columns.cells[role] = [cell.replace(",", "") for cell in columns.cells[role]]
    found = read_numbers(columns, role, units="[kmg]w", missing="missing|empty|nan")
    said = re.search(r"(?<![a-z])([kmg])w(?![a-z])", f"{found.unit} {fold(columns.headings[role])}")
    values = found.values * _MW_PER[said[1] if said else "m"]
    check_range(columns, role, values, 0, MOST_MW, " MW. Correct or empty the cell.")
    return np.where(values > 0, values, np.nan)


def _by_the_hour(readings: Readings, ends: bool) -> Readings:
    time_s = readings.time_s
    if not len(time_s):
        return readings
    if len(time_s) > 1 and np.diff(time_s).min() > HOUR_S:
        raise InputError(f"{readings.path}: its rows are over an hour apart. Give hourly load.")
    steps_s = steps_of(-time_s[::-1], HOUR_S)[::-1] if ends else steps_of(time_s, HOUR_S)
    shift_s = offset_at(readings.zone, wall_clock(time_s[0])) % HOUR_S
    starts_s = time_s - ends * steps_s + shift_s
    hours, hour = np.unique(starts_s // HOUR_S, return_inverse=True)
    steps_s = np.minimum(steps_s, HOUR_S - starts_s % HOUR_S)
    covered_s = np.bincount(hour, steps_s)
    means_mw, whole = np.bincount(hour, readings.values * steps_s) / covered_s, covered_s >= HOUR_S
    return replace(readings, time_s=(hours * HOUR_S - shift_s)[whole], values=means_mw[whole])


def _without_spikes(readings: Readings, choices: Choices) -> Readings:
    values = np.pad(readings.values, 1, constant_values=np.nan)
    apart = np.diff(readings.time_s, prepend=-np.inf, append=np.inf) > HOUR_S
    beside = np.fmax(
        np.where(apart[:-1], np.nan, values[:-2]), np.where(apart[1:], np.nan, values[2:])
    )
    false = readings.values > _MOST_JUMP * beside
    if false.any():
        choices.note(
            f"{readings.path}: left out {false.sum():,} h far above the hours beside them. The "
            f"first is from {show_time(readings.time_s[false][0], readings.zone)}."
        )
    return replace(readings, time_s=readings.time_s[~false], values=readings.values[~false])
