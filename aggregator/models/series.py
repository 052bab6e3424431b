"""Values over time, and the prices and weather of a run."""

from dataclasses import dataclass, replace
from datetime import datetime, tzinfo

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Series:
    """Values at increasing Unix times. Outside its span a series keeps its nearest value."""

    time_s: Floats
    values: Floats
    held: bool = False
    """True if each value holds until the next, as a price does; else they are joined by lines."""

    def at(self, time_s: ArrayLike) -> Floats:
        times = np.asarray(time_s, dtype=np.float64)
        if self.held:
            return self.values[np.maximum(np.searchsorted(self.time_s, times, "right") - 1, 0)]
        return np.asarray(np.interp(times, self.time_s, self.values))


@dataclass(frozen=True)
class Weather:
    outdoor_c: Series
    solar_w_m2: Series

    def table(self, time_s: ArrayLike) -> Floats:
        """A row of outdoor °C and sun W/m² for each time."""
        return np.stack([self.outdoor_c.at(time_s), self.solar_w_m2.at(time_s)], axis=1)

    def later_by(self, seconds: float) -> "Weather":
        parts = self.outdoor_c, self.solar_w_m2
        return Weather(*(replace(part, time_s=part.time_s + seconds) for part in parts))


@dataclass(frozen=True)
class Conditions:
    """Prices and weather for whole local days, from `start_s` to `end_s`.

    The weather also covers the two days before `start_s`, for the warm-up and its forecast.
    """

    start_s: int
    end_s: int
    zone: tzinfo
    price_per_mwh: Series
    weather: Weather
    label: str
    """Where the prices are from, for a report's heading."""
    currency: str = ""
    """A symbol or code, or empty if no file names one."""

    def local(self, time_s: float) -> datetime:
        return datetime.fromtimestamp(time_s, self.zone)

    def money(self, amount: float) -> str:
        return money(amount, self.currency)


def money(amount: float, currency: str) -> str:
    number = f"{abs(amount):,.0f}" if abs(amount) >= 1000 else f"{abs(amount):.2f}"
    shown = f"{number} {currency}" if currency.isalpha() else currency + number
    return "-" + shown if round(amount, 2) < 0 else shown
