"""A file of any kind as the intervals that the store keeps."""

from datetime import tzinfo
from pathlib import Path
from typing import NamedTuple

import numpy as np

from aggregator.errors import InputError
from aggregator.inputs.gaps import GapRule, fill_gaps, steps_of
from aggregator.inputs.prices import PRICE_GAPS, read_prices
from aggregator.inputs.signals import SIGNAL_GAPS, read_signal
from aggregator.inputs.system_load import read_system_load
from aggregator.inputs.tables.choices import Choices
from aggregator.inputs.tables.readings import Readings
from aggregator.inputs.tables.zones import day_span
from aggregator.inputs.weather import WEATHER_GAPS, read_weather
from aggregator.storage.series_table import Intervals, Kind

NOUNS = {
    "prices": "day-ahead prices",
    "realtime": "real-time prices",
    "forecast": "forecast",
    "observations": "observations",
    "signal": "regulation signal",
    "load": "grid's load",
}
_WEATHER_KINDS: dict[str, tuple[Kind, Kind]] = {
    "forecast": ("outdoor", "sun"),
    "observations": ("observed outdoor", "observed sun"),
}


class Content(NamedTuple):
    """Of one file."""

    series: dict[Kind, Intervals]
    """The first is the file's own: its prices, its temperature or its signal."""
    notes: list[str]
    currency: str = ""

    @property
    def own(self) -> tuple[Kind, Intervals]:
        return next(iter(self.series.items()))


def read_content(
    kind: str, path: Path, choices: Choices, zone: tzinfo, notes: list[str]
) -> Content:
    """`zone` is the fleet's, and `notes` is where `choices` puts its own."""
    if kind in _WEATHER_KINDS:
        weather = read_weather(path, choices)
        outdoor, sun = _WEATHER_KINDS[kind]
        found = {outdoor: _intervals(weather.outdoor_c, WEATHER_GAPS, notes)}
        if weather.solar_w_m2:
            found[sun] = _intervals(weather.solar_w_m2, WEATHER_GAPS, [])
        return Content(found, notes)
    if kind == "load":
        load = read_system_load(path, choices)
        both: dict[Kind, Readings] = {"load": load.load_mw, "load forecast": load.forecast_mw}
        hours = {k: Intervals(r.time_s, r.time_s + 3600, r.values) for k, r in both.items()}
        return Content({k: each for k, each in hours.items() if len(each.values)}, notes)
    if kind == "signal":
        read = read_signal(path, choices)
        if not (read.dated or read.day):
            raise InputError(f"{path}: its times have no date. Give each row its full time.")
        signal, zone = _intervals(read.signal, SIGNAL_GAPS, notes), choices.zone or zone
        shift_s = 0 if read.dated or not read.day else day_span(read.day, 1, zone)[0]
        signal = Intervals(signal.start_s + shift_s, signal.end_s + shift_s, signal.values)
        return Content({"signal": signal}, notes)
    prices = read_prices(path, choices)
    per_mwh = _intervals(prices.per_mwh, PRICE_GAPS, notes)
    return Content(
        {"realtime" if kind == "realtime" else "prices": per_mwh}, notes, prices.currency
    )


def _intervals(readings: Readings, rule: GapRule, notes: list[str]) -> Intervals:
    filled = fill_gaps(readings, rule, None, notes.append)
    start_s, first = np.unique(filled.time_s.round(), return_index=True)
    step_s = steps_of(start_s, rule.longest_step_s)
    if not rule.held:
        step_s = np.maximum(step_s, 3600)
    next_s = np.r_[start_s[1:], np.inf]
    end_s = np.where(next_s - start_s < 1.5 * step_s, next_s, start_s + step_s)
    return Intervals(start_s, end_s, filled.values[first])
