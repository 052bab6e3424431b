"""A meter file: what one home drew, beside what it was told to draw."""

from dataclasses import dataclass
from datetime import UTC, date, datetime, tzinfo
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from aggregator.errors import InputError
from aggregator.inputs.gaps import steps_of
from aggregator.inputs.isolation import isolated
from aggregator.inputs.tables.choices import Choices
from aggregator.inputs.tables.extract import Extract
from aggregator.inputs.tables.layouts import Layout
from aggregator.inputs.tables.numbers import check_range, read_filled, read_numbers
from aggregator.inputs.tables.readings import Readings, in_order, read_times, say_assumed
from aggregator.inputs.tables.records import read_records
from aggregator.inputs.tables.sentinels import without_sentinels
from aggregator.inputs.tables.table import column_key, read_tables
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
    source = _extract(path, _COLUMNS, choices)
    columns = source.columns
    meter_kw = read_numbers(columns, "meter_kw", units="kw").values
    meter_kw = without_sentinels(columns, "meter_kw", meter_kw, (-98, 998), choices.note)
    check_range(columns, "meter_kw", meter_kw, -MAX_KW, MAX_KW, ". Give it in kW.")
    dispatched_kw = read_filled(columns, "dispatched_kw", -MAX_KW, MAX_KW, "kw", blank=0).values
    dispatched_kw[np.isnan(meter_kw)] = np.nan
    if np.isnan(meter_kw).all():
        raise columns.error(0, "meter_kw has no value in this or any row. Export the file again.")
    times = read_times(source, meter_kw, choices, intervals=True)
    zone = choices.zone or times.zone or UTC
    meter = in_order(source, "meter_kw", times.time_s, meter_kw, zone)
    dispatched = in_order(source, "dispatched_kw", times.time_s, dispatched_kw, zone)
    say_assumed(path, "kW", times.clock, times.written, choices.note)
    return by_day(meter, steps_of(meter.time_s, 3600), dispatched)


@isolated
def has_dispatch(path: Path) -> bool:
    """Whether it is a file for `read_meter`, and not a utility's."""

    def rank(header: list[str], first_row: list[str]) -> int | None:
        return 0 if any(column_key(name).startswith("dispatch") for name in header) else None

    try:
        return any(read_tables(path, rank, "", lambda text: None))
    except InputError:
        return False


@isolated
def read_dispatch(path: Path, choices: Choices) -> Readings:
    source = _extract(path, {name: _COLUMNS[name] for name in ("time", "dispatched_kw")}, choices)
    power_kw = read_filled(source.columns, "dispatched_kw", -MAX_KW, MAX_KW, "kw", blank=0).values
    times = read_times(source, power_kw, choices, intervals=True)
    zone = choices.zone or times.zone or UTC
    return in_order(source, "dispatched_kw", times.time_s, power_kw, zone)


def by_day(meter: Readings, step_s: Floats, dispatched: Readings) -> MeterDays:
    """The meter's days, in its zone. `step_s` is the interval of each of its readings."""
    ordinals = np.unique(_hours(meter.time_s, meter.zone) // 24)
    if len(ordinals) > MAX_DAYS:
        raise InputError(f"{meter.path}: it has {len(ordinals):,} days. Give at most {MAX_DAYS:,}.")

    def by_hour(power: Readings, step_s: Floats) -> Floats:
        day, hour = np.divmod(_hours(power.time_s, meter.zone), 24)
        kept, count = np.isin(day, ordinals), 24 * len(ordinals)
        slots = (24 * np.searchsorted(ordinals, day) + hour)[kept]
        covered_s = np.bincount(slots, step_s[kept], count)
        energy_kws = np.bincount(slots, (power.values * step_s)[kept], count)
        return (energy_kws / np.where(covered_s < 3600, np.nan, covered_s)).reshape(-1, 24)

    days = [date.fromordinal(ordinal) for ordinal in ordinals.tolist()]
    dispatched_kw = by_hour(dispatched, steps_of(dispatched.time_s, 3600))
    if np.isnan(dispatched_kw).all() and dispatched.path != meter.path:
        raise InputError(
            f"{dispatched.path}: it has no whole hour from {days[0]} to {days[-1]}, the meter's "
            "days. Give a row for every hour or less of those."
        )
    return MeterDays(days, by_hour(meter, step_s), dispatched_kw)


def _hours(time_s: Floats, zone: tzinfo) -> NDArray[np.int64]:
    """By the clock, from the calendar's first day."""
    clocks = (datetime.fromtimestamp(at_s, zone) for at_s in time_s.tolist())
    return np.array([24 * clock.toordinal() + clock.hour for clock in clocks])


def _extract(path: Path, wanted: dict[str, str], choices: Choices) -> Extract:
    columns = read_records(path, wanted, {}, choices.note)
    columns.cells["stamp"] = columns.cells.pop("time")
    columns.headings["stamp"] = columns.headings.pop("time")
    return Extract(path, Layout("", {}), columns, "")
