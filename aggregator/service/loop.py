"""The service: a round on every tick of the clock, and threads for all that could be slow."""

import logging
import sqlite3
import threading
from collections import Counter
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import partial

from aggregator.fleet.backups import serving
from aggregator.fleet.feeder_sizes import Layout
from aggregator.fleet.folder import FleetFolder
from aggregator.models.clock import Clock
from aggregator.models.events import Event
from aggregator.models.feeders import WHOLE_FLEET
from aggregator.planning.estimate import FleetEstimate
from aggregator.planning.feeder import FRESH_S
from aggregator.planning.offers import Offering
from aggregator.programs.warm_up import warm_up
from aggregator.service import config as configuration
from aggregator.service.alerts import Alerts
from aggregator.service.alerts.lies import name_the_broken
from aggregator.service.alerts.notifier import Notifier
from aggregator.service.clock_steps import ClockWatch
from aggregator.service.day_plans import PurchasePart
from aggregator.service.events import Events
from aggregator.service.feeds import Feeds
from aggregator.service.feeds.fetching import Fetcher
from aggregator.service.fleet_totals import whole_estimate
from aggregator.service.housekeeping import Housekeeping
from aggregator.service.in_force import Standing, standing
from aggregator.service.last_round import LastRound as LastRound
from aggregator.service.openadr.ven import Ven
from aggregator.service.order_warnings import beyond_the_fleet
from aggregator.service.orders import Orders
from aggregator.service.peak_calling import PeakCalling
from aggregator.service.round_runner import RoundRunner
from aggregator.service.settlements import pooled_bias
from aggregator.service.steered_feeder import SteeredFeeder
from aggregator.service.supervisor import Supervisor
from aggregator.service.updater import Updater
from aggregator.service.workers import Workers
from aggregator.tally.rounds import LONGEST_ROUND_S
from shared.gate import MOST_AHEAD_S

_log = logging.getLogger(__name__)
_LATE_ROUNDS = 3
_UNUSED_METER = "Readings that name no feeder are not used, since the fleet has feeders. Name one."
_STARTING_S = 2 * LONGEST_ROUND_S
"""By then a first round has ended, whatever its length."""


