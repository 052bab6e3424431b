"""Outdoor temperature and sun: as a file has them, and over the days of a run."""

import re
from dataclasses import dataclass, replace
from datetime import UTC, datetime, tzinfo
from pathlib import Path

import numpy as np

from aggregator.errors import InputError
from aggregator.inputs.gaps import GapRule, fill_gaps, steps_of
from aggregator.inputs.isolation import isolated
from aggregator.inputs.tables.choices import TEMPERATURE_UNITS, Choices
from aggregator.inputs.tables.extract import Extract, extract
from aggregator.inputs.tables.layouts import WEATHER
from aggregator.inputs.tables.numbers import check_range, read_numbers
from aggregator.inputs.tables.readings import (
    Readings,
    RowTimes,
    in_order,
    read_times,
    said_around,
    say_assumed,
    stated,
    unit_beside,
)
from aggregator.inputs.tables.sentinels import without_sentinels
from aggregator.inputs.tables.stamps import DAY_S, HOUR_S
from aggregator.inputs.tables.table import Note, fold, quote
from aggregator.inputs.tables.zones import offset_at, wall_clock
from aggregator.inputs.typical_year import onto_years, years_of
from aggregator.models.series import Floats, Series, Weather

CLEAR_PEAK_W_M2 = 900
WARM_UP_DAYS = 2
WEATHER_GAPS = GapRule(
    "temperature", longest_step_s=3 * HOUR_S, longest_gap_s=3 * HOUR_S, held=False
)

_SUN_GAPS = replace(WEATHER_GAPS, noun="sun")
_SUNRISE_H, _SUNSET_H = 6, 20
_NOMINAL_YEAR = 2001
_LOWEST, _HIGHEST = {"C": -90, "F": -130, "K": 183}, {"C": 60, "F": 140, "K": 333}
"""The coldest and hottest air ever measured, with a little to spare."""
_DEGREES = r"(?:°|deg(?:rees)?)? ?(?:[cfk]|celsius|fahrenheit|kelvin)?"
_UNIT = re.compile(
    r"(?:[^a-z]|^|deg(?:rees?)?|temp|temperature|outdoor|bulb|tmp)([cfk]|celsius|fahrenheit|kelvin)(?:[^a-z]|$)"
)
_TITLED = re.compile(
    r"(?:temp|unit|uom)\D*?(°[cf]\b|deg(?:rees?)? ?[cf]\b|celsius|fahrenheit|kelvin|\([cfk]\)"
    r"|(?<=[ts:] )[cfk]$|metric$|imperial$)"
)
_SYSTEMS = {"metric": "c", "imperial": "f"}


@dataclass(frozen=True)
class WeatherReadings:
    outdoor_c: Readings
    solar_w_m2: Readings | None


@isolated
def read_weather(path: Path, choices: Choices, years: range | None = None) -> WeatherReadings:
    """A file's readings. A typical year is placed in each of `years`."""
    source = extract(path, WEATHER, choices)
    if choices.node and not source.node:
        choices.note(f"{path}: it names no places, so {choices.node_flag} has no effect.")
    times, values_c, unit = _temperatures(source, choices)
    outdoor = in_order(source, "value", times.time_s, values_c, times.zone or UTC)
    _doubt_warm_nights(outdoor, choices)
    sun = _sun(source, times.time_s, outdoor.zone, choices.note)
    typical = source.layout.typical_year
    own_years = years_of(outdoor) if typical != "never" else set()
    mixed = len(own_years) > 2
    if mixed or (typical == "always" and years):
        if years is None:
            years = range(_NOMINAL_YEAR, _NOMINAL_YEAR + 1)
            another = " --day gives another." * choices.node_flag.startswith("--")
            choices.note(f"{path}: a typical year, shown as {_NOMINAL_YEAR}.{another}")
        outdoor, sun = onto_years(outdoor, years), sun and onto_years(sun, years)
    if sun and source.layout.sun_is_past_mean:
        sun = replace(sun, time_s=sun.time_s - np.median(steps_of(sun.time_s, HOUR_S)) / 2)
    say_assumed(path, unit if unit == "K" else f"°{unit}", times.clock, times.written, choices.note)
    return WeatherReadings(outdoor, sun)


