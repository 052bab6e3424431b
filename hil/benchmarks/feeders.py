"""The service's own work in a round, and its plans, with 20 and with 200 feeders of 500 homes."""

import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from statistics import median
from types import SimpleNamespace
from typing import Any

import numpy as np
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from aggregator.fleet.feeders import Assignment, write_assignment
from aggregator.fleet.folder import FleetFolder
from aggregator.models.clock import Clock
from aggregator.models.events import Event
from aggregator.programs.warm_up import warm_up
from aggregator.service.alerts import Alerts
from aggregator.service.config import Config
from aggregator.service.day_plans import total_purchase_kw
from aggregator.service.events import Called, Events
from aggregator.service.feeds import Feeds
from aggregator.service.orders import Orders
from aggregator.service.round_runner import RoundRunner
from aggregator.tally.rounds import CohortSum
from aggregator.tally.unmasking import Unmasker
from hil.benchmarks.aggregator import honest_sum
from hil.benchmarks.planner import peak_mb
from hil.cli.demo_serve import write_inputs
from hil.synthetic_day import repeated, synthetic_day
from shared.programs import PERIOD_S
from shared.wire import Signal

_ROUND_S, _HOME_KW = 10, 3


class _SteppedClock(Clock):
    def __init__(self, time_s: int) -> None:
        self.time_s = time_s

    def now_s(self) -> float:
        return self.time_s


class _CountingSolver(ThreadPoolExecutor):
    submitted = 0

    def submit(self, function: Callable[..., Any], /, *given: Any, **named: Any) -> Future[Any]:
        self.submitted += 1
        return super().submit(function, *given, **named)


class _Exchange:
    """It signs and unmasks as the real one does. The collectors' work is off the clock."""

    def __init__(self, fleet: FleetFolder, cohorts: int, size: int) -> None:
        self.unmasker, self._secret = Unmasker(fleet.signer, fleet.secret), fleet.secret
        self.sizes, self.off_clock_s = dict.fromkeys(range(1, cohorts + 1), size), 0.0
        self.connection = SimpleNamespace(online=SimpleNamespace(is_set=lambda: True))
        self._collector = Ed25519PrivateKey.generate()
        for cohort in self.sizes:
            devices = range(cohort * size, (cohort + 1) * size)
            self.unmasker.set_cohort(cohort, self._collector.public_key(), devices)
            self.unmasker.attendance.set_roster(cohort, dict.fromkeys(devices, 0))

    def broadcast(self, signals: Sequence[Signal]) -> None:
        self._sent = [(signal, self.unmasker.sign(signal)) for signal in signals]

    def gather(self, seconds: float) -> list[CohortSum]:
        started, keys = time.perf_counter(), (self._secret, self._collector)
        sums = {each[0].cohort: honest_sum(*each, self.sizes[1], *keys) for each in self._sent}
        self.off_clock_s += time.perf_counter() - started
        return list(filter(None, map(self.unmasker.unmask, sums, sums.values())))


def measure(quick: bool) -> dict[str, float]:
    warm_up()
    few, many = (2, 4) if quick else (20, 200)
    found = {
        count: _measure(count, 50 if quick else 500, 2 if quick else 14) for count in (few, many)
    }
    figures = {f"{key}_with_{count}": x for count in found for key, x in found[count].items()}
    growth = {f"{key}_growth": found[many][key] / x for key, x in found[few].items()}
    return figures | growth | {"peak_mb": peak_mb()}


def _measure(feeders: int, size: int, periods: int) -> dict[str, float]:
    """From 13:00. Every feeder has a cap and a meter, is always steered, and prepares for an event
    whose kW are shared out. A period's rounds are run until one begins no plan."""
    days, names = repeated(synthetic_day(), 3), {n: str(n) for n in range(1, feeders + 1)}
    caps = {name: {"cap_kw": 1.1 * _HOME_KW * size} for name in names.values()}
    config = Config.model_validate({"version": 1, "timezone": "America/Chicago", "feeders": caps})
    clock = _SteppedClock(start_s := days.start_s + 13 * 3600)
    with tempfile.TemporaryDirectory() as folder, _CountingSolver(1) as solver:
        fleet = FleetFolder.create(Path(folder, "fleet"))
        fleet.start_log()
        with fleet.store.writing() as database:
            write_assignment(database, Assignment(names))
        feeds, orders = Feeds(fleet.store, config, clock), Orders(fleet.store, config, clock)
        for kind in "prices", "forecast":
            Path(folder, "inbox", kind).mkdir(parents=True)
        write_inputs(days, Path(folder))
        for file in Path(folder).glob("inbox/*/*"):
            feeds.ingest(file.parent.name, file, "the benchmark")
        events, exchange = Events(fleet.store, clock, config.zone), _Exchange(fleet, feeders, size)
        event = Event(0, start_s + 2 * 3600, start_s + 5 * 3600, 0.3 * feeders * size)
        supervisor: Any = SimpleNamespace(exchange=exchange, troubles={})
        alerts = Alerts(clock, logged=False)
        runner = RoundRunner(fleet, clock, alerts, feeds, orders, events, supervisor, solver)
        rounds_s, plans_s, time_s = [], [], start_s
        while time_s < start_s + periods * PERIOD_S:
            clock.time_s, into_s, planned = time_s, time_s % PERIOD_S, solver.submitted
            if time_s == start_s + PERIOD_S:
                events.add(Called(event), "the benchmark")
            for name in names.values():
                feeds.take_reading(_HOME_KW * size, None, name)
            started, exchange.off_clock_s = time.perf_counter(), 0.0
            runner.run(time_s, may_rest=True)
            rounds_s.append(time.perf_counter() - started - exchange.off_clock_s)
            if busy := solver.submitted > planned:
                solver.submit(int).result()
                plans_s.append(into_s + time.perf_counter() - started - exchange.off_clock_s)
            time_s += _ROUND_S if busy or into_s < 2 * _ROUND_S else PERIOD_S - into_s
        assert all(each.is_steered for each in runner.steering.feeders.values())
        started, parts = (
            time.perf_counter(),
            runner.steering.purchase_parts(orders.terms_at, time_s),
        )
        tomorrow_s = days.start_s + np.arange(86_400.0, 2 * 86_400, PERIOD_S)
        total_purchase_kw(parts, feeds.known, time_s, tomorrow_s, None)
        return {
            "usual_round_seconds": median(rounds_s),
            "longest_round_seconds": max(rounds_s),
            "last_plan_seconds": max(plans_s),
            "purchase_seconds": time.perf_counter() - started,
        }
