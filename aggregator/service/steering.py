"""The owner of the estimate. Each round it steps that, chooses the program and stages events.

It does no I/O after it is made, so the lab runs it as the service does.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from math import ceil, inf, isnan, nan
from typing import NamedTuple, Protocol

from aggregator.models.events import RECOVER_S, Event, event_at
from aggregator.models.feeders import WHOLE_FLEET, FeederCap
from aggregator.models.populations import sample_homes
from aggregator.models.tally import Tally
from aggregator.planning import estimator
from aggregator.planning.control_group import Sample
from aggregator.planning.day_ahead import Cap
from aggregator.planning.estimate import RETURN_S, FleetEstimate, Sent
from aggregator.planning.feeder import FRESH_S, METER_FORGOTTEN_S, NO_READING
from aggregator.planning.outlook import Now
from aggregator.programs.base import Program
from aggregator.programs.measure_only import MeasureOnly
from aggregator.programs.settings import Setup
from aggregator.programs.surge_guard import SurgeGuard
from aggregator.programs.terms import Terms
from aggregator.service.alerts import Alerts
from aggregator.service.coming_caps import Schedule, coming_caps, next_duty_s
from aggregator.service.config import Config
from aggregator.service.event_stage import staged
from aggregator.service.known_inputs import KnownInputs
from aggregator.service.recorder import Measures
from aggregator.service.stored_estimate import (
    document_of,
    estimate_key,
    memory_key,
    read_estimate,
    round_document_of,
    round_key,
)
from aggregator.storage.store import Store, read_value
from aggregator.tally.rounds import Rounds
from shared.programs import PERIOD_S, POWER, PROGRAMS
from shared.wire import Signal

_UNSTEERED = "so the fleet is not steered. Put a file in inbox/{}, upload one, or set up a feed."
_STALE = "The regulation signal is stale, so the fleet holds its basepoint."
_SILENT_METER = "The feeder's meter is silent, so the fleet is steered by what it last showed."
_UNMEASURED = "too few homes are reporting, or they have only just begun"
_LOOK_AHEAD_S = 12 * 3600
_FOR_EVER_S = 1 << 40
_CAP_LEAD_S = 2700
"""Under no program, steering begins this long before a cap, and at rest before any duty."""
GIVE_WAY_S = 1800
"""Another program gives way this long before an event."""
_MOST_FAILED_STEPS = 3
"""A signal is valid for three rounds, so by then the fleet is no longer steered."""
_CALLED = Terms()
_log = logging.getLogger(__name__)


class Decision(NamedTuple):
    """What a round was given, and what it made of that."""

    ordered: Terms
    released: bool
    events: Sequence[Event]
    running: Terms
    """Others than those ordered, for an event or to stop a surge."""
    steered: bool
    resting: bool
    hindrance: str | None
    """Why the fleet could not be steered, as a clause."""
    over_cap: bool = False
    at_own_cap: bool = False
    """Whether it is the feeder's own cap that it is steered for."""


class Journal(Protocol):
    """Where `Steering` keeps what has to outlast a restart."""

    def remember(self, key: str, value: object) -> None: ...

    def control_group(self, sample: Sample) -> None: ...