def weather_over(
    readings: WeatherReadings, start_s: int, end_s: int, zone: tzinfo, note: Note
) -> tuple[Weather, bool]:
    """The weather of a run and its warm-up, and whether the file itself has the warm-up."""
    outdoor, complete = _with_warm_up(
        replace(readings.outdoor_c, zone=zone), WEATHER_GAPS, start_s, end_s, note
    )
    if readings.solar_w_m2:
        sun = replace(readings.solar_w_m2, zone=zone)
        try:
            # The sun's gaps are mostly the temperature's too, and the user has been told of those.
            return Weather(
                outdoor, _with_warm_up(sun, _SUN_GAPS, start_s, end_s, _mute)[0]
            ), complete
        except InputError:
            note(f"{sun.path}: its sun does not cover these days, so they are taken as clear.")
    return Weather(outdoor, clear_sky(start_s - WARM_UP_DAYS * DAY_S, end_s, zone)), complete


def clear_sky(start_s: float, end_s: float, zone: tzinfo) -> Series:
    """Clear summer days: half a sine from 06:00 to 20:00 by the clock, 900 W/m² at 13:00."""
    time_s = np.arange(start_s // 600 * 600, end_s + 600, 600, dtype=np.float64)
    # The clock is read once an hour. It changes only at night, when that makes no difference.
    clocks = (datetime.fromtimestamp(at_s, zone) for at_s in time_s[::6].tolist())
    hourly = np.array([clock.hour + clock.minute / 60 for clock in clocks])
    hour = (hourly[:, None] + np.arange(6) / 6).ravel()[: len(time_s)]
    daylight = (hour - _SUNRISE_H) / (_SUNSET_H - _SUNRISE_H)
    is_day = (daylight > 0) & (daylight < 1)
    return Series(time_s, np.where(is_day, CLEAR_PEAK_W_M2 * np.sin(np.pi * daylight), 0.0))


def _with_warm_up(
    readings: Readings, rule: GapRule, start_s: int, end_s: int, note: Note
) -> tuple[Series, bool]:
    fill_gaps(readings, rule, (start_s, end_s), note)
    # Joining the readings by lines is what fills the gaps that were just let through.
    whole = Series(readings.time_s, readings.values)
    times, values = [], []
    complete = True
    for from_s in range(start_s - WARM_UP_DAYS * DAY_S, start_s, DAY_S):
        source_s = from_s
        try:
            fill_gaps(readings, rule, (from_s, from_s + DAY_S), _mute)
        except InputError:
            source_s, complete = start_s, False
        time_s = _times_within(whole, source_s, source_s + DAY_S - 1)
        times.append(time_s + from_s - source_s)
        values.append(whole.at(time_s))
    time_s = _times_within(whole, start_s, end_s)
    series = Series(np.concatenate([*times, time_s]), np.concatenate([*values, whole.at(time_s)]))
    return series, complete


def _times_within(series: Series, start_s: float, end_s: float) -> Floats:
    inside_s = series.time_s[(series.time_s > start_s) & (series.time_s < end_s)]
    return np.concatenate([[start_s], inside_s, [end_s]])


def _doubt_warm_nights(outdoor: Readings, choices: Choices) -> None:
    """By a daily wave and a trend, fitted to the last month."""
    zone = choices.zone or outdoor.zone
    recent = outdoor.time_s > outdoor.time_s[-1] - 30 * DAY_S
    time_s, values_c = outdoor.time_s[recent], outdoor.values[recent]
    if zone is UTC or len(time_s) < 16 or np.ptp(time_s) < 2 * DAY_S - 3 * HOUR_S:
        return
    angle = (time_s + offset_at(zone, wall_clock(time_s[-1]))) * 2 * np.pi / DAY_S
    terms = np.c_[np.cos(angle), np.sin(angle), np.ones(len(angle)), angle - angle[0]]
    cosine, sine, *_ = np.linalg.lstsq(terms, values_c)[0]
    hour = np.arctan2(sine, cosine) * 12 / np.pi % 24
    if np.hypot(cosine, sine) > 1.5 and not 10 <= hour <= 19:
        choices.note(
            f"{outdoor.path}: it is warmest at about {hour:.0f}:00 in {zone}, so its times may "
            f"be of another zone. If they name none, give theirs as {choices.zone_flag}."
        )


def _mute(text: str) -> None:
    pass


def _temperatures(source: Extract, choices: Choices) -> tuple[RowTimes, Floats, str]:
    """In °C, and the unit that the file has."""
    columns, layout = source.columns, source.layout
    if layout.number:
        found_numbers = (re.fullmatch(layout.number, cell) for cell in columns.cells["value"])
        columns.cells["value"] = [each[1] if each else "" for each in found_numbers]
    numbers = read_numbers(columns, "value", units=_DEGREES, missing=layout.missing)
    table, heading = columns.tables[0], columns.headings["value"]
    titles = (found[1] for found in map(_TITLED.search, said_around(source)) if found)
    statements = (
        *(numbers.unit, heading, unit_beside(source, choices), stated(table, "temperatureunits")),
        *(layout.unit, *(_SYSTEMS.get(each, each) for each in titles if not layout.publisher)),
    )
    own = next((found[1][0].upper() for s in statements if (found := _UNIT.search(fold(s)))), "")
    given, flag = (choices.unit or "").upper(), choices.flag("unit")
    if own and given and own != given:
        choices.note(f"{source.path}: the file says that it is in °{own}, so {flag} is not used.")
    unit = own or given or (layout.unit_of_station(source.node) if layout.unit_of_station else "")
    believed = _LOWEST["C"] / layout.scale, _HIGHEST["C" if unit == "C" else "F"] / layout.scale
    values = without_sentinels(columns, "value", numbers.values, believed, choices.note)
    known = values[np.isfinite(values)]
    if (
        not own
        and unit != "K"
        and len(known)
        and _LOWEST["K"] < known.min() <= known.max() < _HIGHEST["K"]
    ):
        choices.note(
            f"{source.path}: only in kelvin can these be temperatures, so they are read so."
        )
        unit = "K"
    no_unit = f"{quote(heading)} does not say its unit. Give {flag} C or {flag} F."
    try:
        times = read_times(source, values, choices, intervals=False)
    except InputError as error:
        # A file without a zone seldom has a unit, and one message saves the user a second try.
        raise (error if unit else InputError(f"{error} Also, {no_unit}")) from None
    if unit not in TEMPERATURE_UNITS:
        raise table.error(no_unit)
    values = values * layout.scale
    low, high = _LOWEST[unit], _HIGHEST[unit]
    remedy = "Correct or empty the cell" + ("" if own else f", or check {flag}")
    check_range(columns, "value", values, low, high, f" °{unit}. {remedy}.")
    return times, {"C": values, "F": (values - 32) / 1.8, "K": values - 273.15}[unit], unit


def _sun(source: Extract, time_s: Floats, zone: tzinfo, note: Note) -> Readings | None:
    columns = source.columns
    if "sun" not in columns.cells:
        return None
    values = read_numbers(columns, "sun", units=r"w/m\^?2", missing=source.layout.missing).values
    # A pyranometer reads a little below zero at night.
    values = without_sentinels(columns, "sun", values, (-50, 2000), note)
    check_range(columns, "sun", values, -50, 2000, " W/m². Correct or empty the cell.")
    sun = in_order(source, "sun", time_s, np.maximum(values, 0), zone)
    return sun if len(sun.values) else None
