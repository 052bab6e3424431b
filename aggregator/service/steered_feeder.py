"""One feeder's steering and rounds. It does no I/O after it is made."""

from collections.abc import Mapping, Sequence
from math import inf, isnan, nan

from aggregator.models.clock import Clock
from aggregator.models.tally import Tally
from aggregator.planning.estimate import Estimate, FleetEstimate
from aggregator.planning.offers import Offering
from aggregator.planning.outlook import AHEAD_S, Now
from aggregator.programs.terms import Terms
from aggregator.service.alerts import Alerts
from aggregator.service.coming_caps import Schedule, coming_caps
from aggregator.service.config import Config
from aggregator.service.known_inputs import KnownInputs
from aggregator.service.recorder import Measures
from aggregator.service.sharing import Capability
from aggregator.service.steering import Steering
from aggregator.storage.store import Store
from aggregator.tally.rounds import CohortSum, Privacy, Rounds
from shared.programs import POWER
from shared.wire import Signal


class SteeredFeeder:
    def __init__(
        self,
        name: str,
        config: Config,
        store: Store | None,
        inputs: KnownInputs,
        privacy: Privacy,
        schedule: Schedule | None,
    ) -> None:
        """`schedule` gives the feeder's own share of the terms."""
        self.name, self._inputs, self._schedule = name, inputs, schedule
        self.alerts = Alerts(Clock(), logged=False)
        self.steering = Steering(config, store, inputs, self.alerts, schedule, name)
        self.rounds = Rounds(self.steering.program, {}, privacy, config.zone)
        self.cohorts: Mapping[int, int] = {}
        """Each with its number of enrolled homes."""
        self.terms = Terms()
        self.now = Now(0, 1, nan, 0.0)
        """Of its last round. At rest `round_s` is the time until its next."""
        self.error: Exception | None = None
        """What made its last round fail."""
        self.measures, self.filtered, self.noise_kw = Measures(nan, nan), Estimate(), nan
        self.reporting = 0
        self._rested_on: object = None

    @property
    def estimate(self) -> FleetEstimate:
        return self.steering.setup.estimate

    @property
    def is_steered(self) -> bool:
        return self.rounds.steered and not self.error

    @property
    def hindrance(self) -> str | None:
        """Why it could not be steered in its last round, as a clause."""
        decision = self.steering.decision
        return "its last round failed" if self.error else decision and decision.hindrance

    @property
    def cap_kw(self) -> float:
        """What the orders and its own cap leave for its homes. Infinite if there is no cap."""
        other_kw = self.estimate.feeder.live_other_kw(self.now.time_s)
        ordered_kw = self.terms.settings.fleet_cap_kw(other_kw)
        return min(self.steering.setup.feeder_cap_kw, inf if ordered_kw is None else ordered_kw)

    def rests_through(self, time_s: int, basis: object) -> bool:
        """A resting feeder skips rounds, until its `basis`, its cap or its size changes."""
        before, self._rested_on = self._rested_on, (basis, self.steering.cap, self.rounds.present)
        resting = self.steering.program.rest and 0 < time_s - self.now.time_s < self.now.round_s
        return bool(resting) and before == self._rested_on

    def open_round(self, terms: Terms, time_s: int, round_s: int, released: bool) -> list[Signal]:
        self.terms, self.error = terms, None
        self.now, signals = self.steering.open_round(self.rounds, terms, time_s, round_s, released)
        return signals

    def close_round(self, answers: Sequence[CohortSum]) -> Tally | None:
        tally, estimate = self.rounds.close(answers), self.estimate
        self.filtered, self.noise_kw, self.reporting = Estimate(), nan, tally.count if tally else 0
        if tally and POWER in tally.sums:
            noise_kw = tally.noise[POWER] * tally.homes / tally.count
            self.filtered = estimate.fleet_power(tally)
            self.noise_kw = estimate.kw_per_reported * noise_kw
        self.measures = self.steering.measures(self.rounds)
        return tally

    def fail(self, error: Exception) -> None:
        """Its thermostats are safe without signals, and its next round starts clean."""
        self.error, self.measures, self.filtered = error, Measures(nan, nan), Estimate()
        self.reporting = 0
        self.steering.start_afresh()

    def capability(self, time_s: int) -> Capability:
        estimate = self.estimate
        day, now_kw = estimate.day, 0.0 if isnan(estimate.baseline_kw) else estimate.baseline_kw
        return Capability(
            self.rounds.present,
            max(day.baseline_peak_kw, day.last_peak_kw, now_kw) * estimate.fleet_size,
            estimate.errors.margin("peak"),
            next((cap.fleet_kw for cap in self.steering.own_caps(time_s)), inf),
            estimate.feeder.live_other_kw(time_s),
            not self.hindrance,
        )

    def offering(self, now_s: int, terms: Terms, confidence: float) -> Offering:
        """For any thread."""
        known, estimate, caps = self._inputs.known, self.estimate, []
        if self._schedule:
            other_kw = estimate.feeder.live_other_kw(now_s)
            caps = coming_caps(self._schedule, now_s, now_s + AHEAD_S, other_kw)
        return Offering(
            estimate,
            known.outlook_until(now_s + AHEAD_S, now_s, terms.steers),
            Now(now_s, 1, *known.weather_at(now_s)),
            self.steering.setup.control_share,
            terms.given_settings().get("peak_kw"),
            caps,
            confidence,
            self.steering.own_caps(now_s),
        )
