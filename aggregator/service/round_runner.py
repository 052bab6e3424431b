"""One round of the service: the signals out, the sums in, and then its records and its alerts."""

import logging
import time
from collections import Counter
from concurrent.futures import Executor
from contextlib import suppress

from aggregator.errors import RunError
from aggregator.fleet.feeder_sizes import Layout, Noise, lay_out
from aggregator.fleet.feeders import Assignment, read_assignment
from aggregator.fleet.folder import FleetFolder
from aggregator.models.clock import Clock
from aggregator.models.feeders import WHOLE_FLEET
from aggregator.programs.terms import Terms
from aggregator.service.alerts import Alerts
from aggregator.service.alerts.cohorts import CohortRound, CohortWatch
from aggregator.service.alerts.feeders import FeederAlerts
from aggregator.service.alerts.lies import LieWatch
from aggregator.service.events import Events
from aggregator.service.feeder_recorder import FeederRecorder
from aggregator.service.feeds import Feeds
from aggregator.service.fleet_steering import Demands, FleetSteering
from aggregator.service.fleet_totals import (
    Totals,
    mean_bias,
    total_cap_kw,
    total_clearing,
    totals_of,
)
from aggregator.service.last_round import (
    LastRound,
    feeder_round,
    fleet_rest,
    leading_decision,
)
from aggregator.service.orders import Orders
from aggregator.service.recorder import Recorder
from aggregator.service.steered_feeder import SteeredFeeder
from aggregator.service.supervisor import Supervisor
from aggregator.tally.rounds import CohortSum, Privacy
from shared.wire import Signal

_log = logging.getLogger(__name__)
_JOINED = "No cap, order or event of its own applies."
_PERIODS_OVER_CAP = 2
"""One period in a hundred is over a cap by chance, and two in a row seldom are."""


