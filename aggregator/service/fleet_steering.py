"""The fleet as its feeders: each gets its share of the orders, and their tallies are added up.

It does no I/O but to read a new feeder's stored estimate, so the lab runs it as the service does.
"""

import logging
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from functools import cache, partial
from math import inf
from typing import NamedTuple

from aggregator.models.events import CONFIDENCE, Event
from aggregator.models.feeders import WHOLE_FLEET
from aggregator.models.tally import Tally
from aggregator.planning.offers import Offering, summed
from aggregator.programs.terms import Terms
from aggregator.service.coming_caps import Schedule
from aggregator.service.config import Config
from aggregator.service.day_plans import PurchasePart
from aggregator.service.known_inputs import KnownInputs
from aggregator.service.sharing import Capability, limit_of, share_shed, share_terms, within_share
from aggregator.service.steered_feeder import SteeredFeeder
from aggregator.storage.store import Store
from aggregator.tally.rounds import CohortSum, Privacy
from shared.programs import PERIOD_S
from shared.wire import Signal

_log = logging.getLogger(__name__)
_RESHARE = 0.01
"""Shares are renewed once a feeder has changed by this much of its peak, which is the margin that
a new fleet keeps under a limit. Each renewal makes every feeder plan again."""
_PLANS_A_ROUND = 35
"""Setting one up takes a round about 5 ms. At this rate 1,000 feeders have theirs in a period."""


class Demands(NamedTuple):
    """What is asked of the fleet as a round begins."""

    terms: Terms
    released: bool
    events: Sequence[Event] = ()
    event_feeders: Mapping[int, Collection[str]] = {}
    """By an event's id. One with none is on every feeder."""
    version: object = None
    """Anything else at whose change a resting feeder is to wake."""


