"""The simulated bench with its homes on several feeders, each of which hears its own signal."""

from collections.abc import Sequence
from copy import copy

import numpy as np

from aggregator.models.homes import Homes
from aggregator.models.series import Floats
from aggregator.tally.rounds import CohortSum
from hil.benches.base import COHORT
from hil.benches.simulated import SimulatedBench
from shared.programs import PERIOD_S
from shared.wire import Signal


class FeedersBench(SimulatedBench):
    """Each feeder is one cohort, and they are numbered in order."""

    def __init__(
        self,
        homes: Homes,
        program: str,
        step_s: int,
        seed: int,
        event_band_c: float,
        feeders: Sequence[slice],
    ) -> None:
        super().__init__(homes, program, step_s, seed, event_band_c)
        self.feeders = feeders
        self._parts = [self._part(at, program, seed) for at in range(len(feeders))]

    def _part(self, at: int, program: str, seed: int) -> SimulatedBench:
        """A view of one feeder's rows. Its draws are its own, so no other feeder changes them."""
        part, rows = copy(self), self.feeders[at]
        part.plant, part.cohort = copy(self.plant), COHORT + at
        part.plant.houses, part.plant.occupants = self.plant.houses[rows], None
        part.thermostats, part.online = self.thermostats[rows], self.online[rows].copy()
        part._random, part._learning = np.random.default_rng([seed, 3, at]), False
        part._load(program)
        return part

    def run_feeders(
        self, time_s: int, weather: Floats, signals: Sequence[Signal]
    ) -> tuple[Floats, list[CohortSum]]:
        """As `run`, with a row of powers for each feeder. One with no signal is resting."""
        plant, step_s, answers = self.plant, self.plant.step_s, list[CohortSum]()
        power_kw, rooms = np.empty((len(self._parts), len(weather))), np.zeros((2, len(weather)))
        by_cohort, at = {signal.cohort: signal for signal in signals}, 0
        while at < len(weather):
            self._begin_period(now_s := time_s + at * step_s)
            steps = slice(at, at := at - (now_s % PERIOD_S - PERIOD_S) // step_s)
            online = self.online & plant.occupants.connected if plant.occupants else self.online
            for part, rows, part_kw in zip(self._parts, self.feeders, power_kw, strict=True):
                signal, part.online = by_cohort.pop(part.cohort, None), online[rows]
                sums = part._begin_round(signal)
                rooms[:, steps] += part._step(weather[steps], signal, sums, part_kw[steps])
                answers += [part._tally(signal, sums)] if signal else []
        self._log_rooms(*rooms)
        return power_kw, answers
