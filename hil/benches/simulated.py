"""The simulated bench: no transport, and a tally that is the sum plus noise of the same law."""

from math import expm1
from typing import Any

import numpy as np

from aggregator.models.homes import Homes
from aggregator.models.series import Floats
from aggregator.tally.rounds import CohortSum
from device.control.occupant import Occupant
from device.control.state import Thermostat
from device.learning.learner import Learner
from hil.benches.base import COHORT, thermostat_settings
from hil.benches.compiled import firmware_of, kernel, rows_of
from hil.plant.houses import Plant
from shared.wire import Signal


class SimulatedBench:
    def __init__(self, homes: Homes, program: str, step_s: int, seed: int) -> None:
        self.plant = Plant(homes, step_s, seed)
        self.thermostats = rows_of(Thermostat(), len(homes))
        for name, values in thermostat_settings(homes, seed).items():
            self.thermostats[name] = values
        self._at_power_up = self.thermostats.copy()
        self._unpowered: list[int] = []
        self.answered = np.zeros(len(homes), np.bool_)
        firmware = firmware_of(program)
        self.memories = rows_of(firmware.Memory(), len(homes))
        self.learners = rows_of(Learner(), len(homes) if firmware.LEARNS else 1)
        self.online = np.ones(len(homes), np.bool_)
        """Which homes hear the signal and answer it."""
        self._kernel = kernel(program)
        self._random = np.random.default_rng([seed, 3])

    def change(self, home: int, settings: dict[str, Any]) -> None:
        occupant = Occupant()
        occupant.change(settings)
        for rows in self.thermostats, self._at_power_up:
            occupant.apply(rows.view(np.recarray)[home])

    def set_online(self, home: int, online: bool) -> None:
        self.online[home] = online

    def set_powered(self, home: int, powered: bool) -> None:
        self._unpowered = [each for each in self._unpowered if each != home] + [home] * (
            not powered
        )
        self.thermostats[home], self.online[home] = self._at_power_up[home], powered

    def run(
        self, time_s: int, weather: Floats, signal: Signal | None
    ) -> tuple[Floats, list[CohortSum]]:
        if self._unpowered:
            # Held at power-up, a thermostat neither runs nor remembers.
            self.thermostats[self._unpowered] = self._at_power_up[self._unpowered]
        if signal:
            self.answered = self.online.copy()
        homes = int(np.count_nonzero(self.online))
        fields = signal.fields if signal else ()
        sums = np.zeros(signal.slots() if signal else 0, np.int64)
        power_kw = np.empty(len(weather))
        self._kernel(
            self.thermostats,
            self.learners,
            self.memories,
            self.plant.houses,
            self.plant.noise_c,
            weather,
            float(self.plant.step_s),
            float(signal.valid_s if signal else 0),
            # Values cross the wire in single precision.
            np.array(signal.values if signal else (), np.float32).astype(np.float64),
            np.where(self.online, self._random.random(len(self.online)), -1.0),
            np.array([(f.kind, f.slots, f.bound) for f in fields], np.int64).reshape(-1, 3),
            sums,
            power_kw,
        )
        if signal is None:
            return power_kw, []
        if homes < signal.quorum:
            return power_kw, [CohortSum(COHORT, homes, None)]
        at = 0
        for field in fields:
            # All the shares together: a difference of Pólya draws whose shapes have added up.
            stop = -expm1(-1 / field.noise_scale())
            draws = self._random.negative_binomial(homes / signal.quorum, stop, 2 * field.slots)
            sums[at : at + field.slots] += draws[::2] - draws[1::2]
            at += field.slots
        return power_kw, [CohortSum(COHORT, homes, sums)]
