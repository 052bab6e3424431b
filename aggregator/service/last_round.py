"""What the last round left for other threads to look at."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from aggregator.models.events import Event, event_at
from aggregator.models.feeders import FeederCap
from aggregator.planning.estimate import Estimate, FleetEstimate
from aggregator.programs.base import Display, Rest
from aggregator.programs.terms import Terms
from aggregator.service.recorder import Measures
from aggregator.service.steered_feeder import SteeredFeeder
from aggregator.service.steering import Decision

_NEAR_CAP = 0.9
"""A feeder that is steered at this share of its cap is said to be held under it."""


class FeederRound(NamedTuple):
    cohorts: Sequence[int]
    terms: Terms
    """Its share of the fleet's, or its own."""
    measures: Measures
    estimate: Estimate
    meter: dict[str, float] | None
    cap: FeederCap | None
    decision: Decision | None
    """With the terms and the events as they were given, before they were shared out."""

    @property
    def load_kw(self) -> float:
        """All that it carries: by its meter, or else its homes' and the other load as given."""
        if self.meter:
            return self.meter["power_kw"]
        return self.estimate.power_kw + ((self.cap and self.cap.other_kw) or 0)


class LastRound(NamedTuple):
    """It is replaced whole after each round."""

    number: int
    round_s: int
    terms: Terms
    steered: bool
    measures: Measures
    basepoint_kw: float
    cohorts: list[dict[str, int | bool]]
    display: Display | None
    real_seconds: float
    ended_steady_s: float
    feeder: dict[str, float] | None = None
    """What the meter shows, while it is live, of a fleet with no feeders."""
    estimate: Estimate = Estimate()
    rest: Rest | None = None
    """While the fleet rests, `round_s` is the time until the next round."""
    decision: Decision | None = None
    feeders: Mapping[str, FeederRound] = {}


def metered(estimate: FleetEstimate, time_s: int) -> dict[str, float] | None:
    if not (meter := estimate.feeder).is_live(time_s):
        return None
    shown = meter.reading.power_kw, meter.other_kw, meter.nameplate_bias
    return dict(zip(("power_kw", "other_kw", "nameplate_bias"), shown, strict=True))


def feeder_round(feeder: SteeredFeeder, given: Terms, events: Sequence[Event]) -> FeederRound:
    """`given` and `events` are those of which it had its share."""
    cap, decision = feeder.steering.cap, feeder.steering.decision
    meter = metered(feeder.estimate, feeder.now.time_s)
    found = FeederRound(
        list(feeder.cohorts), feeder.terms, feeder.measures, feeder.filtered, meter, cap, None
    )
    if not decision:
        return found
    own, gave_way = {each.id for each in decision.events}, decision.ordered.kind is not given.kind
    return found._replace(
        decision=decision._replace(
            ordered=given,
            running=given
            if decision.running is decision.ordered and not gave_way
            else decision.running,
            events=[each for each in events if each.id in own],
            steered=feeder.is_steered,
            hindrance=feeder.hindrance,
            at_own_cap=bool(
                cap and (gave_way or not given.steers or found.load_kw > _NEAR_CAP * cap.cap_kw)
            ),
        )
    )


def leading_decision(
    feeders: Mapping[str, FeederRound], terms: Terms, time_s: int
) -> Decision | None:
    """For the fleet: that of the feeder which does the most, of those under the fleet's terms."""
    decisions = [each.decision for each in feeders.values() if each.decision]

    def rank(each: Decision) -> tuple[bool, ...]:
        called = each.steered and bool(event_at(each.events, time_s))
        return each.ordered == terms, called, each.steered, not each.hindrance, not each.at_own_cap

    if not (leading := max(decisions, key=rank, default=None)):
        return None
    return leading if leading.ordered == terms else leading._replace(ordered=terms, running=terms)


def fleet_rest(rests: Sequence[Rest | None]) -> Rest | None:
    """The fleet rests while every feeder does."""
    if not all(rests):
        return None
    return Rest(*map(min, zip(*filter(None, rests), strict=True)))
