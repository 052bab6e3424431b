"""A bench that looks inside the bidders: at their comfort, and at how true their bids are."""

from typing import Any

import numpy as np

from aggregator.models.series import Floats
from aggregator.models.thermal import discretise
from aggregator.tally.rounds import CohortSum
from device.learning.learner import state_c, step_c, trusted
from device.programs.market import step_price
from hil.benches.simulated import SimulatedBench
from hil.experiment import Experiment
from hil.learning.house import guessing
from hil.plant.houses import SENSOR_NOISE_C
from shared.response import WIDEST_SPAN, deviation
from shared.wire import Signal

_FELT_S = 1800
"""Occupants are taken to feel the mean over this long, and not each cycle."""
_SAMPLED_HOMES = 50


class BiddersBench(SimulatedBench):
    def __init__(
        self, experiment: Experiment, guess_error: float = 0, uniform_noise: bool = False
    ) -> None:
        super().__init__(experiment.homes, "market", experiment.step_s, experiment.seed)
        self.comfort_lost = 0.0
        """In money, as the occupants' own response curves value it."""
        self.price_errors: list[float] = []
        self.step_bids: dict[int, Floats] = {}
        """Every home's price of eq. 18, at each whole hour."""
        self._experiment, self._felt_c = experiment, np.zeros(len(experiment.homes))
        self._minute = discretise(experiment.homes, 60)
        if guess_error:
            for home, dynamics in enumerate(self._minute):
                self.learners["fit"][home] = guessing(dynamics, guess_error, self._random).fit
        if uniform_noise:
            spread_c = SENSOR_NOISE_C * np.sqrt(3)
            self.plant.noise_c = np.linspace(-spread_c, spread_c, len(self.plant.noise_c))

    def run(
        self, time_s: int, weather: Floats, signal: Signal | None
    ) -> tuple[Floats, list[CohortSum]]:
        answer = super().run(time_s, weather, signal)
        if time_s >= self._experiment.start_s:
            self._feel(len(weather) * self.plant.step_s)
            if time_s % 3600 == 3590:
                self._check_bids(time_s, weather[-1])
        return answer

    def _feel(self, seconds: float) -> None:
        """The discomfort whose trade against the bill gives each home's linear response curve."""
        homes = self._experiment.homes
        self._felt_c += (
            (self.plant.houses["air_c"] - homes.setpoint_c - self._felt_c) * seconds / _FELT_S
        )
        base_price = float(self._experiment.conditions.price_per_mwh.at(self._experiment.start_s))
        span = WIDEST_SPAN - (WIDEST_SPAN - 1) * self.thermostats["slider"]
        price_per_c = span * deviation(base_price, 0) / homes.tolerance_c
        kw_per_c = 1 / homes.resistance_c_per_kw / homes.cop
        self.comfort_lost += (
            float(np.sum(kw_per_c * price_per_c * self._felt_c**2 / 2)) * seconds / 3.6e6
        )

    def _check_bids(self, time_s: int, weather: Floats) -> None:
        """The firmware's own bid, from its learned model and then from the true house."""
        rows: Any = zip(
            *(each.view(np.recarray) for each in (self.thermostats, self.learners)), strict=True
        )
        prices = []
        for home, (t, learner) in enumerate(rows):
            t, memory = t.copy(), self.memories[home : home + 1].copy().view(np.recarray)[0]
            air_c, mass_c = state_c(learner)
            for _ in range(5):
                air_c, mass_c = step_c(learner, t, air_c, mass_c, t.running)
            memory.path_c[5] = air_c - t.setpoint_c
            prices.append(step_price(t, memory, trusted(learner)))
            if home < _SAMPLED_HOMES:
                house = self.plant.houses[home]
                true_c = np.array([house["air_c"], house["mass_c"]])
                t.indoor_c = true_c[0]
                for _ in range(5):
                    true_c = self._minute[home] @ np.r_[true_c, weather, 1, t.running]
                memory.path_c[5] = true_c[0] - t.setpoint_c
                self.price_errors.append(abs(prices[-1] / step_price(t, memory, True) - 1))
        self.step_bids[time_s] = np.array(prices)
