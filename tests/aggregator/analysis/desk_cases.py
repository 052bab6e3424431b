"""Small cases for the planning desk's tests."""

import numpy as np

from aggregator.models.homes import Homes
from aggregator.models.horizon import Horizon
from hil.synthetic_day import synthetic_day


def hot_day(step_s=60):
    day = synthetic_day()
    return Horizon.of(day.price_per_mwh, day.weather, day.start_s, day.end_s, step_s)


def steady_day(prices, step_s=60, outdoor_c=32.0):
    """A price for each step, and weather that does not change."""
    ones = np.ones(len(prices))
    return Horizon(
        step_s * np.arange(len(prices)), step_s, prices * ones, outdoor_c * ones, 0 * ones
    )


def paper_home(tolerance_c, start_c, count=1):
    """Set to 20 °C, with R = 2 °C/kW, C = 10 kWh/°C, P = 14 kW and η = 2.5."""
    values = 20, tolerance_c, start_c, 2, 10, 14, 2.5, 0, 0, 0, 0
    return Homes(*(np.full(count, float(value)) for value in values))
