"""Run a program on a bench: a day of warm-up, then the steered run beside its baseline."""

import threading
from array import array
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from math import isnan, nan

import numpy as np
from numpy.typing import NDArray

from aggregator.analysis.event_reports import EventReport
from aggregator.models.events import Event
from aggregator.models.homes import Homes
from aggregator.models.horizon import Horizon
from aggregator.models.series import Floats
from aggregator.planning.least_cost import least_cost
from aggregator.planning.peaks.calls import PeakCall
from aggregator.programs.base import Program
from aggregator.programs.settings import no_signal
from aggregator.programs.terms import Terms
from aggregator.service.fleet_totals import total_clearing
from aggregator.tally.privacy_ledger import PrivacyLedger
from hil.benches.base import Bench
from hil.benches.feeders import FeedersBench
from hil.benches.simulated import SimulatedBench
from hil.columns import in_rows, in_rows_on_disk
from hil.description import DAY_S as DAY_S
from hil.description import NO_CAP_KW
from hil.description import ROW_S as ROW_S
from hil.description import Experiment as Experiment
from hil.description import Switch as Switch
from hil.lab_aggregator import LabAggregator
from hil.plant.heat_pumps import HeatPumps
from hil.plant.meter import meter_ratios, unknown_load_kw
from hil.plant.rows import Rows
from hil.rivals import Unsteered, rival_shifts, run_unsteered, twin_of
from hil.whole_house import Metered, read_all_meters
from shared.programs import PERIOD_S

_SHOWN_HOMES = 4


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
    indoor_c: Floats = field(default_factory=lambda: np.zeros(0))
    baseline_indoor_c: Floats = field(default_factory=lambda: np.zeros(0))
    """The mean room, steered and left alone."""
    cap_kw: Floats = field(default_factory=lambda: np.zeros(0))
    shown_setpoint_c: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    rivals: Mapping[str, Unsteered] = field(default_factory=dict)
    clearings: Mapping[str, int] = field(default_factory=dict)
    """How many auctions had each outcome."""
    events: Sequence[tuple[Event, float | None, EventReport]] = ()
    """Each with the kW that were offered as it was called, and what the tallies made of it."""
    auxiliary_kw: Floats = field(default_factory=lambda: np.zeros(0))
    baseline_auxiliary_kw: Floats = field(default_factory=lambda: np.zeros(0))
    """The part of the power that is resistance heat."""
    shown_gap_c: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    purchased_kwh: float | None = None
    stated_saving: float | None = None
    """What the service would have bought for the run, and the saving that it would have stated."""
    stated_baseline_kw: Floats = field(default_factory=lambda: np.zeros(0))
    """For each period."""
    steered: NDArray[np.bool_] = field(default_factory=lambda: np.zeros(0, np.bool_))
    bills: Floats | None = None
    baseline_bills: Floats | None = None
    """Each home's, if there is a tariff."""
    peak_calls: Sequence[PeakCall] = ()
    stated_power_kw: Floats = field(default_factory=lambda: np.zeros(0))
    """For each period, by the tallies."""
    metered: Metered | None = None
    feeders_kw: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    feeder_baselines_kw: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    """A row for each of the experiment's feeders."""


