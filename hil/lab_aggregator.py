"""The service's own steering, purchases and statement, with a briefing in place of its feeds."""

from collections import defaultdict, deque
from collections.abc import Sequence
from datetime import datetime, time, timedelta

import numpy as np

from aggregator.analysis.event_reports import EventReport, measure_event
from aggregator.inputs.tables.zones import day_span
from aggregator.models.events import Event
from aggregator.models.feeders import WHOLE_FLEET, FeederCap
from aggregator.models.means import Mean
from aggregator.models.series import Floats
from aggregator.models.tally import Tally
from aggregator.planning.control_group import Sample
from aggregator.planning.feeder import Reading
from aggregator.planning.outlook import PeakCharges
from aggregator.planning.peaks.calls import PeakCall
from aggregator.service.day_plans import PAST_MIDNIGHT_S, total_purchase_kw
from aggregator.service.fleet_steering import Demands, FleetSteering
from aggregator.service.fleet_totals import totals_of
from aggregator.service.statement import stated_saving
from aggregator.service.steered_feeder import SteeredFeeder
from aggregator.service.steering import Steering
from aggregator.tally.privacy_ledger import PrivacyLedger
from aggregator.tally.rounds import LONGEST_ROUND_S, CohortSum
from hil.benches.base import COHORT
from hil.description import Experiment
from shared.programs import PERIOD_S
from shared.wire import Signal

GATE_CLOSURE = time(10)
"""ERCOT's, on the day before."""


