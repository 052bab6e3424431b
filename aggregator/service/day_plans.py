"""The day-ahead plan, which is also the purchase that the statement settles against."""

from dataclasses import replace
from datetime import date

import numpy as np

from aggregator.inputs.tables.zones import day_span
from aggregator.models.homes import Homes
from aggregator.models.horizon import Horizon
from aggregator.planning.followable import followable_plan
from aggregator.service.feeds import Feeds
from aggregator.storage.series_table import Intervals, read_intervals, write_intervals
from aggregator.storage.store import Store
from shared.programs import PERIOD_S


def plan_day(
    store: Store, feeds: Feeds, day: date, now_s: float, sample: Homes, homes: int
) -> bool:
    """Plan what is left of a day. False if it has no plan, for want of prices or weather.

    A day is planned afresh until it begins. From then on its plan stands.
    """
    start_s, end_s = day_span(day, 1, feeds.config.zone)
    first_s = max(start_s, now_s // PERIOD_S * PERIOD_S)
    with store.reading() as database:
        planned = read_intervals(database, "plan", first_s, end_s).known_until(first_s) >= end_s
    known_s = min(
        feeds.prices.known_until(max(first_s, now_s)),
        feeds.outdoor.known_until(max(first_s, now_s)),
    )
    if known_s < end_s or (planned and now_s >= start_s):
        return planned
    if now_s < start_s:
        # Prices fall through the evening, so a day ends with its homes at their warm edge.
        sample = replace(sample, start_c=sample.setpoint_c + sample.tolerance_c)
    outlook = feeds.outlook
    horizon = Horizon.of(outlook.price_per_mwh, outlook.forecast, first_s, end_s, PERIOD_S)
    power_kw = followable_plan(sample, horizon) * homes / len(sample)
    with store.writing() as database:
        plan = Intervals(horizon.time_s, horizon.time_s + PERIOD_S, np.maximum(power_kw, 0))
        write_intervals(database, "plan", plan)
    return True