class RoundRunner:
    def __init__(
        self,
        fleet: FleetFolder,
        clock: Clock,
        alerts: Alerts,
        feeds: Feeds,
        orders: Orders,
        events: Events,
        supervisor: Supervisor,
        solver: Executor,
    ) -> None:
        config = feeds.config
        self.last: LastRound | None = None
        self.counts = Counter[str]()
        self.recorder = Recorder(fleet.store, config.zone, alerts)
        self.watch = CohortWatch(alerts, fleet.identity.min_cohort)
        self.present = supervisor.exchange.unmasker.attendance.present()
        self.order_warning: tuple[Terms | None, str] = None, ""
        """What some terms ask beyond the fleet. Another thread works it out."""
        self.layout = Layout()
        privacy = Privacy.of(config.fleet.epsilon, fleet.identity.min_cohort)
        self.steering = FleetSteering(
            config, fleet.store, feeds, privacy, orders.terms_at, orders.own_terms_at
        )
        self._fleet, self._clock, self._alerts, self._feeds = fleet, clock, alerts, feeds
        self._orders, self._events, self._supervisor = orders, events, supervisor
        self._solver, self._noise = solver, Noise.of(config.fleet, fleet.identity.min_cohort)
        self._feeder_alerts, self._assignment = FeederAlerts(alerts), Assignment()
        self._laid_out_for: object = None
        self._recorders: dict[str, FeederRecorder] = {}
        self._lies: dict[str, LieWatch] = {}
        self._cohorts: dict[int, CohortRound] = {}
        self._follow_feeders()

    def run(self, number: int, may_rest: bool) -> None:
        """Unless `may_rest`, even a resting feeder has a round."""
        started, exchange, steering = time.monotonic(), self._supervisor.exchange, self.steering
        self._follow_feeders()
        events, terms = self._events.steering, self._orders.terms_at(number)
        version = self._feeds.changes if may_rest else object()
        demands = Demands(terms, self._orders.released, events, self._events.feeders, version)
        for recorder in self._recorders.values():
            recorder.begin_round(number)
        round_s = steering.round_s
        signals = steering.open_round(number, round_s, demands)
        if not steering.in_round:
            self._raise_alerts(terms)
            # A round that is skipped at rest counts as one that has ended.
            if self.last and not all(each.error for each in steering.feeders.values()):
                self.last = self.last._replace(ended_steady_s=self._clock.steady_s())
            return
        if signals:
            # A home is on one feeder, so no home spends more than this.
            micro_epsilon = max(signal.micro_epsilon() for signal in signals)
            steered = any(each.is_steered for each in steering.feeders.values())
            self.recorder.begin_round(number, terms.program, steered, micro_epsilon)
        exchange.broadcast(signals)
        # The clock may have been stepped back since the round began.
        left_s = min(number + 0.9 * round_s - self._clock.now_s(), round_s)
        answers = exchange.gather(self._clock.real_s(left_s))
        self.present = exchange.unmasker.attendance.present()
        self.counts["tallied" if steering.close_round(answers, self.present) else "failed"] += 1

        totals = totals_of(steering.feeders.values())
        self._record(number, terms, totals)
        cohorts = self._watch_cohorts(number, signals, answers)
        for feeder in steering.in_round:
            with steering.apart(feeder):
                self._look_for_lies(number, feeder)
        self._raise_alerts(terms)
        if not all(each.error for each in steering.feeders.values()):
            self.last = self._last_round(number, demands, totals, cohorts, started)
        fields = {"round": number, "program": terms.program, "steered": totals.steered}
        _log.debug("round", extra={"fields": fields | {"cohorts": cohorts}})

    def flush(self) -> None:
        """As the service stops."""
        for recorder in self._recorders.values():
            recorder.end_period()
        self.recorder.flush()

    def _follow_feeders(self) -> None:
        """Take up any change of the cohorts, of their feeders, or of the configuration."""
        sizes, config, steering = self._supervisor.exchange.sizes, self._feeds.config, self.steering
        with suppress(RunError):
            self._assignment = read_assignment(self._fleet.store)
        if (sizes, self._assignment) != self._laid_out_for:
            self._laid_out_for = sizes, self._assignment
            self._lay_out(lay_out(sizes, *self._assignment, self._noise))
        steering.confidence, stand_by = config.events.confidence, config.events.stand_by
        for name, feeder in steering.feeders.items():
            setup = feeder.steering.setup
            setup.solver, setup.control_share = self._solver, config.events.control_share
            setup.stand_by = bool(config.openadr if stand_by is None else stand_by)
            setup.surveys = config.tallies_bands(self._fleet.identity.split)
            feeder.steering.cap = config.cap_of(name)

    def _lay_out(self, layout: Layout) -> None:
        self.steering.lay_out(layout.cohorts)
        self.layout, feeders = layout, self.steering.feeders
        for name in self._recorders.keys() - feeders.keys():
            self._recorders.pop(name).end_period()
        for name in feeders.keys() - self._recorders.keys() - {WHOLE_FLEET}:
            self._recorders[name] = FeederRecorder(feeders[name], self.recorder)
        self._lies = {n: self._lies.get(n) or LieWatch(each.alerts) for n, each in feeders.items()}
        sizes = {cohort for each in layout.cohorts.values() for cohort in each}
        self._cohorts = {cohort: each for cohort, each in self._cohorts.items() if cohort in sizes}
        texts = {name: f"{each.in_words(name)} {_JOINED}" for name, each in layout.joined.items()}
        self._alerts.set_all("joined ", texts)

    def _record(self, number: int, terms: Terms, totals: Totals) -> None:
        recorder, feeders = self.recorder, self.steering.feeders.values()
        homes = sum(each.rounds.present for each in feeders)
        reporting = sum(each.reporting for each in feeders)
        round_s = self.steering.next_round_s - number
        recorder.end_round(number, terms.program, homes, reporting, totals.measures, round_s)
        cap_kw, bias = total_cap_kw(feeders, terms), mean_bias(feeders)
        recorder.estimated(number, totals.filtered, totals.noise_kw, cap_kw, bias)
        if cleared := total_clearing(feeders):
            recorder.clearing(number, *cleared)
        for feeder in self.steering.in_round:
            with self.steering.apart(feeder):
                if own := self._recorders.get(feeder.name):
                    own.end_round()
                feeder.steering.remember(own or recorder)
        recorder.flush()

    def _look_for_lies(self, number: int, feeder: SteeredFeeder) -> None:
        other_kw, cap = feeder.terms.given().get("other_kw", 0), feeder.steering.cap
        other_kw = min(other_kw, cap.other_kw or 0) if cap else other_kw
        self._lies[feeder.name].note_round(
            number, feeder.rounds.cohort_kw, feeder.estimate, other_kw
        )

    def _watch_cohorts(
        self, number: int, signals: list[Signal], answers: list[CohortSum]
    ) -> list[dict[str, int | bool]]:
        """Those of a resting feeder stand as they were in its last round."""
        exchange, answered = self._supervisor.exchange, {each.cohort: each for each in answers}
        feeders, refusals = self.steering.feeders.values(), exchange.unmasker.take_refusals()
        sizes = {cohort: homes for each in feeders for cohort, homes in each.cohorts.items()}
        refusals |= {
            cohort: "implausible" for each in feeders for cohort in each.rounds.implausible
        }
        for cohort, quorum in ((signal.cohort, signal.quorum) for signal in signals):
            self._cohorts[cohort] = CohortRound(
                cohort,
                sizes[cohort],
                self.present.get(cohort, 0),
                quorum,
                answered.get(cohort),
                refusals.get(cohort),
                exchange.unmasker.revoked_members.get(cohort, 0),
            )
        cohorts = [each for _, each in sorted(self._cohorts.items())]
        if exchange.connection.online.is_set():
            resting = self._cohorts.keys() - {signal.cohort for signal in signals}
            self.watch.note_round(number, cohorts, self._supervisor.troubles, resting)
        else:
            self.watch.note_no_broker()
        shown = "cohort", "enrolled", "present", "reporting", "quorum", "tallied"
        return [{key: getattr(each, key) for key in shown} for each in cohorts]

    def _raise_alerts(self, terms: Terms) -> None:
        warned_of, warning = self.order_warning
        for name, feeder in self.steering.feeders.items():
            own, alerts = self._recorders.get(name), feeder.alerts
            alerts.set("round", f"A round failed: {feeder.error!r}" if feeder.error else None)
            beyond = warning if warned_of == terms else None
            alerts.set("program", feeder.steering.program.warning() or beyond)
            over = own and feeder.steering.cap and own.periods_over_cap >= _PERIODS_OVER_CAP
            alerts.set("cap", _over_its_cap(feeder, self._orders.released) if over else None)
        self._feeder_alerts.gather({n: each.alerts for n, each in self.steering.feeders.items()})

    def _last_round(
        self,
        number: int,
        demands: Demands,
        totals: Totals,
        cohorts: list[dict[str, int | bool]],
        started: float,
    ) -> LastRound:
        feeders = self.steering.feeders
        rounds = {
            name: feeder_round(
                each, self._orders.own_terms_at(number, name) or demands.terms, demands.events
            )
            for name, each in feeders.items()
        }
        whole = feeders.get(WHOLE_FLEET)
        return LastRound(
            number,
            self.steering.next_round_s - number,
            demands.terms,
            totals.steered,
            totals.measures,
            totals.basepoint_kw,
            cohorts,
            whole.steering.program.display() if whole else None,
            time.monotonic() - started,
            self._clock.steady_s(),
            rounds[WHOLE_FLEET].meter if whole else None,
            totals.filtered,
            fleet_rest([each.steering.program.rest for each in feeders.values()]),
            leading_decision(rounds, demands.terms, number),
            rounds,
        )


def _over_its_cap(feeder: SteeredFeeder, released: bool) -> str:
    why = "Its homes' comfort comes first"
    if released:
        why = "No cap is held during a release"
    elif feeder.hindrance:
        why = f"Its homes are not steered, because {feeder.hindrance}"
    return f"It has been over its cap for ten minutes or more. {why}."
