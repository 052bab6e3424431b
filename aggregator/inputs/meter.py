"""A meter file: what one home drew, beside what it was told to draw."""

from dataclasses import dataclass
from datetime import UTC, date, datetime
from pathlib import Path

import numpy as np

from aggregator.errors import InputError
from aggregator.inputs.gaps import steps_of
from aggregator.inputs.isolation import isolated
from aggregator.inputs.tables.choices import Choices
from aggregator.inputs.tables.extract import Extract
from aggregator.inputs.tables.layouts import Layout
from aggregator.inputs.tables.numbers import check_range, read_filled, read_numbers
from aggregator.inputs.tables.readings import in_order, read_times
from aggregator.inputs.tables.records import read_records
from aggregator.models.series import Floats

MAX_KW = 10_000
MAX_DAYS = 1100

_COLUMNS = {"time": "time(stamp)?|datetime", "meter_kw": "meterkw", "dispatched_kw": "dispatchedkw"}


@dataclass(frozen=True)
class MeterDays:
    """A row for each day and a column for each hour of the clock, NaN where readings lack."""

    days: list[date]
    meter_kw: Floats
    dispatched_kw: Floats


@isolated
def read_meter(path: Path, choices: Choices) -> MeterDays:
    columns = read_records(path, _COLUMNS, {}, choices.note)
    columns.cells["stamp"] = columns.cells.pop("time")
    columns.headings["stamp"] = columns.headings.pop("time")
    source = Extract(path, Layout("", {}), columns, "")
    meter_kw = read_numbers(columns, "meter_kw", units="kw").values
    check_range(columns, "meter_kw", meter_kw, -MAX_KW, MAX_KW, ". Give it in kW.")
    dispatched_kw = read_filled(columns, "dispatched_kw", -MAX_KW, MAX_KW, "kw", blank=0).values
    dispatched_kw[np.isnan(meter_kw)] = np.nan
    if np.isnan(meter_kw).all():
        raise columns.error(0, "meter_kw has no value in this or any row. Export the file again.")
    times = read_times(source, meter_kw, choices, intervals=True)
    zone = choices.zone or times.zone or UTC
    meter = in_order(source, "meter_kw", times.time_s, meter_kw, zone)
    dispatched = in_order(source, "dispatched_kw", times.time_s, dispatched_kw, zone)

    clocks = [datetime.fromtimestamp(at_s, zone) for at_s in meter.time_s.tolist()]
    ordinals, rows = np.unique([clock.toordinal() for clock in clocks], return_inverse=True)
    if len(ordinals) > MAX_DAYS:
        raise InputError(f"{path}: it has {len(ordinals):,} days. Give at most {MAX_DAYS:,}.")
    slots, step_s = rows * 24 + [clock.hour for clock in clocks], steps_of(meter.time_s, 3600)
    covered_s = np.bincount(slots, step_s, 24 * len(ordinals))
    covered_s[covered_s < 3600] = np.nan

    def by_hour(power_kw: Floats) -> Floats:
        return (np.bincount(slots, power_kw * step_s, len(covered_s)) / covered_s).reshape(-1, 24)

    days = [date.fromordinal(ordinal) for ordinal in ordinals.tolist()]
    return MeterDays(days, by_hour(meter.values), by_hour(dispatched.values))
