"""The service: a round on every tick of the clock."""

import logging
import sqlite3
import threading
import time
from collections import Counter, deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from math import isnan, nan
from typing import NamedTuple

from aggregator.fleet.backups import serving
from aggregator.fleet.folder import FleetFolder
from aggregator.models.clock import Clock
from aggregator.models.tally import Tally
from aggregator.models.thermal import holding_kw
from aggregator.planning.estimator import FleetEstimator
from aggregator.programs.base import Display
from aggregator.programs.terms import Terms
from aggregator.service import config as configuration
from aggregator.service.alerts import Alerts
from aggregator.service.feeds import Feeds
from aggregator.service.housekeeping import Housekeeping
from aggregator.service.orders import Orders
from aggregator.service.recorder import Measures, Recorder
from aggregator.service.steering import Steering
from aggregator.service.supervisor import Supervisor
from aggregator.tally.rounds import CohortSum, Privacy, Rounds
from shared.gate import MOST_AHEAD_S
from shared.programs import POWER
from shared.wire import Signal

_log = logging.getLogger(__name__)


class LastRound(NamedTuple):
    """All that other threads may look at, replaced whole after each round."""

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
    """What the meter shows, while it is live."""


class Service:
    """A context manager, which stops all that it started."""

    def __init__(self, fleet: FleetFolder, clock: Clock) -> None:
        self.fleet, self.clock = fleet, clock
        self.last: LastRound | None = None
        self.counts = Counter[str]()
        self.stopping = threading.Event()
        config = configuration.load_config(fleet.path / configuration.FILE)
        self._failures = deque[bool](maxlen=3)
        with ExitStack() as self._stack:
            fleet.start_log()
            self._stack.enter_context(serving(fleet.path))
            # While one connection stays open, the store can be read even on a full disk.
            keeper: sqlite3.Connection = self._stack.enter_context(fleet.store.reading())
            keeper.execute("SELECT count(*) FROM state").fetchall()
            self.alerts = Alerts(clock)
            self.feeds = Feeds(fleet.store, config, clock)
            self.orders = Orders(fleet.store, config, clock)
            self._recorder = Recorder(fleet.store, config.zone, self.alerts)
            self._steering = Steering(
                config, fleet.store, self.feeds, self.alerts, self.orders.terms_at
            )
            solver = self._steering.setup.solver = ThreadPoolExecutor(1, "planner")
            self._stack.callback(solver.shutdown, wait=False, cancel_futures=True)
            self.supervisor = self._stack.enter_context(
                closing(Supervisor(fleet, config, clock, self.alerts))
            )
            self.supervisor.exchange.on_regulation = self.feeds.take_signal
            privacy = Privacy(config.fleet.epsilon, fleet.identity.min_cohort)
            self._rounds = Rounds(self._steering.program, {}, privacy, config.zone)
            self._housekeeping = Housekeeping(
                fleet, clock, self.alerts, self.feeds, self.orders, self._homes
            )
            self._housekeeping.do()
            self._stack = self._stack.pop_all()

    def __enter__(self) -> "Service":
        return self

    def __exit__(self, *_: object) -> None:
        self.stopping.set()
        self._recorder.flush()
        self.fleet.store.update_log()
        self._stack.close()

    @property
    def config(self) -> configuration.Config:
        return self.feeds.config

    @property
    def parts(self) -> Supervisor:
        """The released name of `supervisor`."""
        return self.supervisor

    def run(self) -> None:
        """Until `stopping` is set."""
        threading.Thread(target=self._keep_house, daemon=True).start()
        self.supervisor.exchange.connection.online.wait(5)
        # For its first seconds a collector refuses rounds, since it may have summed them before a
        # restart.
        self.stopping.wait(self.clock.real_s(MOST_AHEAD_S + 1))
        _log.info("serving")
        while number := self._next_round():
            try:
                self._run_round(number)
                self.alerts.set("round", None)
            except Exception as error:
                # The thermostats are safe without signals, and the next round starts clean.
                _log.exception("a round failed")
                self.alerts.set("round", f"A round failed: {error!r}")
                self._steering.start_afresh()

    def _run_round(self, number: int) -> None:
        started = time.monotonic()
        rounds, exchange, recorder = self._rounds, self.supervisor.exchange, self._recorder
        self.supervisor.tend()
        rounds.resize(exchange.sizes)
        terms = self.orders.terms_at(number)
        now, signals = self._steering.open_round(
            rounds, terms, number, self._steering.round_s, self.orders.released
        )
        program = rounds.program
        if signals:
            recorder.begin_round(number, terms.program, rounds.steered, signals[0].micro_epsilon())
        exchange.broadcast(signals)
        answers = exchange.gather(
            self.clock.real_s(number + 0.9 * now.round_s - self.clock.now_s())
        )
        tally = rounds.close(answers)

        homes = sum(exchange.sizes.values())
        holding = holding_kw(self._steering.setup.sample, now.outdoor_c, now.solar_w_m2) * homes
        power_kw = self._believable_kw(tally)
        measures = Measures(power_kw, program.reference_kw, holding)
        recorder.end_round(number, terms.program, homes, tally.count if tally else 0, measures)
        if program.clearing:
            recorder.clearing(number, program.clearing, program.margin_kw)
        self.alerts.set("program", program.warning())
        self._steering.remember(recorder)
        recorder.flush()
        self._publish(now.time_s, now.round_s, terms, measures, signals, answers, started)

    def _next_round(self) -> int:
        """Wait for the next multiple of the round's length. 0 if the service is to stop."""
        round_s = self._steering.round_s
        number = (int(self.clock.now_s()) // round_s + 1) * round_s
        while not self.stopping.wait(
            min(self.clock.real_s(max(number - self.clock.now_s(), 0)), 0.5)
        ):
            if abs(number - self.clock.now_s()) > round_s:
                number = (int(self.clock.now_s()) // round_s + 1) * round_s
            elif self.clock.now_s() >= number:
                # A round's number can be in use already only if the clock was stepped back.
                if not self._recorder.used(number):
                    return number
                number += 1
        return 0

    def _believable_kw(self, tally: Tally | None) -> float:
        self.counts["tallied" if tally else "failed"] += 1
        self._failures.append(tally is None)
        failing = all(self._failures) and len(self._failures) == self._failures.maxlen
        least = self.fleet.identity.min_cohort
        text = f"No cohort reaches its quorum, of {least} homes at least, so there is no tally."
        self.alerts.set("tally", text if failing else None)
        bias = self._steering.setup.estimator.feeder.bias
        return bias * float(tally.total(POWER)[0]) if tally and POWER in tally.sums else nan

    def _publish(
        self,
        number: int,
        round_s: int,
        terms: Terms,
        measures: Measures,
        signals: list[Signal],
        answers: list[CohortSum],
        started: float,
    ) -> None:
        answered = {answer.cohort: answer for answer in answers}
        cohorts: list[dict[str, int | bool]] = []
        for signal in signals:
            _, turnout, sums = answered.get(signal.cohort, (0, 0, None))
            cohorts.append(
                {
                    "cohort": signal.cohort,
                    "enrolled": self.supervisor.exchange.sizes[signal.cohort],
                    "reporting": turnout,
                    "quorum": signal.quorum,
                    "tallied": sums is not None,
                }
            )
        if isnan(measures.power_kw) and self.last and any(each["tallied"] for each in cohorts):
            # A round of bids tallies no power.
            measures = measures._replace(power_kw=self.last.measures.power_kw)
        steered, program = self._rounds.steered, self._rounds.program
        self.last = LastRound(
            number,
            round_s,
            terms,
            steered,
            measures,
            program.basepoint_kw,
            cohorts,
            program.display(),
            time.monotonic() - started,
            self.clock.steady_s(),
            self._feeder(number),
        )
        fields = {"round": number, "program": terms.program, "steered": steered, "cohorts": cohorts}
        _log.debug("round", extra={"fields": fields})

    def _feeder(self, time_s: int) -> dict[str, float] | None:
        feeder = self._steering.setup.estimator.feeder
        if not feeder.is_live(time_s):
            return None
        shown = feeder.reading.power_kw, feeder.other_kw, feeder.bias
        return dict(zip(("power_kw", "other_kw", "nameplate_bias"), shown, strict=True))

    def refused(self) -> Counter[str]:
        signals = Counter({"regulation signal": self.feeds.refused_signals})
        return self.supervisor.refused() + Counter(dict(self._rounds.refused)) + signals

    def _keep_house(self) -> None:
        while not self.stopping.wait(1):
            self._housekeeping.do()

    def _homes(self) -> tuple[FleetEstimator, int]:
        return self._steering.estimate, sum(self.supervisor.exchange.sizes.values())
