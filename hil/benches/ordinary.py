"""Ordinary thermostats on any plant: the firmware's rules in this process, with no signals."""

from typing import Any

import numpy as np

from aggregator.models.homes import Homes
from aggregator.models.series import Floats
from aggregator.tally.rounds import CohortSum
from device.control.rules import advance, decide
from device.control.state import Thermostat
from hil.benches.base import settings_of_each
from hil.benches.heat_pump import call_of, drive_heat_pump, heat_pump_thermostat, set_points
from hil.plant.heat_pumps import HeatPumps
from hil.plant.houses import Plant
from shared.wire import Signal


class OrdinaryBench:
    def __init__(self, homes: Homes, plant: Plant, seed: int) -> None:
        self.plant = plant
        self._heat_pumps = isinstance(homes, HeatPumps)
        make = heat_pump_thermostat if self._heat_pumps else Thermostat
        self.thermostats: list[Any] = [make() for _ in range(len(homes))]
        self.readings_c = np.zeros(len(homes))
        """Those of the last step."""
        for t, settings in zip(self.thermostats, settings_of_each(homes, seed), strict=True):
            vars(t).update(settings)

    def run(
        self, time_s: int, weather: Floats, signal: Signal | None = None
    ) -> tuple[Floats, list[CohortSum]]:
        plant, power_kw = self.plant, np.empty(len(weather))
        for step, row in enumerate(weather.tolist()):
            plant.live(time_s + step * plant.step_s)
            self.readings_c = plant.read_sensors()
            inputs = self.readings_c.tolist(), plant.houses[["setpoint_c", "gap_c"]].tolist()
            for t, reading_c, setpoints_c in zip(self.thermostats, *inputs, strict=True):
                set_points(t, *setpoints_c)
                advance(t, reading_c, plant.step_s)
                decide(t)
                if self._heat_pumps:
                    drive_heat_pump(t, plant.step_s)
            calls = [call_of(t) if self._heat_pumps else t.running for t in self.thermostats]
            power_kw[step] = plant.step(np.array(calls), *row)
        return power_kw, []