class LabAggregator:
    def __init__(self, experiment: Experiment) -> None:
        self._experiment, self._briefing = experiment, experiment.briefing()
        schedule = experiment.terms_at if experiment.switches else None
        self.fleet = FleetSteering(
            experiment.config(), None, self._briefing, experiment.privacy, schedule
        )
        self.fleet.confidence = experiment.confidence
        rows = experiment.feeders or {WHOLE_FLEET: slice(0, len(experiment.homes))}
        self.fleet.lay_out(
            {
                name: {cohort: each.stop - each.start}
                for cohort, (name, each) in enumerate(rows.items(), COHORT)
            }
        )
        self.feeders = list(self.fleet.feeders.values())
        for feeder in self.feeders:
            self._set_up(feeder)
        self.totals = totals_of(self.feeders)
        self._events: Sequence[Event] = ()
        self._event_feeders: dict[int, Sequence[str]] = {}
        self._briefing.tariff, self.next_round_s = experiment.tariff, 0
        self._briefing.settled = experiment.settled
        self.purchased_kwh: float | None = None
        self._offered_kw: dict[Event, float | None] = {}
        self._uncalled, self._looked_s = deque(experiment.events), 0
        self.calls: list[PeakCall] = []
        """Those for the grid's peaks."""
        self._samples = defaultdict[str, dict[int, Sample]](dict)
        self._periods = defaultdict[int, tuple[Mean, Mean]](lambda: (Mean(), Mean()))
        self._next_day = experiment.conditions.local(experiment.start_s).date()
        # The first day's gate falls in the warm-up, before a whole day has been tallied.
        self._time_s, self._gate_s = 0, float(experiment.start_s)

    def _set_up(self, feeder: SteeredFeeder) -> None:
        experiment, steering = self._experiment, feeder.steering
        steering.adopt(program := experiment.make_program())
        setup, feeder.rounds.ledger = program.setup, PrivacyLedger(experiment.conditions.zone)
        setup.control_share, setup.stand_by = experiment.control_share, bool(experiment.events)
        setup.surveys = bool(experiment.events or experiment.peaks)
        if feeder.name in experiment.feeder_caps_kw:
            # The cap is on the enrolled homes, which is all that a meter shows if there is no more.
            more = experiment.unknown_kw or experiment.terms.get("other_kw")
            steering.cap = FeederCap(experiment.feeder_caps_kw[feeder.name], None if more else 0.0)

    @property
    def steering(self) -> Steering:
        """The first feeder's."""
        return self.feeders[0].steering

    def take_readings(self, time_s: int, powers_kw: Sequence[float]) -> None:
        """Of each feeder's meter."""
        for feeder, power_kw in zip(self.feeders, powers_kw, strict=True):
            self._briefing.set_reading(feeder.name, Reading(time_s, power_kw))

    def open_round(self, time_s: int) -> list[Signal]:
        """In the warm-up it only listens, every five minutes, and so starts calibrated."""
        self._time_s = time_s
        experiment, terms = self._experiment, self._experiment.terms_at(time_s)
        warming, steady_s = time_s < experiment.start_s, experiment.steady_s(time_s)
        round_s = LONGEST_ROUND_S if warming else experiment.round_s_of(terms.kind)
        self._briefing.advance(time_s)
        if time_s >= self._gate_s and any(each.estimate.homes for each in self.feeders):
            self._buy(time_s)
        if (experiment.events or experiment.peaks) and not warming:
            self._call_events(time_s)
        demands = Demands(terms, warming, self._events, self._event_feeders, time_s + steady_s)
        signals = self.fleet.open_round(time_s, round_s, demands)
        self._raise_any_failure()
        self.next_round_s = max(min(self.fleet.next_round_s, time_s + steady_s), time_s + round_s)
        return signals

    def close_round(self, answers: Sequence[CohortSum]) -> Tally | None:
        """Gives one of the tallies, if there is any."""
        tallies = self.fleet.close_round(answers)
        self._raise_any_failure()
        self.totals = totals_of(self.feeders)
        if self._time_s >= self._experiment.start_s:
            found, period = self.totals.measures, self._time_s // PERIOD_S
            baseline_kw, power_kw = self._periods[period]
            self._periods[period] = (
                baseline_kw.plus(found.baseline_kw),
                power_kw.plus(found.power_kw),
            )
        return tallies[0] if tallies else None

    def _raise_any_failure(self) -> None:
        """The service goes on after one. A lab's figures must not hide it."""
        for feeder in self.feeders:
            if feeder.error:
                raise feeder.error

    def stated_kw(self) -> Floats:
        """The statement's baseline and its power, for each period of the run."""
        means_kw = [[each.value for each in both] for both in self._periods.values()]
        return np.reshape(means_kw, (-1, 2)).T

    def stated_saving(self) -> float | None:
        price = self._experiment.conditions.price_per_mwh.at(PERIOD_S * np.array([*self._periods]))
        baseline_kw, power_kw = self.stated_kw()
        return stated_saving(baseline_kw, power_kw, price)

    def reports(self) -> list[tuple[Event, float | None, EventReport]]:
        found = []
        for event, offered_kw in self._offered_kw.items():
            names = self._event_feeders[event.id] or self.fleet.feeders
            samples = (list(self._samples[name].values()) for name in names)
            found.append((event, offered_kw, measure_event(event, *samples)))
        return found

    def _next_gate_s(self) -> float:
        zone = self._experiment.conditions.zone
        return datetime.combine(self._next_day - timedelta(1), GATE_CLOSURE, zone).timestamp()

    def _buy(self, now_s: int) -> None:
        """The next day, of which the part within the run is counted."""
        experiment = self._experiment
        start_s, end_s = day_span(self._next_day, 1, experiment.conditions.zone)
        self._next_day += timedelta(1)
        self._gate_s = self._next_gate_s() if end_s < experiment.end_s else np.inf
        time_s = np.arange(max(start_s, now_s // PERIOD_S * PERIOD_S), end_s, float(PERIOD_S))
        if not len(time_s):
            return
        known = self._briefing.for_purchase(now_s, end_s + PAST_MIDNIGHT_S)
        parts = self.fleet.purchase_parts(experiment.terms_at, now_s)
        power_kw = total_purchase_kw(parts, known, now_s, time_s, experiment.tariff)
        within_s = np.diff(
            np.clip([time_s, time_s + PERIOD_S], experiment.start_s, experiment.end_s), axis=0
        )
        self.purchased_kwh = (self.purchased_kwh or 0) + float(power_kw @ within_s[0]) / 3600

    def _call_events(self, now_s: int) -> None:
        experiment = self._experiment
        for feeder in self.feeders:
            for sample in feeder.estimate.control.samples[-1:]:
                self._samples[feeder.name][sample.time_s] = sample
        while self._uncalled and self._uncalled[0].start_s - experiment.notice_s <= now_s:
            self._call(self._uncalled.popleft(), now_s, experiment.event_feeders)
        if experiment.peaks and (hour_s := now_s // 3600 * 3600) != self._looked_s:
            self._looked_s, (caller, grid) = hour_s, experiment.peaks
            if review := caller.replayed(grid, hour_s, self.calls):
                self._briefing.peaks = review.charges
                if review.due and (call := review.call) and call.end_s <= experiment.end_s:
                    self.calls.append(call)
                    self._briefing.peaks = review.charges and PeakCharges(review.charges.per_mwh)
                    number = len(experiment.events) + len(self.calls)
                    self._call(Event(number, call.start_s, call.end_s), now_s)

    def _call(self, event: Event, now_s: int, feeders: Sequence[str] = ()) -> None:
        offering = self.fleet.offering(now_s, self._experiment.terms_at(now_s), feeders)
        self._offered_kw[event] = offering.kw(event.start_s, event.end_s)
        unended = (each for each in self._events if each.involves(now_s) or each.end_s > now_s)
        self._events, self._event_feeders[event.id] = [*unended, event], feeders
