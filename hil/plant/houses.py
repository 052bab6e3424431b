"""The true houses: their temperatures, their sensors, and a log of comfort and compressor wear."""

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from aggregator.compiling import compiled
from aggregator.models.homes import Homes
from aggregator.models.series import Floats
from aggregator.models.thermal import AIR, DUTY, MASS, ONE, OUTDOOR, SUN, discretise
from hil.plant.rows import Row, Rows

SENSOR_NOISE_C = 0.03
SENSOR_STEP_C = 1 / 16
"""A DS18B20's resolution."""
_NOISE_BITS = 12

_HOUSE = np.dtype(
    [
        ("air_c", "f8"),
        ("mass_c", "f8"),
        ("dynamics", "f8", (2, 6)),
        ("setpoint_c", "f8"),
        ("tolerance_c", "f8"),
        ("rated_kw", "f8"),
        ("noise_state", "u8"),
        ("noise_gain", "f8"),
        ("sensor_fault", "?"),
        ("faulty_reading_c", "f8"),
        ("welded", "?"),
        ("called", "i8"),
        ("running", "i8"),
        ("since_switch_s", "f8"),
        ("starts", "i8"),
        ("shortest_on_s", "f8"),
        ("shortest_off_s", "f8"),
        ("worst_excursion_c", "f8"),
    ],
    align=True,
)


class Plant:
    """A fleet's houses. A sensor's noise depends on the seed alone, so benches can be compared."""

    def __init__(self, homes: Homes, step_s: int, seed: int) -> None:
        random = np.random.default_rng([seed, 1])
        self.step_s = step_s
        self.noise_c = random.normal(0, SENSOR_NOISE_C, 1 << _NOISE_BITS)
        self.noise_c -= self.noise_c.mean()
        self.houses: Rows = np.zeros(len(homes), _HOUSE)
        self.houses["air_c"] = self.houses["mass_c"] = homes.start_c
        self.houses["dynamics"] = discretise(homes, step_s)
        self.houses["setpoint_c"] = homes.setpoint_c
        self.houses["tolerance_c"] = homes.tolerance_c
        self.houses["rated_kw"] = homes.rated_kw
        self.houses["noise_state"] = random.integers(1 << 63, size=len(homes))
        self.houses["noise_gain"] = 1
        # No switch has been seen, so the first period has no length.
        self.houses["since_switch_s"] = np.inf
        self.clear_log()

    def clear_log(self) -> None:
        self.houses["starts"] = self.houses["worst_excursion_c"] = 0
        self.houses["shortest_on_s"] = self.houses["shortest_off_s"] = np.inf

    def read_sensors(self) -> Floats:
        readings_c: Floats = _read_all(self.houses, self.noise_c)
        return readings_c

    def step(self, running: NDArray[np.int64], outdoor_c: float, solar_w_m2: float) -> float:
        """Hold the relays for one step, and return the fleet's power in kW."""
        return float(_step_all(self.houses, running, outdoor_c, solar_w_m2, self.step_s))


@register_jitable
def read_sensor(house: Row, noise_c: Floats) -> float:
    # Knuth's 64-bit linear congruential generator, of which only the top bits are used.
    state = house.noise_state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    house.noise_state = state
    if house.sensor_fault:
        return float(house.faulty_reading_c)
    seen_c = house.air_c + house.noise_gain * noise_c[state >> np.uint64(64 - _NOISE_BITS)]
    return float(np.floor(seen_c / SENSOR_STEP_C + 0.5) * SENSOR_STEP_C)


@register_jitable
def step_house(
    house: Row, running: int, outdoor_c: float, solar_w_m2: float, step_s: float
) -> float:
    """`running` is 1 for cooling, -1 for heating and 0 for off. Returns the power in kW."""
    house.called = running
    if house.welded:
        running = 1
    if running != house.running:
        if house.running:
            house.shortest_on_s = min(house.shortest_on_s, house.since_switch_s)
        else:
            house.shortest_off_s = min(house.shortest_off_s, house.since_switch_s)
        house.starts += running != 0
        house.running = running
        house.since_switch_s = 0.0
    house.since_switch_s += step_s

    house.air_c, house.mass_c = (
        _node_c(house, AIR, outdoor_c, solar_w_m2),
        _node_c(house, MASS, outdoor_c, solar_w_m2),
    )
    excursion_c = abs(house.air_c - house.setpoint_c) - house.tolerance_c
    house.worst_excursion_c = max(house.worst_excursion_c, excursion_c)
    return float(house.rated_kw * abs(running))


@register_jitable
def _node_c(house: Row, node: int, outdoor_c: float, solar_w_m2: float) -> float:
    weights = house.dynamics
    return float(
        weights[node, AIR] * house.air_c
        + weights[node, MASS] * house.mass_c
        + weights[node, OUTDOOR] * outdoor_c
        + weights[node, SUN] * solar_w_m2
        + weights[node, ONE]
        + weights[node, DUTY] * house.running
    )


@compiled()
def _read_all(houses: Rows, noise_c: Floats) -> Floats:
    return np.array([read_sensor(house, noise_c) for house in houses])


@compiled()
def _step_all(
    houses: Rows, running: NDArray[np.int64], outdoor_c: float, solar_w_m2: float, step_s: float
) -> float:
    power_kw = 0.0
    for home in range(len(houses)):
        power_kw += step_house(houses[home], running[home], outdoor_c, solar_w_m2, step_s)
    return power_kw
