"""A regulation signal, from -1 to 1."""

import re
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime
from pathlib import Path

import numpy as np

from aggregator.inputs.gaps import GapRule, fill_gaps, not_covered
from aggregator.inputs.isolation import isolated
from aggregator.inputs.tables.choices import Choices
from aggregator.inputs.tables.extract import day_columns, extract
from aggregator.inputs.tables.headings import words_of, zone_said
from aggregator.inputs.tables.layouts import SIGNALS
from aggregator.inputs.tables.numbers import check_range, read_filled, read_numbers
from aggregator.inputs.tables.readings import Readings, in_order, read_times, say_assumed
from aggregator.inputs.tables.sentinels import without_sentinels
from aggregator.inputs.tables.stamps import DAY_S, HOUR_S, parse_clock, parse_stamp
from aggregator.inputs.tables.table import Columns, Note, fold
from aggregator.inputs.tables.wall_times import parse_column
from aggregator.inputs.tables.zones import day_span, parse_zone
from aggregator.models.series import Floats, Series

SIGNAL_GAPS = GapRule("signal", longest_step_s=HOUR_S, longest_gap_s=60, held=True)

_LIMIT = 1.001  # Published signals are rounded, some to just past their end stops.
_CLIPPED = 1.05
_TIME_UNITS_S = {r"\b(ms|millisec\w*)\b": 0.001, r"\bmin(utes?)?\b": 60, r"\b(h|hours?)\b": 3600}


@dataclass(frozen=True)
class SignalReadings:
    signal: Readings
    dated: bool
    """False if its times are seconds from the midnight of whichever day is run."""
    day: date | None = None
    """The day that its column is named for."""


def load_signal(
    path: Path,
    midnight_s: int,
    *,
    node: str | None = None,
    timezone: str | None = None,
    note: Note,
    day: date | None = None,
    days: int = 1,
    date_order: str | None = None,
    node_flag: str = "--node",
) -> Series:
    """The signal for the `days` that begin at `midnight_s`, of which it may cover only a part.

    Of a column for each day, `node` picks one, else `day`, which by default is that of the run.
    """
    zone = parse_zone(timezone)
    day = day or datetime.fromtimestamp(midnight_s + DAY_S // 2, zone or UTC).date()
    read = read_signal(path, Choices(note, node, zone, None, date_order, day, node_flag))
    signal = read.signal
    if not read.dated:
        signal = replace(signal, time_s=signal.time_s + midnight_s)
    signal = signal_within(signal, midnight_s, midnight_s + days * DAY_S, note)
    return Series(signal.time_s, signal.values, held=True)


@isolated
def read_signal(path: Path, choices: Choices) -> SignalReadings:
    source = extract(path, SIGNALS, choices)
    columns = source.columns
    values = read_numbers(columns, "value").values
    in_percent = re.search("%|percent", fold(columns.headings["value"]))
    unit = "a share from -1 to 1"
    most = 100 if in_percent or np.nanmedian(np.r_[abs(values), 0]) > _CLIPPED else 1
    values = without_sentinels(columns, "value", values, (-most, most), choices.note)
    if in_percent:
        if (abs(values) > _CLIPPED).any():
            values, unit = values / 100, "percent"
        else:
            choices.note(
                f"{path}: its heading says %, but no value is past ±1, so 1 is taken as all."
            )
    if choices.node and not (source.node or parse_stamp(choices.node)):
        choices.note(f"{path}: it has one signal, so {choices.node_flag} has no effect.")
    remedy = ". Divide the signal by its full scale."
    check_range(columns, "value", np.where(abs(values) > _CLIPPED, values, 0), -1, 1, remedy)
    if (past := abs(values) > _LIMIT).any():
        choices.note(f"{path}: {past.sum():,} values are a little past ±1, and are clipped to it.")
        values = values.clip(-1, 1)
    time_s = undated_times(columns)
    if time_s is not None:
        signal = in_order(source, "value", time_s, values, choices.zone or UTC)
        own_day = day_columns(columns.tables[0], choices).get(source.node)
        own_zone = zone_said(columns.headings.get("stamp", ""))
        clock = f"counted from midnight in {own_zone or 'the zone of the run'}"
        say_assumed(path, unit, clock, "start", choices.note)
        if own_zone and (day := choices.day or own_day):
            midnight_s = day_span(day, 1, own_zone)[0]
            return SignalReadings(replace(signal, time_s=signal.time_s + midnight_s), True)
        return SignalReadings(signal, False, own_day)
    times = read_times(source, values, choices, intervals=False)
    zone = choices.zone or times.zone or UTC
    signal = in_order(source, "value", times.time_s, values, zone)
    say_assumed(path, unit, times.clock, "start", choices.note)
    return SignalReadings(signal, True)


def signal_within(signal: Readings, start_s: float, end_s: float, note: Note) -> Readings:
    """The signal, if it has rows from `start_s` up to `end_s` and no long gap between those."""
    inside_s = signal.time_s[(signal.time_s >= start_s) & (signal.time_s < end_s)]
    if len(inside_s) == 0:
        raise not_covered(signal, "signal", (start_s, end_s))
    return fill_gaps(signal, SIGNAL_GAPS, (inside_s[0], inside_s[-1]), note)


def undated_times(columns: Columns) -> Floats | None:
    """Seconds from midnight, or None if the rows have dates."""
    if "seconds" in columns.cells:
        words = words_of(columns.headings["seconds"])
        unit_s = next((s for said, s in _TIME_UNITS_S.items() if re.search(said, words)), 1)
        return unit_s * read_filled(columns, "seconds", 0, 366 * DAY_S / unit_s, "s|sec").values
    cells = columns.cells.get("stamp")
    if cells is None or "clock" in columns.cells:
        return None
    # As a spreadsheet's dates, 57600 and 57602 would be days apart.
    if parse_stamp(cells[0]) and not all(cell.isdigit() and len(cell) < 8 for cell in cells[:2]):
        return None
    if ":" not in cells[0]:
        raise columns.error(
            0,
            "the time is neither a date nor a time of day such as 16:00:02. "
            "If it counts seconds from midnight, name the column seconds.",
        )
    clocks = parse_column(columns, "stamp", parse_clock, "a time of day like 16:00:02")
    # PJM ends a day with the next one's 0:00:00.
    return np.unwrap([clock.seconds for clock in clocks], discont=0.75 * DAY_S, period=DAY_S)
