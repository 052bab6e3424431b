"""What a resource did about a regulation signal, from a file of its own or from a fleet.csv."""

from dataclasses import replace
from datetime import UTC, datetime, time
from pathlib import Path

import numpy as np

from aggregator.errors import InputError
from aggregator.inputs.gaps import fill_gaps
from aggregator.inputs.isolation import isolated
from aggregator.inputs.signals import SIGNAL_GAPS, SignalReadings, undated_times
from aggregator.inputs.tables.choices import Choices
from aggregator.inputs.tables.extract import extract
from aggregator.inputs.tables.layouts import SIGNALS
from aggregator.inputs.tables.numbers import check_range, read_numbers
from aggregator.inputs.tables.readings import Readings, in_order, read_times
from aggregator.inputs.tables.sentinels import without_sentinels
from aggregator.inputs.tables.stamps import DAY_S
from aggregator.inputs.tables.table import Note
from aggregator.models.series import Floats, Series

MAX_DAYS = 366

_LARGEST = 1e12
_RESPONSES = replace(
    SIGNALS,
    noun="response",
    value=".*response.*|(power|load)(kw)?|kw|value",
    expected="the columns seconds and response, or time and power_kw",
)
_FLEET = replace(_RESPONSES, expected="the fleet.csv of `simulate regulate` or `simulate price`")
_FLEET_COLUMNS = ("power_kw", "reference_kw", "basepoint_kw")


@isolated
def read_response(path: Path, choices: Choices) -> SignalReadings:
    source = extract(path, _RESPONSES, choices)
    values = read_numbers(source.columns, "value", units="kw").values
    values = without_sentinels(source.columns, "value", values, (-998, 998), choices.note)
    check_range(source.columns, "value", values, -_LARGEST, _LARGEST, ". Correct the cell.")
    time_s, zone = undated_times(source.columns), choices.zone
    dated = time_s is None
    if time_s is None:
        times = read_times(source, values, choices, intervals=False)
        time_s, zone = times.time_s, zone or times.zone
    return SignalReadings(in_order(source, "value", time_s, values, zone or UTC), dated)


@isolated
def read_fleet_run(path: Path, choices: Choices) -> list[SignalReadings]:
    """The power, the reference and the basepoint."""
    header = extract(path, _FLEET, replace(choices, node=None)).columns.tables[0]
    remedy = f"Give {_FLEET.expected}, or a signal file and then a response file."
    if absent := [name for name in _FLEET_COLUMNS if name not in header.header]:
        raise header.error(f"there is no column {absent[0]}. {remedy}")
    basepoints = extract(path, _FLEET, replace(choices, node="basepoint_kw")).columns
    if not any(basepoints.cells["value"]):
        raise header.error(f"basepoint_kw is empty, so this run sold no regulation. {remedy}")
    return [read_response(path, replace(choices, node=name)) for name in _FLEET_COLUMNS]


def sample_together(
    files: list[SignalReadings], step_s: float, note: Note
) -> tuple[Floats, list[Floats]]:
    """The times that all files cover, a step apart, and the values that then held in each.

    Times without a date count from the midnight before the first dated row.
    """
    midnight_s = 0.0
    for dated in [file.signal for file in files if file.dated][:1]:
        day = datetime.fromtimestamp(dated.time_s[0], dated.zone).date()
        midnight_s = datetime.combine(day, time(), dated.zone).timestamp()
    parts = [
        file.signal if file.dated else replace(file.signal, time_s=file.signal.time_s + midnight_s)
        for file in files
    ]
    start_s, end_s = max(p.time_s[0] for p in parts), min(p.time_s[-1] for p in parts)
    names = " and ".join(dict.fromkeys(str(part.path) for part in parts))
    if end_s < start_s:
        raise InputError(f"{names} have no time in common. Give files for the same period.")
    if end_s - start_s > MAX_DAYS * DAY_S:
        raise InputError(f"{names}: the rows span over {MAX_DAYS} days. Score a part at a time.")
    time_s = start_s + step_s * np.arange((end_s - start_s) // step_s + 1)
    return time_s, [_sampled(part, time_s, (start_s, end_s), note) for part in parts]


def _sampled(part: Readings, time_s: Floats, span: tuple[float, float], note: Note) -> Floats:
    filled = fill_gaps(part, replace(SIGNAL_GAPS, noun="value"), span, note)
    return Series(filled.time_s, filled.values, held=True).at(time_s)
