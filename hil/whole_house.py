"""The utility's meters in a run: on the enrolled homes, and on a group that is never steered."""

from dataclasses import replace
from datetime import datetime, tzinfo
from threading import Event
from typing import NamedTuple

import numpy as np

from aggregator.analysis.bills import READING_S
from aggregator.models.homes import Homes
from aggregator.models.meters import COMPARISON, ENROLLED, Member, MeterReadings
from aggregator.models.series import Floats
from aggregator.programs.terms import DEFAULT_PROGRAM
from hil.benches.simulated import SimulatedBench
from hil.description import Experiment
from hil.plant.houses import Plant
from hil.plant.other_load import other_load_kw
from hil.plant.stock import Stock, draw_houses
from hil.rivals import run_unsteered

ENROLLED_SIZE = 1.2
"""Of the homes that enrol, and of their other load, against those that do not."""
_SEED_STEP = 1000
_BY_SIZE = "capacitance_kwh_per_c thermal_kw mass_kwh_per_c mass_kw_per_c internal_kw solar_m2"
_WARMER_C = 0.5


class Metered(NamedTuple):
    readings: MeterReadings
    members: list[Member]


def comparison_group(enrolled: Homes, count: int, seed: int) -> Homes:
    """Other homes of the same population, or else the given ones again.

    They are smaller, they are kept a little warmer, and half as many have a daytime setback.
    """
    if enrolled.population:
        homes = draw_houses(enrolled.population, count, seed + _SEED_STEP)
    else:
        homes = enrolled.take(np.arange(count) % len(enrolled))
    changes = {name: getattr(homes, name) / ENROLLED_SIZE for name in _BY_SIZE.split()}
    changes["resistance_c_per_kw"] = homes.resistance_c_per_kw * ENROLLED_SIZE
    changes |= {name: getattr(homes, name) + _WARMER_C for name in ("setpoint_c", "start_c")}
    if isinstance(homes, Stock):
        changes["away_c"] = homes.away_c * (np.arange(count) % 2)
    return replace(homes, **changes)


def read_all_meters(
    experiment: Experiment, comparison: Homes, enrolled: Plant, time_s: Floats
) -> Metered:
    """After the run. `time_s` has its steps, with those of the warm-up."""
    conditions, seed = experiment.conditions, experiment.seed + _SEED_STEP
    bench = SimulatedBench(comparison, DEFAULT_PROGRAM, experiment.step_s, seed)
    bench.plant.zone, bench.plant.meter_log = conditions.zone, {}
    run_unsteered(bench, time_s, conditions.weather.table(time_s), Event())

    first_s = -(-experiment.start_s // READING_S) * READING_S
    edges_s = range(first_s, experiment.end_s + 1, READING_S)
    hours, random = _hours(edges_s[:-1], conditions.zone), np.random.default_rng([seed, 13])
    power_kw = other_load_kw(hours, len(enrolled.houses) + len(comparison), random)
    power_kw[len(enrolled.houses) :] /= ENROLLED_SIZE
    power_kw += np.vstack([plant.metered_kw(edges_s) for plant in (enrolled, bench.plant)])
    if (order := experiment.given_order) is not None:
        power_kw[: len(order)] = power_kw[order]
    groups = [ENROLLED] * len(enrolled.houses) + [COMPARISON] * len(comparison)
    members = [Member(str(number), group) for number, group in enumerate(groups, 1)]
    for at, feeder in enumerate(experiment.home_feeders):
        members[at] = replace(members[at], feeder=feeder)
    meters = [each.meter for each in members]
    return Metered(MeterReadings(meters, first_s, READING_S, power_kw, conditions.zone), members)


def _hours(times_s: range, zone: tzinfo) -> Floats:
    clocks = (datetime.fromtimestamp(at_s, zone) for at_s in times_s)
    return np.array([clock.hour + clock.minute / 60 for clock in clocks])