class Service:
    """A context manager, which stops all that it started."""

    def __init__(self, fleet: FleetFolder, clock: Clock) -> None:
        self.fleet, self.clock = fleet, clock
        self.stopping = threading.Event()
        config = configuration.load_config(fleet.path / configuration.FILE)
        self._started_s = clock.steady_s()
        self._checked: object = None
        fleet.store.clock = clock
        with ExitStack() as self._stack:
            fleet.start_log()
            self._stack.enter_context(serving(fleet.path))
            # While one connection stays open, the store can be read even on a full disk.
            keeper: sqlite3.Connection = self._stack.enter_context(fleet.store.reading())
            keeper.execute("SELECT count(*) FROM state").fetchall()
            _log.info("loading the planner")
            warm_up()
            self.alerts = Alerts(clock)
            self.workers = Workers(clock, self.alerts, self.stopping)
            self.feeds = Feeds(fleet.store, config, clock)
            self.feeds.settled = pooled_bias(fleet.store)
            self.fetcher = Fetcher(self.feeds, clock, self.alerts)
            self.orders = Orders(fleet.store, config, clock)
            self._notifier = Notifier(fleet, clock, self.alerts, lambda: self.config)
            self.events = Events(fleet.store, clock, config.zone)
            self._ven = Ven(
                fleet,
                clock,
                self.alerts,
                self.feeds,
                self.orders,
                self.events,
                self.offers,
                lambda: self.layout,
            )
            self.peaks = PeakCalling(
                fleet.store, clock, self.alerts, self.feeds, self.orders, self.events, self.offers
            )
            solver = ThreadPoolExecutor(1, "planner")
            self._stack.callback(solver.shutdown, wait=False, cancel_futures=True)
            self.supervisor = self._stack.enter_context(
                closing(Supervisor(fleet, config, clock, self.alerts))
            )
            self.supervisor.exchange.on_regulation = self.feeds.take_signal
            self._updater = Updater(fleet, clock, self.alerts, self.supervisor.exchange.connection)
            self.supervisor.exchange.on_progress = self._updater.take_progress
            self._runner = RoundRunner(
                fleet,
                clock,
                self.alerts,
                self.feeds,
                self.orders,
                self.events,
                self.supervisor,
                solver,
            )
            self.counts, self.watch = self._runner.counts, self._runner.watch
            self._housekeeping = Housekeeping(
                fleet,
                clock,
                self.alerts,
                self.feeds,
                self.orders,
                self._homes,
                self._purchase_parts,
            )
            self._housekeeping.do()
            self._clock_watch = ClockWatch(fleet.store, clock, self.alerts, config.zone)
            self._stack = self._stack.pop_all()

    def __enter__(self) -> "Service":
        return self

    def __exit__(self, *_: object) -> None:
        self.stopping.set()
        self.workers.join(3)
        self._runner.flush()
        self.fleet.store.update_log()
        self._stack.close()

    @property
    def config(self) -> configuration.Config:
        return self.feeds.config

    @property
    def last(self) -> LastRound | None:
        return self._runner.last

    @last.setter
    def last(self, last: LastRound | None) -> None:
        self._runner.last = last

    @property
    def feeders(self) -> Mapping[str, SteeredFeeder]:
        """Those that are steered. A fleet with no feeders has one, with no name."""
        return self._runner.steering.feeders

    @property
    def layout(self) -> Layout:
        return self._runner.layout

    @property
    def epsilon(self) -> float:
        """Of the last round."""
        return max(each.rounds.epsilon for each in self.feeders.values())

    @property
    def estimate(self) -> FleetEstimate:
        """As the last round began. Any thread may read it."""
        return whole_estimate(self.feeders.values())

    def offers(self, *feeders: str) -> Offering:
        """Of those feeders, or of the whole fleet. For any thread."""
        now_s, steering = int(self.clock.now_s()), self._runner.steering
        steering.confidence = self.config.events.confidence
        return steering.offering(now_s, self.orders.terms_at(now_s), feeders)

    def in_force(self, feeder: str = WHOLE_FLEET) -> Standing:
        """On that feeder, or on the whole fleet. For any thread."""
        last, outage, events = self.last, None, self.events.steering
        starting = not last and self.clock.steady_s() - self._started_s < _STARTING_S
        if not starting and not self.rounds_are_on_time():
            outage = "the service's rounds have stopped"
        elif not starting and not self.supervisor.exchange.connection.online.is_set():
            outage = "the broker cannot be reached"
        decision, now_s = last and last.decision, int(self.clock.now_s())
        if feeder:
            own, scopes = last and last.feeders.get(feeder), self.events.feeders
            decision = own.decision if own else None
            events = [each for each in events if feeder in (scopes.get(each.id) or [feeder])]
            if feeder not in self.feeders:
                outage = f"feeder {feeder} is no longer steered on its own"
        return standing(self.orders, events, decision, outage, now_s, feeder)

    def standings_of(self, event: Event) -> Iterator[Standing]:
        """On each of the event's feeders."""
        return map(self.in_force, self.events.feeders.get(event.id) or self.feeders)

    def why_not(self, event: Event) -> str | None:
        """For an event whose time it is. None if it is running on any of its feeders."""
        reasons = []
        for found in self.standings_of(event):
            reasons.append(found.why_not(event))
            if not reasons[-1]:
                return None
        return reasons[0]

    def rounds_are_on_time(self) -> bool:
        last, now_s = self.last, self.clock.steady_s()
        if not last:
            return False
        round_s = self._runner.steering.round_s if last.rest else last.round_s
        return now_s - last.ended_steady_s < _LATE_ROUNDS * round_s + 5

    def refused(self) -> Counter[str]:
        signals = Counter({"regulation signal": self.feeds.refused_signals})
        sums = (Counter(dict(each.rounds.refused)) for each in self.feeders.values())
        return sum(sums, self.supervisor.refused() + signals)

    def run(self) -> None:
        """Until `stopping` is set."""
        self.supervisor.exchange.connection.online.wait(5)
        self.workers.start("supervisor", self.supervisor.tend, 0.25)
        self.workers.start("housekeeping", self._keep_house)
        self.workers.start("backup", self._back_up)
        self.workers.start("fetching", self.fetcher.do)
        self.workers.start("updater", self._updater.do)
        self.workers.start("OpenADR", self._ven.do)
        self.workers.start("peak caller", self.peaks.do)
        self.workers.start("watchdog", self._watch_over)
        self.workers.start("webhook", partial(self._notifier.deliver, "webhook"))
        self.workers.start("e-mail", partial(self._notifier.deliver, "email"))
        # For its first seconds a collector refuses rounds, since it may have summed them before a
        # restart.
        self.clock.pause(self.clock.real_s(MOST_AHEAD_S + 1), self.stopping)
        _log.info("serving")
        while number := self._next_round():
            try:
                self._run_round(number, may_rest=True)
            except Exception as error:
                # The thermostats are safe without signals, and the next round starts clean.
                _log.exception("a round failed")
                self.alerts.set("round", f"A round failed: {error!r}")
                for feeder in self.feeders.values():
                    feeder.steering.start_afresh()

    def _run_round(self, number: int, may_rest: bool = False) -> None:
        self._runner.run(number, may_rest)

    def _next_round(self) -> int:
        """Wait for the next multiple of the round's length. 0 if the service is to stop."""
        clock, round_s = self.clock, self._runner.steering.round_s
        number = (int(clock.now_s()) // round_s + 1) * round_s
        while not clock.pause(
            min(clock.real_s(max(number - clock.now_s(), 0)), 0.5), self.stopping
        ):
            if abs(number - clock.now_s()) > round_s:
                number = (int(clock.now_s()) // round_s + 1) * round_s
            elif clock.now_s() >= number:
                # A round's number can be in use already only if the clock was stepped back.
                if not self._runner.recorder.used(number):
                    return number
                number += 1
        return 0

    def _keep_house(self) -> None:
        """On one thread, so that no plan by a false clock is stored after its traces are gone."""
        self._clock_watch.tend()
        self._housekeeping.do()

    def _back_up(self) -> None:
        if self._clock_watch.is_steady():
            self._housekeeping.back_up()

    def _watch_over(self) -> None:
        """What a round cannot notice itself, or should not spend time on."""
        stalled = (
            self.last and not self.rounds_are_on_time() and "round" not in self.alerts.active()
        )
        self.alerts.set(
            "stalled", "Rounds have stopped, so the fleet is not steered." if stalled else None
        )
        self.workers.warn_of_stuck_jobs()
        broken = self.supervisor.exchange.unmasker.broken
        name_the_broken(self.alerts, self.fleet.store, broken, self.clock.now_s())
        found, now_s, estimate = self.in_force(), int(self.clock.now_s()), self.estimate
        self.alerts.set("event", next(self._missed_events(now_s), None))
        unused = WHOLE_FLEET not in self.feeders and now_s - self.feeds.meter.time_s < FRESH_S
        self.alerts.set("whole meter", _UNUSED_METER if unused else None)
        self._notifier.review()
        terms = (
            None if found.now.state in ("released", "suspended") else self.orders.terms_at(now_s)
        )
        if (basis := (terms, estimate.period.start_s, bool(estimate.homes))) != self._checked:
            self._checked, span = basis, (now_s, now_s + 1)
            warnings = (
                beyond_the_fleet(terms, self.feeds.known, estimate, now_s, span) if terms else []
            )
            self._runner.order_warning = terms, " ".join(warnings)

    def _missed_events(self, now_s: int) -> Iterator[str]:
        for event in self.events.steering:
            if event.start_s <= now_s < event.end_s:
                reasons = (each.now.event_reason for each in self.standings_of(event))
                if (reason := next(reasons)) and all(reasons):
                    yield f"Event {event.id} is not running, because {reason}."

    def _purchase_parts(self) -> list[PurchasePart]:
        if WHOLE_FLEET in self.feeders:
            return []
        return self._runner.steering.purchase_parts(self.orders.terms_at, int(self.clock.now_s()))

    def _homes(self) -> tuple[FleetEstimate, int]:
        return self.estimate, sum(self._runner.present.values())
