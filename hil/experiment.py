"""Run a program on a bench: a day of warm-up, then the steered run beside its baseline."""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from math import gcd
from threading import Event
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aggregator.models.homes import Homes
from aggregator.models.horizon import Horizon
from aggregator.models.populations import sample_homes
from aggregator.models.series import Conditions, Floats, Weather
from aggregator.planning.least_cost import least_cost
from aggregator.planning.outlook import Now, Outlook
from aggregator.programs.base import Program, program_named
from aggregator.programs.settings import Setup
from aggregator.tally.privacy_ledger import PrivacyLedger
from aggregator.tally.rounds import LONGEST_ROUND_S, Privacy, Rounds
from hil.benches.base import COHORT, Bench
from hil.benches.simulated import SimulatedBench
from hil.plant.rows import Rows

DAY_S = 86_400
ROW_S = 10
_SHOWN_HOMES = 4
_UNIT_CLASSES_KW = (8, 16, 32, 64, 128, 256)


@dataclass(frozen=True)
class Experiment:
    program: str
    homes: Homes
    conditions: Conditions
    forecast: Weather
    start_s: int
    end_s: int
    round_s: int
    privacy: Privacy
    seed: int
    terms: Mapping[str, Any] = field(default_factory=dict)
    """The program's settings, and `regulation` if it follows a signal."""
    warm_up_s: int = DAY_S
    lead_in_s: int = 0
    """More warm-up before that, with no rounds, and on the simulated bench whichever follows."""

    @property
    def step_s(self) -> int:
        return gcd(ROW_S, self.round_s)

    @property
    def houses(self) -> str:
        return "two-node" if self.homes.two_node.mean() > 0.5 else "first-order"

    @property
    def kind(self) -> type[Program]:
        return program_named(self.program)

    @property
    def cap_kw(self) -> float | None:
        """What the settings leave for the fleet, if they cap it."""
        return self.kind.settings.of(dict(self.terms)).fleet_cap_kw()

    def led_in(self) -> SimulatedBench:
        """The homes as they are when the warm-up begins."""
        bench = SimulatedBench(self.homes, self.program, self.step_s, self.seed)
        if self.lead_in_s:
            end_s = self.start_s - self.warm_up_s
            time_s = np.arange(end_s - self.lead_in_s, end_s, self.step_s)
            bench.run(0, self.conditions.weather.table(time_s), None)
        return bench

    def make_program(self) -> Program:
        """It is told the kind of house and the size class of the largest unit, and nothing else."""
        largest_kw = self.homes.rated_kw.max()
        setup = Setup(
            sample_homes(self.houses),
            Outlook(self.conditions.price_per_mwh, self.forecast, self.end_s),
            next((kw for kw in _UNIT_CLASSES_KW if kw >= largest_kw), _UNIT_CLASSES_KW[-1]),
            **self.terms,
        )
        return self.kind(setup)


@dataclass(frozen=True)
class Outcome:
    """What truly happened, sampled every ten seconds. NaN is "does not apply"."""

    experiment: Experiment
    time_s: Floats
    power_kw: Floats
    reference_kw: Floats
    baseline_kw: Floats
    basepoint_kw: Floats
    price_per_mwh: Floats
    congested: NDArray[np.bool_]
    shown_homes: Homes
    shown_air_c: Floats
    log: Rows
    baseline_log: Rows
    ideal_cost: float | None
    ledger: PrivacyLedger
    failed_rounds: int
    program: Program


