"""Run one scenario on one bench, and judge it."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from math import ceil, inf
from pathlib import Path
from typing import Literal

import numpy as np

from aggregator.errors import RunError
from aggregator.inputs.conditions import load_conditions
from aggregator.models.populations import draw_homes
from aggregator.models.series import Conditions, Floats, Series
from aggregator.tally.quorum import MIN_COHORT
from aggregator.tally.rounds import Privacy
from hil.benches.base import LabBench
from hil.benches.board import BoardUnit
from hil.benches.micropython import MicroPythonUnit
from hil.benches.simulated import SimulatedBench
from hil.benches.virtual import MakeUnit, VirtualBench
from hil.experiment import Experiment, run_experiment
from hil.figures import figures
from hil.link.serial_link import SerialLink
from hil.scenarios.format import BenchFile, Expectation, Scenario
from hil.scenarios.measures import measure
from hil.scenarios.stage import Stage
from hil.synthetic_day import made_up_signal, repeated, synthetic_day

_SIMULATED_TESTED = 4


@dataclass(frozen=True)
class Check:
    passed: bool
    text: str


@dataclass
class Verdict:
    status: Literal["passed", "failed", "skipped", "error"]
    """"error" is a fault of the bench, and says nothing of the firmware."""
    checks: list[Check] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    record: Floats = field(default_factory=lambda: np.zeros((0, 5, 0)), repr=False)
    """For each step of 10 s and home under test: air, setpoint, tolerance, relay, reported."""
    seconds: float = 0.0

    @property
    def passed(self) -> bool:
        return self.status == "passed"

    def __str__(self) -> str:
        return " ".join([*(check.text for check in self.checks if not check.passed), *self.notes])


def run_scenario(scenario: Scenario, attached: BenchFile, seed: int = 0) -> Verdict:
    started, verdict = time.monotonic(), Verdict("error")
    if attached.kind == "simulated" and any(
        each.kind == "forged_signal" for each in scenario.event
    ):
        return Verdict(
            "skipped", notes=["The simulated bench has no network to forge a signal on."]
        )
    tested = {"simulated": _SIMULATED_TESTED, "virtual": attached.micropython_homes}.get(
        attached.kind, len(attached.boards)
    )
    experiment = _experiment(scenario, tested, seed, verdict.notes)
    try:
        with _bench(experiment, attached, verdict.notes) as bench:
            stage = Stage(scenario, experiment, bench, tested, attached.speed)
            fleet = figures(run_experiment(experiment, stage))
    except RunError as error:
        verdict.notes.append(str(error))
    else:
        verdict.record = np.array(stage.record)
        verdict.checks = [
            _check(each, measure(each, verdict.record, fleet)) for each in scenario.expect
        ]
        verdict.status = "passed" if all(check.passed for check in verdict.checks) else "failed"
    verdict.seconds = time.monotonic() - started
    return verdict


def _check(expected: Expectation, values: Floats) -> Check:
    least = -inf if expected.at_least is None else expected.at_least
    most = inf if expected.at_most is None else expected.at_most
    bounds = [
        f"{word} {bound:g}"
        for word, bound in (("at least", least), ("at most", most))
        if abs(bound) < inf
    ]
    name = expected.measure
    if expected.from_min or expected.to_min is not None:
        name += f" from minute {expected.from_min} to {expected.to_min or 'the end'}"
    if not len(values):
        return Check(False, f"{name} could not be measured in this run.")
    seen = " to ".join(dict.fromkeys(f"{value:.4g}" for value in (values.min(), values.max())))
    return Check(
        bool(least <= values.min() and values.max() <= most),
        f"{name} was {seen}, and has to be {' and '.join(bounds)}.",
    )


@contextmanager
def _bench(experiment: Experiment, attached: BenchFile, notes: list[str]) -> Iterator[LabBench]:
    if attached.kind == "simulated":
        yield SimulatedBench(
            experiment.homes, experiment.program, experiment.step_s, experiment.seed
        )
        return
    with ExitStack() as stack:
        links = [
            stack.enter_context(closing(SerialLink(port, attached.patience_s)))
            for port in attached.boards
        ]
        firmware = Path(attached.firmware) if attached.firmware else None
        makers: list[MakeUnit] = [
            partial(BoardUnit, link=link, patience_s=attached.patience_s) for link in links
        ]
        makers = (
            makers or [partial(MicroPythonUnit, firmware=firmware)] * attached.micropython_homes
        )
        bench = stack.enter_context(
            VirtualBench(experiment, makers, address=(attached.host, attached.port))
        )
        yield bench
        for link, unit in zip(links, bench.units, strict=False):
            if isinstance(unit, BoardUnit) and unit.resets:
                notes.append(
                    f"{link.port} restarted by itself {unit.resets} times, and was taken up again."
                )


def _experiment(scenario: Scenario, tested: int, seed: int, notes: list[str]) -> Experiment:
    houses, conditions = scenario.houses, _conditions(scenario, notes)
    # Enough others that there is still a tally when those under test fall silent.
    homes = draw_homes(houses.kind, max(houses.count, tested + MIN_COHORT), seed)
    setpoint_c = np.full(len(homes), float(houses.setpoint_c))
    start_c = setpoint_c + np.clip(
        homes.start_c - homes.setpoint_c, -houses.tolerance_c, houses.tolerance_c
    )
    homes = replace(
        homes,
        setpoint_c=setpoint_c,
        start_c=start_c,
        tolerance_c=np.full(len(homes), float(houses.tolerance_c)),
    )

    start_s = int(
        conditions.local(conditions.start_s).replace(hour=scenario.start_hour).timestamp()
    )
    time_s = np.arange(conditions.start_s - 2 * 86_400, conditions.end_s + 1, 60, dtype=np.float64)
    held_c = scenario.weather.outdoor_c
    outdoor_c = (
        conditions.weather.outdoor_c.at(time_s)
        if held_c is None
        else np.full(len(time_s), float(held_c))
    )
    forecast = replace(conditions.weather, outdoor_c=Series(time_s, outdoor_c.copy()))
    for event in scenario.event:
        if event.by_c:
            outdoor_c += event.by_c * np.array(
                [event.covers((at_s - start_s) / 60) for at_s in time_s]
            )
    conditions = replace(conditions, weather=replace(forecast, outdoor_c=Series(time_s, outdoor_c)))

    kind, terms = scenario.program.kind, scenario.program.given_settings()
    if kind.regulates:
        terms["regulation"] = made_up_signal
    span = start_s, start_s + 60 * scenario.minutes
    privacy, warm_up_s = Privacy(scenario.epsilon), 3600 * scenario.warm_up_hours
    return Experiment(
        kind.name,
        homes,
        conditions,
        forecast,
        *span,
        scenario.round_s,
        privacy,
        seed,
        terms,
        warm_up_s,
    )


def _conditions(scenario: Scenario, notes: list[str]) -> Conditions:
    given, days = scenario.weather, ceil((scenario.start_hour + scenario.minutes / 60) / 24)
    if not (given.prices and given.file and given.day):
        return repeated(synthetic_day(), days)
    files = Path(given.prices), Path(given.file)
    return load_conditions(
        *files, given.day, days, node=given.node, timezone=given.timezone, note=notes.append
    )
