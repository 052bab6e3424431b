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
from aggregator.inputs.tables.numbers import check_range, doubt_points, read_numbers
from aggregator.inputs.tables.readings import (
    Readings,
    in_order,
    read_times,
    said_around,
    say_assumed,
    unit_beside,
)
from aggregator.inputs.tables.sentinels import without_sentinels
from aggregator.inputs.tables.stamps import HOUR_S
from aggregator.inputs.tables.table import fold, quote
from aggregator.inputs.tables.zones import offset_at, show_time, wall_clock
from aggregator.models.series import Floats, Series
from aggregator.planning.peaks.load import GridLoad

MOST_MW = 2_000_000
_MW_PER = {"k": 0.001, "m": 1.0, "g": 1000.0, "万": 10.0}
_UNIT = re.compile(r"(?<![a-z])(万k|[kmg]|kilo|mega|giga) ?w(?:atts?)? ?(h(?:ours?)?)?(?![a-z])")
_TITLED = re.compile(r"(\bin |\(|\[|^(?:load )?units?:? )([a-z]+(?: hours?)?)(?![/a-z])")
_USUAL_MW = 100, 200_000
"""PJM, among the largest grids, peaks at about 165,000."""
_OTHER_UNIT = "If it is in another unit, add (kW) or (GW) to its heading."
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
    if source.layout.caveat:
        choices.note(f"{path}: {source.layout.caveat}")
    load_mw, unit = _megawatts(source, "value", choices)
    has_forecast = "forecast" in source.columns.cells
    forecast_mw = _megawatts(source, "forecast", choices)[0] if has_forecast else np.nan * load_mw
    ratios = (forecast_mw / load_mw)[np.isfinite(forecast_mw + load_mw)]
    if len(ratios) and not 0.5 < (ratio := np.median(ratios)) < 2:
        raise InputError(
            f"{path}: its forecast is {ratio:.2g} times its load. Give both for one grid, in one "
            "unit and without thousands separators."
        )
    times = read_times(source, np.fmax(load_mw, forecast_mw), choices, intervals=True)
    zone = choices.zone or times.zone or UTC
    if unit.endswith("h"):
        per_hour = HOUR_S / np.median(steps_of(np.unique(times.time_s), HOUR_S))
        load_mw, forecast_mw = load_mw * per_hour, forecast_mw * per_hour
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
    load, forecast = _without_spikes(load, choices), _without_spikes(forecast, choices)
    say_assumed(path, unit, times.clock, times.written, choices.note)
    return SystemLoad(load, forecast)


def _megawatts(source: Extract, role: str, choices: Choices) -> tuple[Floats, str]:
    """In MW, or in MWh if that is the file's kind of unit. Publishers write 0 for no value."""
    columns, mark = source.columns, source.layout.thousands
    columns.cells[role] = [cell.replace(mark, "") for cell in columns.cells[role]]
    found = read_numbers(columns, role, units="[kmg]wh?", missing="missing|empty|nan")
    doubt_points(columns, role, choices.note)
    values = without_sentinels(columns, role, found.values, (0, 998), choices.note)
    headings = (fold(columns.headings[each]).replace("_", " ") for each in (role, "value"))
    around = [] if source.layout.publisher else said_around(source)
    titles = (each[2] for each in map(_TITLED.search, around) if each)
    places = (found.unit, *headings, unit_beside(source, choices), *titles)
    said = next(filter(None, map(_UNIT.search, places)), None)
    prefix = said[1][0] if said else "m"
    values = values * _MW_PER[prefix]
    remedy = " MW. Correct or empty the cell" + ("." if said else f". {_OTHER_UNIT}")
    check_range(columns, role, values, 0, MOST_MW, remedy)
    values = np.where(values > 0, values, np.nan)
    is_assumed = role == "value" and not (said or source.layout.publisher) and (values > 0).any()
    if is_assumed and not _USUAL_MW[0] <= (median := np.nanmedian(values)) <= _USUAL_MW[1]:
        choices.note(f"{source.path}: few grids have a load of {median:,.6g} MW. {_OTHER_UNIT}")
    name = {"k": "kW", "万": "万kW"}.get(prefix, f"{prefix.upper()}W")
    return values, name + "h" * bool(said and said[2])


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
