"""The same homes without thermoflock: left alone, and under what a utility might do instead."""

from collections.abc import Sequence
from copy import copy, deepcopy
from dataclasses import dataclass, field
from threading import Event

import numpy as np

from aggregator.models import events
from aggregator.models.series import Conditions, Floats
from aggregator.models.tariffs import Tariff
from hil.benches.base import Bench
from hil.benches.left_alone import Shift as Shift
from hil.benches.left_alone import run_left_alone
from hil.benches.simulated import SimulatedBench
from hil.plant.rows import Rows
from shared.programs import PERIOD_S

SETBACK_C = 1.0
TIMER_H = 3
_HOME_STEPS = 2_000_000
"""In each call to the bench, which then takes about a tenth of a second."""


@dataclass(frozen=True)
class Unsteered:
    """A run without signals, with a value for each step."""

    power_kw: Floats
    indoor_c: Floats
    log: Rows
    auxiliary_kw: Floats = field(default_factory=lambda: np.zeros(0))
    bills: Floats | None = None
    """Each home's, if there is a tariff."""
    feeders_kw: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    """A row for each feeder, if there are feeders."""


def dearest_hour(conditions: Conditions) -> int:
    """The hour of the day at which the dearest `TIMER_H` begin, over all the days, in hindsight."""
    time_s = np.arange(conditions.start_s, conditions.end_s, 900.0)
    hours = [conditions.local(at_s).hour for at_s in time_s]
    totals = np.bincount(hours, conditions.price_per_mwh.at(time_s), 24)
    spans = np.sum([np.roll(totals, -ahead) for ahead in range(TIMER_H)], axis=0)
    # Of equal spans, as under a flat price, the one nearest to the afternoon's peak.
    return int(max(range(24), key=lambda hour: (round(spans[hour], 6), -abs(hour - 15))))


def rival_shifts(
    conditions: Conditions, usual_swing_c: Floats, called: Sequence[events.Event] = ()
) -> dict[str, Shift]:
    """With called events, the timer is set for those."""
    peak_hour = dearest_hour(conditions)

    def timer(time_s: int, thermostats: Rows) -> Floats:
        """At the cold edge of each comfort band before the dearest hours, then at its warm edge."""
        since_h = (conditions.local(time_s).hour - peak_hour + TIMER_H) % 24
        side = -1 if since_h < TIMER_H else 1 if since_h < 2 * TIMER_H else 0
        if called:
            near = [e for e in called if e.start_s - 3600 * TIMER_H <= time_s < e.end_s]
            side = max((1 if e.start_s <= time_s else -1 for e in near), default=0)
        # A thermostat that cycles over most of its band keeps to one half of it.
        swing_c = (
            np.minimum(usual_swing_c, thermostats["tolerance_c"] / 2) if side else usual_swing_c
        )
        thermostats["swing_c"] = swing_c
        return np.asarray(side * (thermostats["tolerance_c"] - swing_c))

    return {"setback": lambda time_s, thermostats: SETBACK_C, "timer": timer}


def run_unsteered(
    bench: Bench,
    time_s: Floats,
    weather: Floats,
    abandoned: Event,
    shift: Shift | None = None,
    tariff: Tariff | None = None,
) -> Unsteered:
    """Only the simulated bench takes a rival's `shift`."""
    feeders = bench.feeders if isinstance(bench, SimulatedBench) else ()
    plant, found = bench.plant, np.zeros((3 + len(feeders), len(time_s)))
    plant.clear_log()
    if tariff:
        plant.start_billing(tariff, int(time_s[0]))
    simulated = isinstance(bench, SimulatedBench)
    span = max(_HOME_STEPS // len(plant.houses) * simulated, PERIOD_S // plant.step_s)
    for steps in (slice(at, at + span) for at in range(0, len(time_s), span)):
        if abandoned.is_set():
            break
        if isinstance(bench, SimulatedBench):
            found[:, steps] = run_left_alone(bench, time_s[steps], weather[steps], shift)
        else:
            plant.mean_air_c, plant.auxiliary_kw = [], []
            found[0, steps] = bench.run(int(time_s[steps.start]), weather[steps], None)[0]
            found[1:, steps] = plant.mean_air_c, plant.auxiliary_kw
    bills = plant.bills_until(int(time_s[-1]) + plant.step_s)
    return Unsteered(found[0], found[1], plant.houses, found[2], bills, found[3:])


def twin_of(bench: SimulatedBench) -> SimulatedBench:
    """The same homes in the same state, and with the same random draws to come."""
    twin = copy(bench)
    twin.plant, twin.thermostats = deepcopy(bench.plant), bench.thermostats.copy()
    return twin
