"""The prices and weather that steering may use, in memory. The service and the lab both fill it."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import tzinfo
from math import nan

import numpy as np

from aggregator.inputs.weather import clear_sky
from aggregator.models.feeders import WHOLE_FLEET
from aggregator.models.series import Series, Weather
from aggregator.models.tariffs import Tariff
from aggregator.planning.feeder import NO_READING, NameplateBias, Reading
from aggregator.planning.outlook import (
    FLAT_PRICE,
    OUTDOOR_ERROR_FADES_S,
    SUN_ERROR_FADES_S,
    Outlook,
    PeakCharges,
    faded,
)
from aggregator.storage.series_table import Intervals, Kind

KINDS: tuple[Kind, ...] = ("prices", "outdoor", "sun", "observed outdoor", "observed sun")
NOTHING = Intervals(np.zeros(0), np.zeros(0), np.zeros(0))
_NO_PRICES = Series(np.zeros(1), np.zeros(1))
_NO_WEATHER = Weather(Series(np.zeros(1), np.full(1, nan)), Series(np.zeros(1), np.zeros(1)))


@dataclass(frozen=True)
class Known:
    """The inputs as they stood at one moment."""

    outlook: Outlook
    """Its prices and weather are valid only for the times that `prices` and `outdoor` cover."""
    prices: Intervals = NOTHING
    outdoor: Intervals = NOTHING
    observed_outdoor: Intervals = NOTHING
    observed_sun: Intervals = NOTHING

    @classmethod
    def of(cls, known: Mapping[Kind, Intervals], now_s: float, zone: tzinfo) -> "Known":
        """`known` has each of `KINDS` for the days around now."""
        prices, outdoor, sun = known["prices"], known["outdoor"], known["sun"]
        forecast = _NO_WEATHER
        if len(outdoor.values):
            solar = clear_sky(outdoor.start_s[0], outdoor.end_s[-1], zone)
            given = np.isfinite(sun.at(solar.time_s))
            if given.any():
                solar.values[given] = sun.series(held=False).at(solar.time_s[given])
            forecast = Weather(outdoor.series(held=False), solar)
        price = prices.series(held=True) if len(prices.values) else _NO_PRICES
        end_s = min(prices.known_until(now_s), outdoor.known_until(now_s))
        observed = known["observed outdoor"], known["observed sun"]
        return cls(Outlook(price, forecast, int(end_s), zone), prices, outdoor, *observed)

    def outlook_until(self, end_s: int, now_s: int, priced: bool = True) -> Outlook:
        """For an event, which needs only the forecast. Where prices end, the last one holds."""
        priced = priced and self.prices.known_until(now_s) > now_s
        end_s = max(self.outlook.end_s, min(end_s, int(self.outdoor.known_until(now_s))))
        price = self.outlook.price_per_mwh if priced else FLAT_PRICE
        return Outlook(price, self.outlook.forecast, end_s, self.outlook.zone)

    def weather_at(self, time_s: int) -> tuple[float, float]:
        """Outdoor °C and sun W/m²: the forecast, corrected by its last observed error."""
        forecast = self.outlook.forecast
        outdoor_c = _corrected(
            forecast.outdoor_c, self.observed_outdoor, time_s, OUTDOOR_ERROR_FADES_S
        )
        solar_w_m2 = _corrected(forecast.solar_w_m2, self.observed_sun, time_s, SUN_ERROR_FADES_S)
        return outdoor_c, max(solar_w_m2, 0.0)


class KnownInputs:
    def __init__(self) -> None:
        self.known = Known(Outlook(_NO_PRICES, _NO_WEATHER, 0))
        """Replaced whole, so a thread that reads it once sees prices and weather that agree."""
        self.meter = NO_READING
        """The last reading of a meter on the whole fleet, if it has one."""
        self.feeder_meters: dict[str, Reading] = {}
        self.settled: NameplateBias | None = None
        """By the settlement of events on the homes' own meters, if there has been one."""
        self.tariff: Tariff | None = None
        """What the members pay, if it is known."""
        self.peaks: PeakCharges | None = None

    @property
    def outlook(self) -> Outlook:
        return self.known.outlook

    @property
    def prices(self) -> Intervals:
        return self.known.prices

    @property
    def outdoor(self) -> Intervals:
        return self.known.outdoor

    def reading_of(self, feeder: str) -> Reading:
        return self.meter if feeder == WHOLE_FLEET else self.feeder_meters.get(feeder, NO_READING)

    def set_reading(self, feeder: str, reading: Reading) -> None:
        if feeder == WHOLE_FLEET:
            self.meter = reading
        else:
            self.feeder_meters[feeder] = reading

    def replace(self, known: Mapping[Kind, Intervals], now_s: float, zone: tzinfo) -> None:
        self.known = Known.of(known, now_s, zone)

    def weather_at(self, time_s: int) -> tuple[float, float]:
        return self.known.weather_at(time_s)

    def regulation(self, time_s: int) -> float:
        """The grid's signal, or NaN if there is no fresh one."""
        return nan


def _corrected(forecast: Series, observed: Intervals, time_s: int, fades_s: float) -> float:
    expected = float(forecast.at(time_s))
    # An observation dated in the future has a wrong time, and waits for it.
    last = int(observed.start_s.searchsorted(time_s, "right")) - 1
    if last < 0 or observed.start_s[last] < forecast.time_s[0]:
        return expected
    observed_s = observed.start_s[last]
    error = float(observed.values[last] - forecast.at(observed_s))
    return expected + float(faded(error, time_s - observed_s, fades_s))
