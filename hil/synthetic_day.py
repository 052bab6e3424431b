"""Made-up days for when no files are given: hot with a dear afternoon, cold, and between."""

from dataclasses import replace
from datetime import date, datetime, tzinfo
from math import pi, sin
from zoneinfo import ZoneInfo

import numpy as np

from aggregator.inputs.tables.zones import day_span
from aggregator.inputs.weather import clear_sky
from aggregator.models.series import Conditions, Series, Weather
from shared.programs import PERIOD_S

_PRICE_PER_MWH = (
    *(26, 23, 21, 20, 20, 22, 25, 27, 29, 32, 37, 44),
    *(55, 72, 105, 190, 320, 240, 110, 62, 47, 39, 33, 28),
)


_WINTER_PRICE_PER_MWH = (
    *(30, 28, 28, 31, 42, 75, 190, 260, 140, 70, 45, 34),
    *(28, 25, 25, 28, 42, 85, 120, 105, 75, 55, 42, 34),
)
_SEASONS = {
    "cool": (7, 31, 5.5, _PRICE_PER_MWH),
    "heat": (1, 3, 5.5, _WINTER_PRICE_PER_MWH),
    "auto": (3, 18, 9, _WINTER_PRICE_PER_MWH),
}
"""For each mode: the month, the mean outdoors and its swing, and the prices."""


def synthetic_day(mode: str = "cool") -> Conditions:
    month, mean_c, swing_c, price_per_mwh = _SEASONS[mode]
    zone = ZoneInfo("America/Chicago")
    start_s = int(datetime(2025, month, 15, tzinfo=zone).timestamp())
    hour = np.arange(-48, 24.25, 0.25)
    outdoor_c = Series(start_s + 3600 * hour, mean_c + swing_c * np.cos((hour - 16) * np.pi / 12))
    prices = Series(start_s + 3600.0 * np.arange(24), np.array(price_per_mwh, float), held=True)
    end_s = start_s + 86_400
    weather = Weather(outdoor_c, clear_sky(outdoor_c.time_s[0], end_s, zone))
    return Conditions(start_s, end_s, zone, prices, weather, "a synthetic day", "$")


def repeated(day: Conditions, days: int) -> Conditions:
    """One day, over and over."""
    end_s = day.start_s + days * 86_400
    time_s = np.arange(day.start_s - 2 * 86_400, end_s + 1, PERIOD_S, dtype=np.float64)
    in_day_s = day.start_s + (time_s - day.start_s) % 86_400
    weather = Weather(*(Series(time_s, column) for column in day.weather.table(in_day_s).T.copy()))
    prices = Series(time_s, day.price_per_mwh.at(in_day_s), held=True)
    return replace(day, end_s=end_s, price_per_mwh=prices, weather=weather)


def moved(day: Conditions, to: date, zone: tzinfo) -> Conditions:
    """The same hours by the clock, on another date and in another place."""
    by_s = day_span(to, 1, zone)[0] - day.start_s
    prices = replace(day.price_per_mwh, time_s=day.price_per_mwh.time_s + by_s)
    return replace(
        day,
        start_s=day.start_s + by_s,
        end_s=day.end_s + by_s,
        zone=zone,
        price_per_mwh=prices,
        weather=day.weather.later_by(by_s),
    )


def at_flat_price(day: Conditions, price_per_mwh: float) -> Conditions:
    flat = Series(np.zeros(1), np.full(1, float(price_per_mwh)), held=True)
    return replace(day, price_per_mwh=flat)


def made_up_signal(time_s: float) -> float:
    """A regulation signal about as quick as PJM's RegD."""
    return 0.6 * sin(2 * pi * time_s / 1100) + 0.4 * sin(2 * pi * time_s / 370)