def run_experiment(
    experiment: Experiment, bench: Bench, progress: Callable[[int], object] = lambda _: None
) -> Outcome:
    """`progress` is told of each stretch of simulated seconds, warm-up included."""
    step_s, conditions = experiment.step_s, experiment.conditions
    time_s = np.arange(
        experiment.start_s - experiment.warm_up_s, experiment.end_s, step_s, dtype=np.float64
    )
    weather = conditions.weather.table(time_s)
    first = experiment.warm_up_s // step_s
    program = experiment.make_program()
    rounds = Rounds(program, {COHORT: len(experiment.homes)}, experiment.privacy, conditions.zone)
    by_width = np.argsort(experiment.homes.tolerance_c, kind="stable")
    shown = by_width[
        np.unique(np.linspace(0.1, 0.9, _SHOWN_HOMES) * len(by_width) // 1).astype(int)
    ]
    columns = np.empty((len(time_s), 5 + len(shown)))
    air_c = bench.plant.houses["air_c"]

    def run_rounds(start: int, end: int, round_s: int, steer: bool) -> int:
        failed = 0
        for at in range(start, end, round_s // step_s):
            steps = slice(at, min(at + round_s // step_s, end))
            now = Now(int(time_s[at]), round_s, *weather[at].tolist())
            (signal,) = rounds.open(now, steer)
            columns[steps, 1:4] = program.reference_kw, program.basepoint_kw, program.price_per_mwh
            columns[steps, 4], columns[steps, 5:] = program.congested, air_c[shown]
            columns[steps, 0], answers = bench.run(now.time_s, weather[steps], signal)
            failed += rounds.close(answers) is None
            progress((steps.stop - at) * step_s)
        return failed

    abandoned = Event()
    baseline = experiment.led_in()
    with ThreadPoolExecutor(1) as pool:
        unsteered = pool.submit(_run_baseline, baseline, time_s, weather, first, abandoned)
        try:
            # In the warm-up the aggregator listens, and so starts with a calibrated model.
            run_rounds(0, first, LONGEST_ROUND_S, steer=False)
            bench.plant.clear_log()
            start_c = air_c.copy()
            failed_rounds = run_rounds(first, len(time_s), experiment.round_s, steer=True)
            baseline_kw = unsteered.result()
        finally:
            abandoned.set()

    rows = columns[first :: ROW_S // step_s]
    row_time_s = time_s[first :: ROW_S // step_s]
    return Outcome(
        experiment,
        row_time_s,
        power_kw=rows[:, 0],
        reference_kw=_reference_kw(program.setup, row_time_s, rows[:, 1], rows[:, 2]),
        baseline_kw=baseline_kw[:: ROW_S // step_s],
        basepoint_kw=rows[:, 2],
        price_per_mwh=np.where(
            np.isnan(rows[:, 3]), conditions.price_per_mwh.at(row_time_s), rows[:, 3]
        ),
        congested=rows[:, 4] > 0,
        shown_homes=experiment.homes.take(shown),
        shown_air_c=rows[:, 5:],
        log=bench.plant.houses,
        baseline_log=baseline.plant.houses,
        ideal_cost=_ideal_cost(experiment, start_c),
        ledger=rounds.ledger,
        failed_rounds=failed_rounds,
        program=program,
    )


def _reference_kw(setup: Setup, time_s: Floats, steered_kw: Floats, basepoint_kw: Floats) -> Floats:
    """Regulation is judged by the grid's signal at that very time, not by the last round's."""
    if np.isnan(basepoint_kw).all():
        return steered_kw
    signal = np.nan_to_num([setup.regulation(int(at_s)) for at_s in time_s])
    return np.asarray(basepoint_kw - setup.settings["capacity_kw"] * signal)


def _run_baseline(
    bench: SimulatedBench, time_s: Floats, weather: Floats, first: int, abandoned: Event
) -> Floats:
    """The same seed gives the same sensor noise, so the warm-up ends in the very same state."""
    hour = 3600 // bench.plant.step_s
    power_kw = np.zeros(len(weather))
    for at in range(0, len(weather), hour):
        if abandoned.is_set():
            break
        if at == first:
            bench.plant.clear_log()
        power_kw[at : at + hour], _ = bench.run(int(time_s[at]), weather[at : at + hour], None)
    return power_kw[first:]


def _ideal_cost(experiment: Experiment, start_c: Floats) -> float | None:
    if experiment.homes.two_node.any():
        return None
    prices, weather = experiment.conditions.price_per_mwh, experiment.conditions.weather
    horizon = Horizon.of(prices, weather, experiment.start_s, experiment.end_s, 60)
    return horizon.cost(least_cost(replace(experiment.homes, start_c=start_c), horizon))