class FleetSteering:
    def __init__(
        self,
        config: Config,
        store: Store | None,
        inputs: KnownInputs,
        privacy: Privacy,
        schedule: Schedule | None = None,
        own_order: Callable[[int, str], Terms | None] = lambda time_s, feeder: None,
    ) -> None:
        """`own_order` gives the terms that a feeder has in place of its share, if it has any."""
        self.feeders: Mapping[str, SteeredFeeder] = {}
        """It is replaced whole, so any thread may read it."""
        self.in_round: list[SteeredFeeder] = []
        """Those that have sent this round's signals, and have not failed in it."""
        self.confidence = CONFIDENCE
        self._new_feeder = partial(
            SteeredFeeder, config=config, store=store, inputs=inputs, privacy=privacy
        )
        self._schedule, self._own_order = schedule, own_order
        self._scheduled: dict[int, Terms] | None = None
        """While a round opens, since every feeder looks through the same periods."""
        self._capabilities: dict[str, Capability] = {}
        self._shares: dict[tuple[int, int], tuple[Terms, dict[str, Terms]]] = {}
        """By the ids of the fleet's terms and of a feeder's own, which it keeps alive."""
        self._offers: dict[Event, Future[dict[str, float | None]]] = {}
        self._compared = self._events_shared_for = object()
        self._plans_left = 0
        self.lay_out({WHOLE_FLEET: {}})

    @property
    def round_s(self) -> int:
        """Every feeder's rounds are at the same times."""
        return min(each.steering.round_s for each in self.feeders.values())

    @property
    def next_round_s(self) -> int:
        """When the first feeder's next round is due, if nothing changes."""
        feeders = self.feeders.values()
        working = [each for each in feeders if not each.error]
        return min(each.now.time_s + each.now.round_s for each in working or feeders)

    def lay_out(self, cohorts: Mapping[str, Mapping[int, int]]) -> None:
        """By feeder: each of its cohorts, with the number of homes that are enrolled in it."""
        feeders = {
            name: self.feeders.get(name)
            or self._new_feeder(name, schedule=self._schedule and partial(self.terms_at, name))
            for name in cohorts
        }
        # The ε of a round is chosen for the whole fleet, so that feeders spend no more of it.
        sizes = [homes for each in cohorts.values() for homes in each.values()]
        for name, feeder in feeders.items():
            feeder.rounds.fleet = sizes, sum(sizes)
            feeder.steering.setup.may_plan = self._may_plan
            if cohorts[name] != feeder.cohorts:
                feeder.cohorts = cohorts[name]
                feeder.rounds.resize(feeder.cohorts)
        self.feeders = feeders
        self._renew_shares(0)

    def terms_at(self, feeder: str, time_s: int) -> Terms:
        """A feeder's share of what is scheduled. For any thread."""
        assert self._schedule
        known = {} if (kept := self._scheduled) is None else kept
        terms = known[time_s] = known.get(time_s) or self._schedule(time_s)
        return self._terms_of(feeder, terms, time_s)

    def open_round(self, time_s: int, round_s: int, demands: Demands) -> list[Signal]:
        """The signals of the feeders that are not resting through this round."""
        self._scheduled, self.in_round, signals = {}, [], []
        self._plans_left = _PLANS_A_ROUND
        self._follow_feeders(time_s)
        self._share_events(time_s, demands)
        for name, feeder in self.feeders.items():
            terms = self._terms_of(name, demands.terms, time_s)
            basis = terms, demands.released, feeder.steering.events, demands.version
            if feeder.rests_through(time_s, basis):
                feeder.steering.skip_round()
                continue
            with self.apart(feeder):
                signals += feeder.open_round(terms, time_s, round_s, demands.released)
                self.in_round.append(feeder)
        self._scheduled = None
        return signals

    def close_round(
        self, answers: Sequence[CohortSum], present: Mapping[int, int] | None = None
    ) -> list[Tally]:
        """`present` is how many homes each cohort really has, if not all that are enrolled."""
        by_cohort, tallies = {each.cohort: each for each in answers}, []
        for feeder in self.in_round:
            if present is not None:
                feeder.rounds.present = sum(present.get(cohort, 0) for cohort in feeder.cohorts)
            with self.apart(feeder):
                own = [by_cohort[cohort] for cohort in feeder.cohorts if cohort in by_cohort]
                tallies.append(feeder.close_round(own))
        self.in_round = [each for each in self.in_round if not each.error]
        return list(filter(None, tallies))

    def offering(self, now_s: int, terms: Terms, names: Collection[str] = ()) -> Offering:
        """Of those feeders, or of all, under the fleet's `terms`. For any thread."""
        feeders = self.feeders
        chosen = [feeders[name] for name in names if name in feeders] or list(feeders.values())
        able = [each for each in chosen if not each.hindrance] or chosen
        return summed([self._offering(each, now_s, terms) for each in able])

    def purchase_parts(self, schedule: Schedule, now_s: int) -> list[PurchasePart]:
        """Of the feeders that have homes. For any thread."""

        def own_terms(feeder: str, time_s: int) -> Terms:
            return self._terms_of(feeder, scheduled(time_s), time_s)

        scheduled = cache(schedule)
        return [
            PurchasePart(
                each.estimate.of_size(each.estimate.homes or each.rounds.present),
                partial(own_terms, name),
                each.steering.own_caps(now_s),
            )
            for name, each in self.feeders.items()
            if each.rounds.present
        ]

    def _offering(self, feeder: SteeredFeeder, now_s: int, terms: Terms) -> Offering:
        return feeder.offering(now_s, self._terms_of(feeder.name, terms, now_s), self.confidence)

    def _may_plan(self) -> bool:
        self._plans_left -= 1
        return self._plans_left >= 0

    @contextmanager
    def apart(self, feeder: SteeredFeeder) -> Iterator[None]:
        """A feeder that fails does not stop the others."""
        try:
            yield
        except Exception as error:
            _log.exception("a round failed", extra={"fields": {"feeder": feeder.name}})
            feeder.fail(error)

    def _follow_feeders(self, time_s: int) -> None:
        """Each period, and as soon as one fails, recovers, or gets a cap or an order of its own."""
        states = [
            (bool(each.hindrance), each.steering.cap, self._own_order(time_s, name))
            for name, each in self.feeders.items()
        ]
        if (
            WHOLE_FLEET not in self.feeders
            and (compared := (time_s // PERIOD_S, states)) != self._compared
        ):
            self._compared, new = compared, self._capabilities_at(time_s)
            if not all(
                new[name].is_like(old, _RESHARE) for name, old in self._capabilities.items()
            ):
                self._renew_shares(time_s)

    def _capabilities_at(self, time_s: int) -> dict[str, Capability]:
        found = {}
        for name, feeder in self.feeders.items():
            found[name] = Capability(feeder.rounds.present, 0, 0, inf, None, False)
            with self.apart(feeder):
                found[name] = own = feeder.capability(time_s)
                if terms := self._own_order(time_s, name):
                    cap_kw = min(own.cap_kw, max(limit_of(terms, own.other_kw), 0))
                    steerable = own.steerable and terms.steers
                    found[name] = own._replace(
                        cap_kw=cap_kw, steerable=steerable, has_own_order=True
                    )
        return found

    def _renew_shares(self, time_s: int) -> None:
        self._capabilities, self._shares = self._capabilities_at(time_s), {}

    def _terms_of(self, feeder: str, terms: Terms, time_s: int) -> Terms:
        """Under the fleet's `terms`. It is the same object each time, since `Steering` reviews
        whatever is new to it."""
        shares, capabilities, own = (
            self._shares,
            self._capabilities,
            self._own_order(time_s, feeder),
        )
        if (key := (id(terms), 0)) not in shares:
            shares[key] = terms, share_terms(terms, capabilities)
        share = shares[key][1].get(feeder, terms)
        if not own or feeder not in capabilities:
            return own or share
        if (key := (id(terms), id(own))) not in shares:
            shares[key] = own, {feeder: within_share(own, share, capabilities[feeder].other_kw)}
        return shares[key][1].get(feeder, own)

    def _share_events(self, time_s: int, demands: Demands) -> None:
        """An order in kW is shared by the feeders' offers as its preparation begins."""
        feeders = {
            event: [name for name in self.feeders if not scope or name in scope]
            for event in demands.events
            for scope in [demands.event_feeders.get(event.id)]
        }
        self._offers = {
            event: self._offers.get(event) or self._ask_for_offers(event, names, time_s, demands)
            for event, names in feeders.items()
            if event.shed_kw and len(names) > 1 and event.involves(time_s)
        }
        # A market that is holding a cap does not give way to an event.
        unable = {
            name
            for name, each in self.feeders.items()
            if self._offers and (each.hindrance or each.steering.program.congested)
        }
        offers_kw = {
            event: asked.result()
            for event, asked in self._offers.items()
            if asked.done() and not asked.exception()
        }
        if (basis := (feeders, [*self.feeders], unable, [*offers_kw])) == self._events_shared_for:
            return
        self._events_shared_for, shares = basis, {name: list[Event]() for name in self.feeders}
        for event, names in feeders.items():
            sheds_kw: Mapping[str, float] = {}
            if event.shed_kw and len(names) > 1:
                able = {n: self._capabilities[n]._replace(steerable=n not in unable) for n in names}
                sheds_kw = share_shed(event.shed_kw, able, offers_kw.get(event, {}))
            for name in names:
                shares[name].append(event._replace(shed_kw=sheds_kw.get(name, event.shed_kw)))
        for name, feeder in self.feeders.items():
            if shares[name] != list(feeder.steering.events):
                feeder.steering.events = tuple(shares[name])

    def _ask_for_offers(
        self, event: Event, names: Sequence[str], time_s: int, demands: Demands
    ) -> Future[dict[str, float | None]]:
        feeders = [self.feeders[name] for name in names]

        def offers_kw() -> dict[str, float | None]:
            offerings = (self._offering(each, time_s, demands.terms) for each in feeders)
            return dict(zip(names, (each.kw(*event[1:3]) for each in offerings), strict=True))

        return feeders[0].steering.setup.solver.submit(offers_kw)
