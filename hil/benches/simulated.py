"""The simulated bench: no transport, and a tally that is the sum plus noise of the same law."""

from array import array
from collections.abc import Sequence
from functools import lru_cache
from math import expm1
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aggregator.models.homes import Homes
from aggregator.models.series import Floats
from aggregator.tally.rounds import CohortSum
from device.control.event_band import EventBand
from device.control.occupant import Occupant
from device.control.state import OFF
from device.learning.learner import Learner
from hil.benches.base import COHORT, thermostat_settings
from hil.benches.compiled import Kernel, entry_point, firmware_of, kernel, rows_of
from hil.benches.heat_pump import heat_pump_thermostat
from hil.plant.houses import Plant
from hil.plant.occupants import enter_all_setpoints
from hil.plant.rows import Rows
from shared.programs import PERIOD_S, PROGRAMS
from shared.wire import Field, Signal

_NOTHING, _NO_FIELDS = np.zeros(0), np.zeros((0, 3), np.int64)


class SimulatedBench:
    cohort = COHORT
    feeders: Sequence[slice] = ()
    """Each one's rows, if the homes are on several."""

    def __init__(
        self, homes: Homes, program: str, step_s: int, seed: int, event_band_c: float = 0.0
    ) -> None:
        self.plant = Plant(homes, step_s, seed)
        thermostat = heat_pump_thermostat()
        vars(thermostat).update(vars(EventBand(float(event_band_c))))
        self.thermostats = rows_of(thermostat, len(homes))
        for name, values in thermostat_settings(homes, seed).items():
            self.thermostats[name] = values
        self.thermostats["ready_for"][~self.thermostats["compressor_heats"]] = OFF
        self._at_power_up = self.thermostats.copy()
        self._unpowered: list[int] = []
        self.answered, self._turnout = np.zeros(len(homes), np.bool_), 0
        self.online = np.ones(len(homes), np.bool_)
        """Which homes hear the signal and answer it, unless their own connection is down."""
        self.learners = rows_of(Learner(), 1)
        self._learning = False
        self._load(program)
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
        power_kw, sums = np.empty(len(weather)), self._begin_round(signal)
        step_s, at = self.plant.step_s, 0
        while at < len(weather):
            # The occupants act as each period begins.
            self._begin_period(now_s := time_s + at * step_s)
            end = at - (now_s % PERIOD_S - PERIOD_S) // step_s if self.plant.occupants else None
            rooms = self._step(weather[at:end], None if at else signal, sums, power_kw[at:end])
            self._log_rooms(*rooms)
            at = end or len(weather)
        return power_kw, [self._tally(signal, sums)] if signal else []

    def counted(self) -> NDArray[np.bool_]:
        """Which of those that answered go into the sums."""
        return self.answered

    def _begin_round(self, signal: Signal | None) -> NDArray[np.int64]:
        """Returns the sums that the answers are to be added to."""
        if signal and signal.program != self._program_number:
            self._load(next(name for name in PROGRAMS if PROGRAMS[name] == signal.program))
        return np.zeros(signal.slots() if signal else 0, np.int64)

    def _load(self, program: str) -> None:
        """As `Member` does. Here it happens a step earlier, and also in homes that are offline."""
        firmware, homes = firmware_of(program), len(self.thermostats)
        if firmware.LEARNS and not self._learning:
            self.learners, self._learning = rows_of(Learner(), homes), True
        self.memories = rows_of(firmware.Memory(), homes)
        self._program_number = PROGRAMS[program]
        self._kernel = kernel(program, self._learning and not firmware.LEARNS)
        self._entry: Kernel | None = None

    def _begin_period(self, time_s: int) -> None:
        if self.plant.live(time_s):
            for rows in self.thermostats, self._at_power_up:
                set_back(rows, self.plant.houses, 0.0)

    def _step(
        self, weather: Floats, signal: Signal | None, sums: NDArray[np.int64], power_kw: Floats
    ) -> Floats:
        """Returns the sum of the rooms' temperatures, and the resistance heat, at each step."""
        plant, chances, values, fields = self.plant, _NOTHING, _NOTHING, _NO_FIELDS
        if signal:
            self.answered = self.online.copy()
            if plant.occupants:
                self.answered &= plant.occupants.connected
            counted = self.counted()
            self._turnout = int(np.count_nonzero(counted))
            chances = self._random.random(len(self.online))
            if self._turnout < len(chances):
                chances[~counted] += 2
                chances[~self.answered] = -1.0
            # Values cross the wire in single precision.
            values = np.array(array("f", signal.values).tolist(), np.float64)
            fields = _table_of(tuple(signal.fields))
        total_air_c, auxiliary_kw = rooms = np.zeros((2, len(weather)))
        arguments = (
            self.thermostats,
            self.learners,
            self.memories,
            plant.houses,
            plant.noise_c,
            np.ascontiguousarray(weather, np.float64),
            float(plant.step_s),
            float(signal.valid_s if signal else 0),
            values,
            chances,
            fields,
            sums,
            power_kw,
            total_air_c,
            # The weather that the thermostats are told, as it crosses the wire.
            round(float(signal.outdoor_c) * 100, 0) / 100 if signal else 0.0,
            float(round(signal.solar_w_m2)) if signal else 0.0,
            auxiliary_kw,
            int(signal.round) if signal else 0,
        )
        self._entry = self._entry or entry_point(self._kernel, arguments)
        self._entry(*arguments)
        return rooms

    def _log_rooms(self, total_air_c: Floats, auxiliary_kw: Floats) -> None:
        if (plant := self.plant).mean_air_c is not None:
            plant.mean_air_c.extend((total_air_c / len(self.online)).tolist())
            plant.auxiliary_kw.extend(auxiliary_kw.tolist())

    def _tally(self, signal: Signal, sums: NDArray[np.int64]) -> CohortSum:
        homes, at = self._turnout, 0
        if homes < signal.quorum:
            return CohortSum(self.cohort, homes, None)
        for field in signal.fields:
            # All the shares together: a difference of Pólya draws whose shapes have added up.
            stop = -expm1(-1 / field.noise_scale())
            draw, shape = self._random.negative_binomial, homes / signal.quorum
            if field.slots == 1:
                # The same draws. numpy takes several times as long over arrays this short.
                sums[at] += draw(shape, stop) - draw(shape, stop)
            else:
                draws = draw(shape, stop, 2 * field.slots)
                sums[at : at + field.slots] += draws[::2] - draws[1::2]
            at += field.slots
        return CohortSum(self.cohort, homes, sums)


def set_back(thermostats: Rows, houses: Rows, by_c: Floats | float) -> None:
    """Give thermostats their houses' setpoints, moved to the side that saves energy."""
    enter_all_setpoints(thermostats, houses, np.full(len(houses), by_c, np.float64))


@lru_cache(maxsize=8)
def _table_of(fields: tuple[Field, ...]) -> NDArray[np.int64]:
    return np.array([(f.kind, f.slots, f.bound) for f in fields], np.int64).reshape(-1, 3)
