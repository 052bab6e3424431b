"""A window of minutes from a synthetic house, the same on MicroPython as on CPython."""

from math import pi, sin

from device.control.state import Thermostat
from device.learning.learner import Learner, observe
from device.learning.state import WINDOW


def fill_window(learner: Learner, minutes: int = WINDOW) -> None:
    """Show the learner a cycling house through a morning, without any refit."""
    t = Thermostat()
    t.weather_age_s = 0.0
    air_c = mass_c = 24.0
    for minute in range(minutes + 1):
        observe(learner, t, round((air_c + 0.04 * sin(minute * minute % 101)) * 16) / 16, 60.0)
        t.running = int(air_c > (23.5 if t.running else 24.5))
        t.outdoor_c = 31 + 5 * sin(pi * (minute - 240) / 720)
        t.solar_w_m2 = max(0.0, 900 * sin(pi * minute / 780))
        gap_c, sun = mass_c - air_c, t.solar_w_m2 / 1000
        air_c += 0.16 * gap_c + 0.015 * (t.outdoor_c - air_c) + 0.06 * sun - 0.45 * t.running
        mass_c += 0.015 * sun - 0.04 * gap_c
