"""What a fleet can do, by the estimator. Orders are checked against it."""

from math import isnan, nan
from typing import NamedTuple

from aggregator.planning.day_ahead import DayAhead
from aggregator.planning.estimator import FleetEstimator
from aggregator.planning.outlook import Now, Outlook

_MOST_UNCERTAIN_LIMIT = 0.15
"""A limit cannot be held closely by a power that is uncertain by more than this share of it."""


class Ability(NamedTuple):
    """Powers are the whole fleet's. NaN is not known, and gives no warning."""

    homes: int = 0
    baseline_kw: float = nan
    """What the homes would draw by themselves, in the hardest hour of the time in question."""
    least_kw: float = nan
    """The least that they can be held to through that hour."""
    give_or_take_kw: float = nan
    """How well its power is known from tallies. 0 with a feeder's meter."""
    other_kw: float | None = None
    """The feeder's other load, where a meter shows it."""

    def too_small(self, ordered_kw: float, most_share: float, what: str) -> list[str]:
        """A warning, if the uncertainty is over this share of what is ordered."""
        if not self.give_or_take_kw > most_share * ordered_kw > 0:
            return []
        return [
            f"The fleet is too small for this. The power of its {self.homes:,} homes is known only "
            f"to ± {self.give_or_take_kw:,.0f} kW, and {what} is {ordered_kw:,.0f} kW."
        ]

    def cannot_hold(self, limit_kw: float, what: str) -> list[str]:
        """Warnings about a limit on the fleet's power."""
        if limit_kw < self.least_kw or limit_kw <= 0:
            needed = f"about {self.least_kw:,.0f} kW" if self.least_kw > 0 else "some power"
            return [
                f"The homes cannot be held under {max(limit_kw, 0):,.0f} kW, which is {what}. "
                f"They need {needed} to stay in their comfort bands, and comfort comes first."
            ]
        return self.too_small(limit_kw, _MOST_UNCERTAIN_LIMIT, what)


def ability_of(
    estimator: FleetEstimator, outlook: Outlook, now: Now, start_s: int, end_s: int
) -> Ability:
    """For a span of time. One beyond the forecast is judged by the day ahead."""
    other_kw = estimator.feeder.live_other_kw(now.time_s)
    known_kw = estimator.fleet_power().give_or_take_kw if other_kw is None else 0.0
    found = Ability(estimator.homes, give_or_take_kw=known_kw, other_kw=other_kw)
    if isnan(now.outdoor_c) or not estimator.homes:
        return found
    ahead = DayAhead(estimator, outlook, now)
    steps = ahead.steps
    within = (steps.edges_s[1:] > start_s) & (steps.edges_s[:-1] < end_s)
    hardest = int((ahead.alone_kw * (within | ~within.any())).argmax())
    weather = outlook.forecast.table([steps.middles_s[hardest]])[0].tolist()
    least_kw = min(estimator.model.reach_kw(weather[0], weather[1], 3600))
    size = estimator.fleet_size
    return found._replace(
        baseline_kw=float(ahead.alone_kw[hardest]) * size, least_kw=least_kw * size
    )
