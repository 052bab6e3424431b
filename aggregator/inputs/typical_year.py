"""Moves a typical year, whose months come from different years, onto the years of a run."""

import calendar
from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime

import numpy as np

from aggregator.inputs.tables.readings import Readings


def years_of(readings: Readings) -> set[int]:
    return {moment.year for moment in _moments(readings)}


def onto_years(readings: Readings, years: Iterable[int]) -> Readings:
    """The same weather in each of `years`. A missing 29 February repeats the day before."""
    moments = _moments(readings)
    if len({moment.replace(year=2000) for moment in moments}) < len(moments):
        return readings  # Several real years in a typical year's layout.
    leap_day_missing = not any((moment.month, moment.day) == (2, 29) for moment in moments)
    placed: list[tuple[float, int]] = []
    for year in years:
        for row, moment in enumerate(moments):
            if (moment.month, moment.day) != (2, 29) or calendar.isleap(year):
                placed.append((moment.replace(year=year).timestamp() + 1, row))
            if (moment.month, moment.day) == (2, 28) and calendar.isleap(year) and leap_day_missing:
                placed.append((moment.replace(year=year, day=29).timestamp() + 1, row))
    placed.sort()
    time_s = np.array([at_s for at_s, _ in placed])
    return replace(readings, time_s=time_s, values=readings.values[[row for _, row in placed]])


def _moments(readings: Readings) -> list[datetime]:
    """A second before each reading, so that 24:00 stays with the day that it ends."""
    return [datetime.fromtimestamp(at_s - 1, readings.zone) for at_s in readings.time_s.tolist()]
