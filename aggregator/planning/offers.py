"""What a fleet can offer for a called event."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf

import numpy as np

from aggregator.models.events import CONFIDENCE, CONTROL_SHARE, RECOVER_S, Event
from aggregator.models.homes import Homes
from aggregator.models.series import Weather
from aggregator.planning import houses
from aggregator.planning.baseline import forecast_baseline
from aggregator.planning.day_ahead import Cap, PeakLimit, Planning
from aggregator.planning.estimate import FleetEstimate
from aggregator.planning.modes import ModeShares
from aggregator.planning.outlook import AHEAD_S, FLAT_PRICE, Now, Outlook

OFFERED_HOURS = (1, 2, 3, 4)
MOST_TABLED_FEEDERS = 5
_NOTICE_S, _MOST_SAMPLED = 4 * 3600, 100


@dataclass(frozen=True)
class Offering:
    """By the estimate, if the event were called now."""

    estimate: FleetEstimate
    outlook: Outlook
    now: Now
    control_share: float = CONTROL_SHARE
    peak_kw: PeakLimit = None
    caps: Sequence[Cap] = ()
    confidence: float = CONFIDENCE
    feeder_caps: Sequence[Cap] = ()
    """An event runs under these, where it gives way to a market's `caps`."""

    def kw(self, start_s: int, end_s: int) -> float | None:
        """None for a time that the forecast does not cover, or before any home is tallied."""
        estimate, now_s = self.estimate, self.now.time_s
        if not (estimate.homes and now_s < end_s <= min(self.outlook.end_s, now_s + AHEAD_S)):
            return None
        if self.cap_binds(start_s, end_s):
            return 0.0
        event, ahead_s = Event(0, start_s, end_s, inf), max(end_s + RECOVER_S - now_s, AHEAD_S / 2)
        estimate = estimate._replace(model=estimate.model.steadied())
        ahead = Planning(estimate, self.outlook, self.now, ahead_s, [event], self.control_share)
        most_kw = ahead.most_kw(self.peak_kw, [*self.caps, *self.feeder_caps])
        plan_kw = ahead.solve(most_kw, 0, estimate.filtered_kw)
        cooling, heating = (
            estimate.errors.margin(risk, estimate.feeder.bias_sigma, self.confidence)
            for risk in ("cooling shed", "heating shed")
        )
        margin = cooling + estimate.modes.heating * (heating - cooling)
        return (1 - margin) * ahead.sheds_kw(plan_kw).get(event, 0) * estimate.fleet_size

    def cap_binds(self, start_s: int, end_s: int) -> bool:
        """Whether a market's cap will be holding the load down, so that no event can run."""
        caps = [cap for cap in self.caps if cap.start_s <= start_s < cap.end_s]
        if not caps or not self.now.time_s < end_s <= self.outlook.end_s:
            return False
        baseline_kw = forecast_baseline(self.estimate, self.outlook, self.now).at(start_s)
        return baseline_kw * self.estimate.fleet_size > caps[0].fleet_kw

    def by_hour(self, starts_s: Sequence[int]) -> list[list[float | None]]:
        """For each start, and each of `OFFERED_HOURS`."""
        return [[self.kw(at_s, at_s + 3600 * h) for h in OFFERED_HOURS] for at_s in starts_s]


@dataclass(frozen=True)
class _SummedOffering(Offering):
    """Of several feeders. Its other fields are the largest one's."""

    parts: Sequence[Offering] = ()

    def kw(self, start_s: int, end_s: int) -> float | None:
        return _sum_of_known([each.kw(start_s, end_s) for each in self.parts])

    def cap_binds(self, start_s: int, end_s: int) -> bool:
        return all(each.cap_binds(start_s, end_s) for each in self.parts)

    def by_hour(self, starts_s: Sequence[int]) -> list[list[float | None]]:
        """A feeder's table takes a second. So a few, spread over the sizes, stand for the rest."""
        count = min(len(self.parts), MOST_TABLED_FEEDERS)
        parts = sorted(self.parts, key=lambda each: each.estimate.homes)
        groups = [
            parts[len(parts) * at // count : len(parts) * (at + 1) // count] for at in range(count)
        ]
        tables = []
        for group in groups:
            middle = group[len(group) // 2]
            scale = sum(each.estimate.homes for each in group) / max(middle.estimate.homes, 1)
            tables.append([[kw and scale * kw for kw in row] for row in middle.by_hour(starts_s)])
        return [
            list(map(_sum_of_known, zip(*rows, strict=True))) for rows in zip(*tables, strict=True)
        ]


def summed(parts: Sequence[Offering]) -> Offering:
    """Each feeder keeps its own margin, since their errors share one weather."""
    largest = max(parts, key=lambda each: each.estimate.homes)
    return largest if len(parts) == 1 else _SummedOffering(**vars(largest), parts=parts)


def _sum_of_known(offers_kw: Sequence[float | None]) -> float | None:
    known_kw = [kw for kw in offers_kw if kw is not None]
    return sum(known_kw) if known_kw else None


def offers_of(
    homes: Homes, forecast: Weather, starts_s: Sequence[int], heating: bool = False
) -> list[list[float | None]]:
    """As `by_hour`, for homes that are left alone until four hours before each start."""
    sample = homes.take(np.arange(len(homes))[:: -(-len(homes) // _MOST_SAMPLED)])
    fresh = FleetEstimate.of(sample).of_size(len(homes))
    if heating:
        fresh = fresh._replace(model=fresh.model.with_modes(0, 1), modes=ModeShares(0, 1))
    outlook, found = Outlook(FLAT_PRICE, forecast, starts_s[-1] + AHEAD_S), []
    for start_s in starts_s:
        # A day under ordinary thermostats settles the mass.
        before, now = (
            Now(at_s, 1, *forecast.table([at_s])[0])
            for at_s in (start_s - _NOTICE_S - AHEAD_S, start_s - _NOTICE_S)
        )
        past = forecast_baseline(fresh, outlook, before)
        course = houses.run(
            past.states.table, past.states.baseline_c, past.steps.inputs(), houses.Band()
        )
        model = fresh.model.settled_at(np.c_[course.air_c[:, -1], course.mass_c[:, -1]])
        found += Offering(fresh._replace(model=model), outlook, now).by_hour([start_s])
    return found