class Steering:
    def __init__(
        self,
        config: Config,
        store: Store | None,
        feeds: KnownInputs,
        alerts: Alerts,
        schedule: Schedule | None = None,
        feeder: str = WHOLE_FLEET,
    ) -> None:
        """The store has the estimate, and what the programs remembered, from before a restart."""
        fleet, sample = config.fleet, sample_homes(config.fleet.houses)
        self.setup = Setup(
            sample, feeds.outlook, fleet.largest_unit_kw, regulation=feeds.regulation
        )
        self._fresh, self._failed_steps = FleetEstimate.of(sample, fleet.ideal_units), 0
        self.setup.estimate, self._sent = (
            read_estimate(store, fleet.houses, self._fresh, feeder)
            if store
            else (self._fresh, Sent())
        )
        self.program: Program = MeasureOnly(self.setup)
        self._feeds, self._alerts, self._fleet, self._feeder = feeds, alerts, fleet, feeder
        self._cap: FeederCap | None = None
        self._capped_s = 0
        self._memories = {
            name: store and read_value(store, memory_key(name, fleet.houses, feeder))
            for name in PROGRAMS
        }
        self._schedule, self._time_s, self._stored_s, self._looked_s = schedule, 0, 0, 0
        self._reviewed: tuple[int, Terms | None, object] = (0, None, None)
        self._weather, self._weather_of = (nan, 0.0), (0, feeds.known)
        self._able, self._guard = False, SurgeGuard()
        self._running = _CALLED
        self._hindrance: str | None = None
        self.decision: Decision | None = None
        self._held_reading = NO_READING
        self._asker: Program | None = None
        """The program whose request the last tally answers."""

    @property
    def round_s(self) -> int:
        return self._fleet.round_s or self.program.round_s

    @property
    def events(self) -> Sequence[Event]:
        return self.setup.events

    @events.setter
    def events(self, events: Sequence[Event]) -> None:
        if events is not self.setup.events:
            self.setup.events, self._reviewed = events, (0, None, None)

    @property
    def cap(self) -> FeederCap | None:
        """The feeder's own. It is held under every program and under none, until a release."""
        return self._cap

    @cap.setter
    def cap(self, cap: FeederCap | None) -> None:
        if cap != self._cap:
            self._cap, self._capped_s, self._reviewed = cap, self._time_s, (0, None, None)

    def own_caps(self, time_s: int) -> list[Cap]:
        """For a plan. The other load is taken to stay as its meter last showed it."""
        if not (cap := self._cap):
            return []
        feeder = self.setup.estimate.feeder
        other_kw = feeder.other_kw if feeder.is_live(time_s, METER_FORGOTTEN_S) else None
        if other_kw is not None and not feeder.is_live(time_s):
            other_kw = max(other_kw, cap.other_kw or 0)
        return [Cap(self._capped_s, _FOR_EVER_S, cap.homes_kw(other_kw))]

    def adopt(self, program: Program) -> None:
        """For the lab: go on with a program that was made elsewhere, and with its setup."""
        program.setup.estimate = self.setup.estimate
        program.setup.regulation, program.setup.may_plan = (
            self.setup.regulation,
            self.setup.may_plan,
        )
        self.program, self.setup = program, program.setup

    def open_round(
        self, rounds: Rounds, terms: Terms, time_s: int, round_s: int, released: bool
    ) -> tuple[Now, list[Signal]]:
        """The round's signals, from the program that these terms name.

        The `round_s` that is returned is the time until the next round, which is longer at rest.
        """
        now, tally, rounds.tally = self._now(time_s, round_s), rounds.tally, None
        self._step(now, tally)
        self.setup.feeder_cap_kw = next((cap.fleet_kw for cap in self.own_caps(time_s)), inf)
        steer = self._choose(terms, time_s) and not released and not rounds.blind
        program = rounds.program = self.program
        request = program.decide(now, tally if program is self._asker else None, steer)
        (request, self._sent), self._asker = staged(program, request, time_s), program
        signals = rounds.send(now, request)
        hindrance = self._hindrance or (_UNMEASURED if rounds.blind else None)
        did = self._running, rounds.steered, bool(program.rest), hindrance
        over_cap = bool(program.clearing and program.warning())
        self.decision = Decision(terms, released, self.events, *did, over_cap)
        if program.rest and program.rest.planned_until_s > time_s:
            # The thermostats still answer within the usual time, so that a wake need not wait.
            until_s = min(program.rest.until_s, (time_s // PERIOD_S + 1) * PERIOD_S)
            now = now._replace(round_s=round_s * ceil((until_s - time_s) / round_s))
        return now, signals

    def skip_round(self) -> None:
        """At rest. The meter's first reading after a tally is kept, to be compared with it."""
        if self._held_reading is NO_READING:
            self._held_reading = self._feeds.reading_of(self._feeder)

    def measures(self, rounds: Rounds) -> Measures:
        """Of the round that has just closed, as the statement takes them."""
        estimate, tally, power_kw = self.setup.estimate, rounds.tally, nan
        if tally and POWER in tally.sums:
            power_kw = estimate.kw_per_reported * tally.total(POWER).item(0)
        baseline_kw = estimate.baseline_kw * estimate.feeder.nameplate_bias * rounds.present
        baseline_kw = nan if estimate.model_fault else baseline_kw
        if self.program.rest and estimate.time_s - estimate.steered_s >= RETURN_S:
            # The homes are their own baseline, so a day of rest states no saving.
            baseline_kw = baseline_kw if isnan(power_kw) else power_kw
        return Measures(power_kw, self.program.reference_kw, baseline_kw=baseline_kw)

    def remember(self, journal: Journal) -> None:
        """After each round. The estimate's model changes, and is stored, once in each period."""
        estimate, whose = self.setup.estimate, (self._fleet.houses, self._feeder)
        if kept := self._keep_memory():
            journal.remember(memory_key(self.program.name, *whose), kept)
        if estimate.homes and estimate.period.start_s != self._stored_s:
            self._stored_s = estimate.period.start_s
            journal.remember(estimate_key(*whose), document_of(estimate, self._sent))
            if estimate.control.samples:
                journal.control_group(estimate.control.samples[-1])
        if estimate.homes:
            journal.remember(round_key(*whose), round_document_of(estimate, self._sent))

    def start_afresh(self) -> None:
        """After a program has failed: neither it nor its memory is used again. The estimate is."""
        self._memories[self.program.name] = None
        self.program, self._reviewed = MeasureOnly(self.setup), (0, None, None)

    def _step(self, now: Now, tally: Tally | None) -> None:
        """A step that fails leaves the estimate as it was, and so may fail again in every round."""
        if self._failed_steps >= _MOST_FAILED_STEPS:
            _log.warning("the estimator keeps failing, so the fleet is calibrated afresh")
            self.setup.estimate, self._failed_steps = self._fresh, 0
        feeds, reading = self._feeds, self._feeds.reading_of(self._feeder)
        world = estimator.World(now, reading, feeds.outlook, self._held_reading, feeds.settled)
        self._held_reading = NO_READING
        sent, self._sent = self._sent, Sent()
        try:
            self.setup.estimate = estimator.step(self.setup.estimate, sent, tally, world)
        except Exception:
            self._failed_steps += 1
            raise
        self._failed_steps = 0

    def _now(self, time_s: int, round_s: int) -> Now:
        """The weather is looked up each minute, and is NaN where no forecast covers it."""
        known, (minute, last_known) = self._feeds.known, self._weather_of
        if time_s // 60 != minute or known is not last_known:
            covered = known.outdoor.known_until(time_s) > time_s
            self._weather = known.weather_at(time_s) if covered else (nan, 0.0)
            self._weather_of = time_s // 60, known
        return Now(time_s, round_s, *self._weather)

    def _choose(self, terms: Terms, time_s: int) -> bool:
        """Set `program`. Returns whether there is enough to steer by."""
        terms = self._running = self._guard.in_force(
            self._unless_called(terms, time_s), self.program, time_s, self._weather
        )
        minute, reviewed_terms, outlook = self._reviewed
        if (
            time_s // 60 != minute
            or terms is not reviewed_terms
            or outlook is not self._feeds.known.outlook
        ):
            self._review(terms, time_s)
        self._time_s = time_s
        stale = self.program.regulates and isnan(self._feeds.regulation(time_s))
        self._alerts.set("signal", _STALE if stale else None)
        return self._able and not isnan(self._weather[0])

    def _unless_called(self, terms: Terms, time_s: int) -> Terms:
        """Another program gives way to an event, unless its cap is holding the load down."""
        if terms.kind is _CALLED.kind or (
            isinstance(self.program, terms.kind) and self.program.congested
        ):
            return terms
        event = event_at(self.events, time_s)
        return _CALLED if event and event.start_s - GIVE_WAY_S <= time_s < event.end_s else terms

    def _review(self, terms: Terms, time_s: int) -> None:
        """Each minute, and whenever the terms or the inputs change."""
        feeds, setup, kind = self._feeds.known, self.setup, terms.kind
        setup.outlook, setup.settings = feeds.outlook, terms.given_settings()
        setup.tariff = self._feeds.tariff
        if terms is not self._reviewed[1] or time_s // PERIOD_S != self._looked_s // PERIOD_S:
            self._look_ahead(time_s)
        self._reviewed = time_s // 60, terms, setup.outlook
        event = event_at(self.events, time_s) if kind is _CALLED.kind else None
        capped = bool(self._cap)
        if event:
            setup.outlook = feeds.outlook_until(event.end_s + RECOVER_S, time_s, terms.steers)
        elif capped:
            setup.outlook = feeds.outlook_until(time_s + _LOOK_AHEAD_S, time_s, terms.steers)
        if capped and not terms.steers:
            # So the fleet rests while it is far from its cap.
            setup.settings = {"objective": "total"}
        if self._feeds.peaks:
            setup.outlook = replace(setup.outlook, peaks=self._feeds.peaks)
        reading_s = setup.estimate.feeder.reading.time_s
        silent = FRESH_S < time_s - reading_s < METER_FORGOTTEN_S
        self._alerts.set("meter", _SILENT_METER if silent else None)
        self._alerts.set("surge", self._guard.warning)
        has_weather = not isnan(self._weather[0])
        self._alerts.set(
            "forecast",
            None if has_weather else "No forecast covers now, " + _UNSTEERED.format("forecast"),
        )
        # After a step of the clock the program's timers are wrong, so it is started again.
        stepped = self._time_s and not 0 <= time_s - self._time_s < 3600
        if not has_weather:
            self._begin(MeasureOnly, time_s)
            self._able, self._hindrance = False, "no weather forecast covers now"
            return
        if stepped or not isinstance(self.program, kind):
            self._begin(kind, time_s)
        priced = kind.regulates or not terms.steers or feeds.prices.known_until(time_s) > time_s
        self._alerts.set(
            "prices", None if priced else "No price covers now, " + _UNSTEERED.format("prices")
        )
        # Thermostats take twenty minutes to take up a signal, so a cap cannot begin from none.
        preparing = any(0 < cap.start_s - time_s <= _CAP_LEAD_S for cap in setup.coming_caps)
        self._able = bool(event) or capped or (priced and (terms.steers or preparing))
        obstacle = self.program.obstacle() if self._able else None
        self._alerts.set("model", obstacle and f"The fleet is not steered, because {obstacle}.")
        self._able &= not obstacle
        self._hindrance = obstacle or (None if priced or event or capped else "no price covers now")

    def _look_ahead(self, time_s: int) -> None:
        self._looked_s, feeder = time_s, self.setup.estimate.feeder
        self.setup.coming_caps = self.own_caps(time_s)
        if self._schedule:
            span = time_s, time_s + _LOOK_AHEAD_S
            self.setup.coming_caps += coming_caps(
                self._schedule, *span, feeder.live_other_kw(time_s)
            )
            if self.setup.settings.get("objective") == "total":
                self.setup.needed_s = next_duty_s(self._schedule, *span) - _CAP_LEAD_S

    def _begin(self, kind: type[Program], time_s: int) -> None:
        self._keep_memory()
        self.program = kind(self.setup)
        if kept := self._memories[kind.name]:
            self.program.recall(kept[1:], abs(time_s - kept[0]))

    def _keep_memory(self) -> list[float]:
        if memory := self.program.memory():
            memory = self._memories[self.program.name] = [self._time_s, *memory]
        return memory