def run_experiment(
    experiment: Experiment,
    bench: Bench,
    progress: Callable[[int], object] = lambda _: None,
    baseline: Bench | None = None,
) -> Outcome:
    """`progress` is told of each stretch of simulated seconds, warm-up included.

    The `baseline` is the same homes on the simulated bench, unless another is given.
    """
    step_s, conditions, plant = experiment.step_s, experiment.conditions, bench.plant
    time_s = np.arange(
        experiment.start_s - experiment.warm_up_s, experiment.end_s, step_s, dtype=np.float64
    )
    weather, first = conditions.weather.table(time_s), experiment.warm_up_s // step_s
    aggregator, baseline = LabAggregator(experiment), baseline or experiment.led_in()
    feeders, air_c, shown = aggregator.feeders, plant.houses["air_c"], _shown(experiment.homes)
    plant.zone = baseline.plant.zone = conditions.zone
    feeders_kw, clearings = np.empty((len(feeders), len(time_s))), {}
    setpoint_c, gap_c = plant.houses["setpoint_c"], plant.houses["gap_c"]
    # For each round: its first step, what the program said, and the shown rooms.
    firsts, said, rooms_c = array("q"), array("d"), array("d")
    unknown_kw = unknown_load_kw(experiment.unknown_kw, conditions, time_s, experiment.seed)
    known_kw = experiment.terms.get("other_kw", 0.0)
    ratios = meter_ratios(len(time_s) * experiment.meter, experiment.seed)
    # The other load is on the feeders in proportion to their homes.
    parts = np.array([each.rounds.present for each in feeders]) / len(experiment.homes)

    def run_rounds(at: int, end: int) -> int:
        failed = 0
        while at < end:
            signals = aggregator.open_round(now_s := int(time_s[at]))
            steps = slice(at, at := min(at + (aggregator.next_round_s - now_s) // step_s, end))
            firsts.append(steps.start)
            rooms_c.frombytes(air_c[shown].tobytes() + setpoint_c[shown].tobytes())
            rooms_c.frombytes(gap_c[shown].tobytes())
            if isinstance(bench, FeedersBench):
                feeders_kw[:, steps], answers = bench.run_feeders(now_s, weather[steps], signals)
            else:
                feeders_kw[0, steps], answers = bench.run(now_s, weather[steps], signals[0])
            failed += aggregator.close_round(answers) is None
            said.extend(_said(aggregator))
            if cleared := total_clearing(feeders):
                clearings[now_s // PERIOD_S] = cleared[0].outcome
            if experiment.meter:
                # It is read as the tally is taken, and arrives in time for the next round.
                other_kw = (unknown_kw[steps.start] + known_kw) * parts
                metered_kw = (feeders_kw[:, steps.start] + other_kw) * ratios[steps.start]
                aggregator.take_readings(now_s, metered_kw.tolist())
            progress((steps.stop - steps.start) * step_s)
        return failed

    abandoned = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        others = pool.submit(_run_others, experiment, baseline, time_s, weather, abandoned)
        try:
            run_rounds(0, first)
            plant.clear_log()
            start_c, plant.mean_air_c, plant.auxiliary_kw = air_c.copy(), array("d"), array("d")
            if experiment.tariff:
                plant.start_billing(experiment.tariff, experiment.start_s)
            plant.meter_log = {} if experiment.comparison else None
            failed_rounds = run_rounds(first, len(time_s))
            rivals = others.result()
        finally:
            abandoned.set()

    weather, comparison = weather[:0].copy(), experiment.comparison
    stated_baseline_kw, stated_power_kw = aggregator.stated_kw()
    rows, every = slice(first, None, ROW_S // step_s), slice(None, None, ROW_S // step_s)
    feeder_baselines_kw = rivals["baseline"].feeders_kw[:, every]
    rivals = {
        name: Unsteered(
            run.power_kw[every], run.indoor_c[every], run.log, run.auxiliary_kw[every], run.bills
        )
        for name, run in rivals.items()
    }
    alone, row_time_s = rivals.pop("baseline"), time_s[rows]
    in_round = np.searchsorted(firsts, np.arange(len(time_s))[rows], "right") - 1
    *numbers, congested, steered = np.reshape(said, (len(firsts), -1)).T
    steered_kw, basepoint_kw, price = (in_rows(each, in_round) for each in numbers)
    shown_c = in_rows_on_disk(np.reshape(rooms_c, (-1, 3, len(shown))), in_round)
    if experiment.meter:
        # A metered basepoint has the other load in it, and the outcome is of the fleet alone.
        basepoint_kw = basepoint_kw - (unknown_kw[rows] + known_kw)
    cap_kw = _by_row(experiment, row_time_s, lambda terms: terms.settings.fleet_cap_kw())
    if experiment.feeder_caps_kw:
        cap_kw = np.where(cap_kw < NO_CAP_KW, cap_kw, np.nan)
    # A home is on one feeder, so the fleet's ε is that of the feeder which has spent the most.
    ledgers = (each.rounds.ledger for each in feeders)
    return Outcome(
        experiment,
        row_time_s,
        power_kw=feeders_kw[:, rows].sum(axis=0) if feeders[1:] else feeders_kw[0, rows],
        reference_kw=_reference_kw(experiment, row_time_s, steered_kw, basepoint_kw),
        baseline_kw=alone.power_kw,
        basepoint_kw=basepoint_kw,
        price_per_mwh=np.where(np.isnan(price), conditions.price_per_mwh.at(row_time_s), price),
        congested=(congested > 0)[in_round],
        shown_homes=experiment.homes.take(shown),
        shown_air_c=shown_c[:, 0],
        log=plant.houses,
        baseline_log=alone.log,
        ideal_cost=_ideal_cost(experiment, start_c),
        ledger=max(ledgers, key=lambda each: sum(each.epsilon_by_day().values())),
        failed_rounds=failed_rounds,
        program=aggregator.steering.program,
        indoor_c=np.asarray(plant.mean_air_c)[every],
        baseline_indoor_c=alone.indoor_c,
        cap_kw=cap_kw - unknown_kw[rows] if experiment.unknown_kw else cap_kw,
        shown_setpoint_c=shown_c[:, 1],
        rivals=rivals,
        clearings=Counter(clearings.values()),
        events=aggregator.reports(),
        auxiliary_kw=np.asarray(plant.auxiliary_kw)[every],
        baseline_auxiliary_kw=alone.auxiliary_kw,
        shown_gap_c=shown_c[:, 2],
        purchased_kwh=aggregator.purchased_kwh,
        stated_saving=aggregator.stated_saving(),
        stated_baseline_kw=stated_baseline_kw,
        steered=(steered > 0)[in_round],
        bills=plant.bills_until(experiment.end_s),
        baseline_bills=alone.bills,
        peak_calls=aggregator.calls,
        stated_power_kw=stated_power_kw,
        metered=read_all_meters(experiment, comparison, plant, time_s) if comparison else None,
        feeders_kw=feeders_kw[: len(experiment.feeders), rows],
        feeder_baselines_kw=feeder_baselines_kw,
    )


def _said(aggregator: LabAggregator) -> tuple[float, float, float, bool, bool]:
    """The reference, the basepoint, the highest price, and whether any is congested or steered."""
    totals, programs = aggregator.totals, [each.steering.program for each in aggregator.feeders]
    price = max(
        (each.price_per_mwh for each in programs if not isnan(each.price_per_mwh)), default=nan
    )
    congested = any(each.congested for each in programs)
    return totals.measures.reference_kw, totals.basepoint_kw, price, congested, totals.steered


def _shown(homes: Homes) -> NDArray[np.int64]:
    """A few homes, with bands from narrow to wide."""
    by_width = np.argsort(homes.tolerance_c, kind="stable")
    ranks = np.unique(np.linspace(0.1, 0.9, _SHOWN_HOMES) * len(homes) // 1).astype(int)
    return np.asarray(by_width[ranks])


def _by_row(
    experiment: Experiment, time_s: Floats, setting: Callable[[Terms], float | None]
) -> Floats:
    """A setting of the terms in force at each time."""
    values = np.array(list(map(setting, experiment.all_terms)), np.float64)
    switches_s = [each.time_s for each in experiment.switches]
    return in_rows(values, np.searchsorted(switches_s, time_s, "right"))


def _reference_kw(
    experiment: Experiment, time_s: Floats, steered_kw: Floats, basepoint_kw: Floats
) -> Floats:
    """Regulation is judged by the grid's signal at that very time, not by the last round's."""
    if np.isnan(basepoint_kw).all():
        return steered_kw
    regulation = experiment.terms.get("regulation", no_signal)
    signal = np.nan_to_num([regulation(int(at_s)) for at_s in time_s])
    capacity_kw = _by_row(experiment, time_s, lambda terms: terms.given().get("capacity_kw"))
    return np.where(np.isnan(basepoint_kw), steered_kw, basepoint_kw - capacity_kw * signal)


def _run_others(
    experiment: Experiment,
    bench: Bench,
    time_s: Floats,
    weather: Floats,
    abandoned: threading.Event,
) -> dict[str, Unsteered]:
    """The same seed gives the same sensor noise, so the warm-up ends in the very same state."""
    first = experiment.warm_up_s // experiment.step_s
    if first:
        run_unsteered(bench, time_s[:first], weather[:first], abandoned)
    run = time_s[first:], weather[first:], abandoned
    found = {}
    if experiment.rivals and isinstance(bench, SimulatedBench):
        shifts = rival_shifts(
            experiment.conditions, bench.thermostats["swing_c"], experiment.events
        )
        for name, shift in shifts.items():
            found[name] = run_unsteered(twin_of(bench), *run, shift, experiment.tariff)
    return found | {"baseline": run_unsteered(bench, *run, None, experiment.tariff)}


def _ideal_cost(experiment: Experiment, start_c: Floats) -> float | None:
    if experiment.homes.two_node.any() or isinstance(experiment.homes, HeatPumps):
        return None
    prices, weather = experiment.conditions.price_per_mwh, experiment.conditions.weather
    horizon = Horizon.of(prices, weather, experiment.start_s, experiment.end_s, 60)
    return horizon.cost(least_cost(replace(experiment.homes, start_c=start_c), horizon))
