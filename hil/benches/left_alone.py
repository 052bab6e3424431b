"""The simulated bench with no signals, a day to a call.

It holds Python's lock for so little of its time that it runs on another core beside a steered run.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import NDArray

from aggregator.compiling import compiled
from aggregator.models.series import Floats
from device.control.rules import advance, decide
from device.control.stages import call_of
from hil.benches.compiled import Kernel, version_of
from hil.benches.heat_pump import drive_heat_pump
from hil.benches.simulated import SimulatedBench
from hil.plant.houses import read_sensor, step_house
from hil.plant.occupants import HOUSEHOLD, enter_setpoints, live
from hil.plant.rows import Rows
from shared.programs import PERIOD_S

Shift = Callable[[int, Rows], Floats | float]
"""How far a rival sets the thermostats back, from the Unix time and their settings. It may also
change their swings."""


def run_left_alone(
    bench: SimulatedBench, time_s: Floats, weather: Floats, shift: Shift | None = None
) -> Floats:
    """The fleet's power, its mean room and its resistance heat, at each of these steps. Then the
    power of each of the bench's feeders.

    Homes that have opted out, and occupants who are overriding, ignore the `shift`.
    """
    plant, thermostats = bench.plant, bench.thermostats
    edges = np.r_[0, np.flatnonzero(np.diff(time_s // PERIOD_S)) + 1, len(time_s)]
    starts_s = time_s[edges[:-1]].astype(int).tolist()
    households, clocks, draws = np.zeros(0, HOUSEHOLD), np.zeros((0, 3)), np.zeros((0, 0, 3))
    if plant.occupants:
        households = plant.occupants.households
        clocks, draws = plant.occupants.periods(starts_s, plant.zone)
    shifts_c = np.empty((len(starts_s) if shift else 0, 2, len(thermostats)))
    if shift:
        for period, start_s in enumerate(starts_s):
            shifts_c[period, 0] = shift(start_s, thermostats)
            shifts_c[period, 1] = thermostats["swing_c"]
    steps = np.ascontiguousarray(weather, np.float64), float(plant.step_s), edges
    parts = bench.feeders or [slice(None)]
    sums, read_kwh = np.zeros((len(parts), 3, len(time_s))), []
    for rows, part_sums in zip(parts, sums, strict=True):
        homes = thermostats[rows], plant.houses[rows], plant.noise_c
        people = households[rows], clocks, np.ascontiguousarray(draws[:, rows])
        read_kwh.append(np.empty((len(starts_s), len(homes[0]))))
        part_shifts_c = np.ascontiguousarray(shifts_c[..., rows])
        _kernel()(*homes, *steps, *people, part_shifts_c, part_sums, read_kwh[-1])
    for start_s, energy_kwh in zip(starts_s, np.hstack(read_kwh), strict=True):
        plant.read_meters(start_s, energy_kwh)
    whole = sums.sum(axis=0) / [[1], [len(thermostats)], [1]]
    return np.vstack([whole, sums[: len(bench.feeders), 0]])


@cache
def _kernel() -> Kernel:
    version = version_of()

    def run(
        thermostats: Rows,
        houses: Rows,
        noise_c: Floats,
        weather: Floats,
        step_s: float,
        edges: NDArray[np.int64],
        households: Rows,
        clocks: Floats,
        draws: Floats,
        shifts_c: Floats,
        sums: Floats,
        read_kwh: Floats,
    ) -> int:
        for period in range(len(edges) - 1):
            # The occupants may have acted already in a first period that had begun.
            due = period - (len(edges) - 1 - len(clocks))
            for home in range(len(houses)):
                t, house = thermostats[home], houses[home]
                read_kwh[period, home], obeys = house.energy_kwh, not t.opted_out
                if len(households) and due >= 0:
                    live(households[home], house, clocks[due], draws[due, home])
                    enter_setpoints(t, house, 0.0)
                if len(shifts_c):
                    obeys = obeys and not (len(households) and households[home].override_s)
                    enter_setpoints(t, house, shifts_c[period, 0, home] * obeys)
                    t.swing_c = shifts_c[period, 1, home]
                for step in range(edges[period], edges[period + 1]):
                    advance(t, read_sensor(house, noise_c), step_s)
                    decide(t)
                    if t.compressor_heats:
                        drive_heat_pump(t, step_s)
                    outdoor_c, solar_w_m2 = weather[step, 0], weather[step, 1]
                    sums[0, step] += step_house(house, call_of(t), outdoor_c, solar_w_m2, step_s)
                    sums[1, step] += house.air_c
                    sums[2, step] += house.auxiliary_kw
        return version

    stepper: Kernel = compiled(nogil=True, error_model="numpy")(run)
    return stepper
