"""The day-ahead plan, which is also the purchase that the statement settles against."""

from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

import numpy as np

from aggregator.inputs.tables.zones import day_span
from aggregator.models.homes import Homes
from aggregator.models.series import Floats
from aggregator.models.tariffs import Tariff
from aggregator.planning.day_ahead import Cap, Planning
from aggregator.planning.estimate import FleetEstimate
from aggregator.planning.outlook import Now
from aggregator.programs.track import TrackSettings
from aggregator.service.coming_caps import Schedule, coming_caps
from aggregator.service.feeds import Feeds
from aggregator.service.feeds.stand_ins import with_stand_ins
from aggregator.service.known_inputs import Known
from aggregator.service.purchases import Purchase, gate_closure_s, read_purchase, write_purchase
from aggregator.storage.series_table import Intervals, read_intervals, write_intervals
from aggregator.storage.store import Store
from shared.programs import PERIOD_S

PAST_MIDNIGHT_S = 12 * 3600
"""A day is planned with this much of the next. A plan that ended at midnight would let every room
warm to its edge in the last hour, which the fleet will not do."""


class PurchasePart(NamedTuple):
    """One feeder."""

    estimate: FleetEstimate
    schedule: Schedule
    own_caps: Sequence[Cap] = ()


def plan_day(
    store: Store,
    feeds: Feeds,
    day: date,
    now_s: float,
    sample: Homes | FleetEstimate,
    homes: int,
    schedule: Schedule | None = None,
    feeders: Sequence[PurchasePart] = (),
) -> bool:
    """Plan what is left of a day. False if it has no plan, for want of prices or weather.

    A day is planned afresh until its gate closes. From then on its plan stands. `sample` is the
    estimate, or homes that stand for the fleet. With `feeders` the plan is the sum of theirs.
    """
    config = feeds.config
    start_s, end_s = day_span(day, 1, config.zone)
    first_s, gate_s = max(start_s, now_s // PERIOD_S * PERIOD_S), gate_closure_s(day, config)
    with store.reading() as database:
        planned = read_intervals(database, "plan", first_s, end_s).known_until(first_s) >= end_s
    record = read_purchase(store, day)
    if record and record.is_closed:
        return True
    if planned and now_s >= min(gate_s, record.gate_s if record else gate_s):
        if record:
            with store.writing() as database:
                write_purchase(database, day, record._replace(closed_s=int(now_s)))
        return True
    known, notes = feeds.known, list[str]()
    if gate_s < start_s and known.outlook.end_s < end_s:
        # A market's gate closes before its prices are published.
        known, notes = with_stand_ins(store, config.zone, now_s, end_s)
    if min(each.known_until(max(first_s, now_s)) for each in (known.prices, known.outdoor)) < end_s:
        return planned
    if now_s >= gate_s:
        notes.append("It was first planned after gate closure.")
    estimate = FleetEstimate.of(sample) if isinstance(sample, Homes) else sample
    time_s = np.arange(first_s, end_s, PERIOD_S, dtype=np.float64)
    # Tomorrow is planned from now, so that it begins with the rooms as today will leave them.
    from_s = int(now_s if known.outlook.end_s >= end_s else first_s)
    known, _ = with_stand_ins(store, config.zone, from_s, end_s + PAST_MIDNIGHT_S)
    terms_at = schedule or (lambda _: config.track)
    if caps := coming_caps(
        terms_at, int(first_s), int(end_s), estimate.feeder.live_other_kw(from_s)
    ):
        least_kw = min(cap.fleet_kw for cap in caps)
        notes.append(
            f"It takes an ordered cap of {least_kw:,.0f} kW as held. Homes that need more will "
            "draw more than is bought."
        )
    parts = feeders or [PurchasePart(estimate.of_size(homes), terms_at)]
    power_kw = total_purchase_kw(parts, known, from_s, time_s, feeds.tariff)
    with store.writing() as database:
        write_intervals(database, "plan", Intervals(time_s, time_s + PERIOD_S, power_kw))
        write_purchase(database, day, Purchase(int(now_s), int(gate_s), homes, notes))
    return True


def total_purchase_kw(
    parts: Sequence[PurchasePart], known: Known, from_s: int, time_s: Floats, tariff: Tariff | None
) -> Floats:
    plans_kw = [
        purchase_kw(estimate, known, from_s, time_s, schedule, tariff, own_caps)
        for estimate, schedule, own_caps in parts
    ]
    return np.asarray(np.sum(plans_kw, axis=0))


def purchase_kw(
    estimate: FleetEstimate,
    known: Known,
    from_s: int,
    time_s: Floats,
    schedule: Schedule,
    tariff: Tariff | None = None,
    own_caps: Sequence[Cap] = (),
) -> Floats:
    """The plan for the hours in which `track` is to run, and for others the baseline under caps."""
    end_s = int(time_s[-1]) + PERIOD_S + PAST_MIDNIGHT_S
    now = Now(from_s, 1, *known.weather_at(from_s))
    ahead = Planning(
        estimate._replace(model=estimate.model.averaged()), known.outlook, now, end_s - from_s
    )
    middles_s, feeder = ahead.steps.middles_s, estimate.feeder
    caps = [*coming_caps(schedule, from_s, end_s, feeder.live_other_kw(from_s)), *own_caps]
    planned_kw = np.minimum(ahead.baseline_kw, ahead.most_kw("none", caps))
    by_step = [schedule(int(at_s)) for at_s in middles_s]
    following = [each.steers and isinstance(each.settings, TrackSettings) for each in by_step]
    if any(following):
        last = by_step[
            max(np.flatnonzero(following), key=lambda at: (middles_s[at] < time_s[-1], at))
        ]
        settings = TrackSettings.model_construct(**last.given_settings())
        solved_kw = settings.planned(ahead, caps, tariff)[0].power_kw
        planned_kw = np.where(following, solved_kw, planned_kw)
    return np.asarray(estimate.fleet_size * np.interp(time_s + PERIOD_S / 2, middles_s, planned_kw))
