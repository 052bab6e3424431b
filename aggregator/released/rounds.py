"""The released round, in which a program stepped the estimator and was handed each tally.

Each function here is a method or a property of the class that its name begins with.
"""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

from aggregator.models.events import event_at
from aggregator.models.homes import Homes
from aggregator.models.populations import sample_homes
from aggregator.models.tally import Tally
from aggregator.planning.outlook import Now
from aggregator.programs.base import Program, Request
from aggregator.programs.settings import Setup
from aggregator.programs.terms import DEFAULT_PROGRAM, Terms
from aggregator.released.estimator import FleetEstimator
from aggregator.service.event_stage import staged, with_event
from aggregator.tally.rounds import CohortSum, Rounds
from shared.band import MOST_OFFSET
from shared.wire import Signal

PREPARE_S = 2700


def setup_estimator(setup: Setup) -> FleetEstimator:
    # A copy of a setup starts out with the original's view.
    if "_estimator" not in vars(setup) or vars(setup)["_estimator"].holder is not setup:
        vars(setup)["_estimator"] = FleetEstimator(setup.sample).look_at(setup)
    found: FleetEstimator = vars(setup)["_estimator"]
    return found


def steering_estimate(steering: Any) -> FleetEstimator:
    return setup_estimator(steering.setup)


def service__steering(service: Any) -> Any:
    """That of the first feeder, which in a released fleet is the only one."""
    return next(iter(service.feeders.values())).steering


def service_estimator(service: Any) -> FleetEstimator:
    return steering_estimate(service._steering)


def service_parts(service: Any) -> Any:
    return service.supervisor


def offering_estimator(offering: Any) -> FleetEstimator:
    holder = SimpleNamespace(estimate=offering.estimate)
    return FleetEstimator(sample_homes("two-node")).look_at(holder)


def steering_choose(self: Any, terms: Terms, time_s: int, round_s: int) -> tuple[Now, bool]:
    setup_estimator(self.setup).feeder.take_reading(self._feeds.meter)
    return self._now(time_s, round_s), self._choose(terms, time_s)


def rounds_open(self: Any, now: Now, steer: bool = True) -> list[Signal]:
    program = self.program

    def close(answers: Sequence[CohortSum]) -> Tally | None:
        vars(self).pop("close", None)
        if tally := Rounds.close(self, answers):
            program.take(tally)
        return tally

    self.close = close
    signals: list[Signal] = self.send(now, program.request(now, steer and not self.blind))
    return signals


def program_request(self: Any, now: Now, steer: bool) -> Request:
    estimator, tally = setup_estimator(self.setup), vars(self).pop("_answer", None)
    estimator.advance(now, estimator.sent.offset)
    # A subclass that has `request` or `take` of its own has `program_decide` for its `decide`.
    owner: Any = next(each for each in type(self).__mro__ if _is_todays(each))
    request: Request = owner.decide(self, now, tally, steer)
    if not estimator.is_stepped:
        request, estimator.sent = staged(self, request, now.time_s)
        if request.values:
            estimator.steered_s = now.time_s
    return request


def _is_todays(kind: type[Program]) -> bool:
    return "decide" in vars(kind) and not vars(kind).get("_has_released_methods")


def program_take(self: Any, tally: Tally) -> None:
    self._answer = tally
    setup_estimator(self.setup).take(tally)


def program_decide(self: Any, now: Now, tally: Tally | None, steer: bool) -> Request:
    """What `Steering` calls on a program that was written against a release."""
    estimator = setup_estimator(self.setup)
    estimator.is_stepped = True
    try:
        if tally:
            self.take(tally)
        request: Request = self.request(now, steer)
    finally:
        estimator.is_stepped = False
    # It could not declare this, but it is how thermostats read a signal of that name.
    if self.name == DEFAULT_PROGRAM and request.values:
        self.sends_offset = len(request.values) == 2
    return request


def program_homes(self: Any) -> Homes:
    return setup_estimator(self.setup).model.homes()


def basepoint_advance(self: Any, now: Now) -> bool:
    return setup_estimator(self._setup).advance(now)


def basepoint_take(self: Any, tally: Tally) -> None:
    setup_estimator(self._setup).take(tally)


def pid_advance(self: Any, seconds: float, steered: bool = True) -> None:
    """Unsteered, the offset drifts back to zero as the thermostats' own do."""
    if steered:
        self.integrate(seconds)
        return
    self.velocity_per_s = self._integral_per_s = self._error = 0.0
    step = MOST_OFFSET * seconds / (9000 if self.offset > 0 else 3600)
    self.offset -= min(max(self.offset, -step), step)


def with_events(request: Request, setup: Setup, now: Now) -> Request:
    estimator = setup_estimator(setup)
    if estimator.is_stepped:
        return request
    event = event_at(setup.events, now.time_s) if request.values else None
    estimator.sent = estimator.sent._replace(
        control_percent=round(100 * setup.control_share), event_end_s=event and event.end_s
    )
    return with_event(request, event, setup, now.time_s)
