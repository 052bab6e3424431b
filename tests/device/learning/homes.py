"""Homes of the simulated plant under ordinary thermostats, each with a learner, all compiled."""

from functools import cache

import numpy as np
from numba import njit

from aggregator.models.populations import draw_homes
from device.control.state import Thermostat
from device.learning.learner import (
    Learner,
    lag_duty,
    lagged_duties,
    observe,
    state_c,
    step_c,
    trusted,
    work,
)
from hil.benches.compiled import register, rows_of
from hil.plant.houses import Plant, read_sensor, step_house


@cache
def _kernel():
    register(lag_duty, lagged_duties, observe, state_c, step_c, trusted, work)

    @njit
    def run(learners, thermostats, houses, noise_c, step_s, weather, sensing, errors_c, trust):
        for home in range(len(houses)):
            learner, t, house = learners[home], thermostats[home], houses[home]
            air_c = mass_c = last = lagged = np.nan
            for minute in range(len(weather)):
                t.outdoor_c, t.solar_w_m2 = weather[minute]
                if minute % 5 == 0:
                    air_c, mass_c = state_c(learner)
                    last, lagged = lagged_duties(learner)
                duty = 0.0
                for _ in range(60 // step_s):
                    step_house(house, t.running, t.outdoor_c, t.solar_w_m2, step_s)
                    duty += t.running * step_s / 60
                    reading_c = read_sensor(house, noise_c)
                    observe(learner, t, reading_c if sensing else np.nan, float(step_s))
                    while work(learner):
                        pass
                    above_c = (reading_c - house.setpoint_c) * t.mode
                    if house.since_switch_s >= 300 and abs(above_c) > t.swing_c:
                        t.running = t.mode if above_c > 0 else 0
                air_c, mass_c = step_c(learner, t, air_c, mass_c, duty, last, lagged)
                last, lagged = duty, lag_duty(lagged, duty)
                errors_c[home, minute // 5] = air_c - house.air_c
                trust[home, minute // 5] = trusted(learner)

    return run


class LearningHomes:
    def __init__(self, kind="two-node", count=8, step_s=10):
        self.homes = draw_homes(kind, count, seed=5)
        self.plant = Plant(self.homes, step_s, seed=5)
        self.learners = rows_of(Learner(), count)
        self.thermostats = rows_of(Thermostat(), count)
        self.thermostats["weather_age_s"] = 0
        self.hours = 0

    def run(self, hours, outdoor_c=31, sun_w_m2=900, sensing=True):
        """The error of a forecast every five minutes, and whether the learner is then trusted."""
        hour = (self.hours + np.arange(round(hours * 60)) / 60) % 24
        self.hours += hours
        outdoor = outdoor_c + 5 * np.sin((hour - 10) * np.pi / 12)
        weather = np.column_stack([outdoor, sun_w_m2 * np.sin((hour - 7) * np.pi / 12).clip(0)])
        errors_c = np.zeros((len(self.homes), len(hour) // 5))
        trust = np.zeros(errors_c.shape, bool)
        houses = self.plant.houses, self.plant.noise_c, self.plant.step_s
        _kernel()(self.learners, self.thermostats, *houses, weather, sensing, errors_c, trust)
        return errors_c, trust


def worst_rms(errors_c):
    return np.sqrt(np.mean(errors_c**2, axis=1)).max()
