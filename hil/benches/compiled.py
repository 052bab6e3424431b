"""The firmware's own decision functions, compiled as they are and run over arrays."""

import hashlib
import inspect
from collections.abc import Callable
from functools import cache
from importlib import import_module
from pathlib import Path
from types import ModuleType

import numpy as np
from numba import njit
from numba.extending import register_jitable
from numpy.typing import NDArray

from aggregator.series import Floats
from device.control import band, guard, room, rules
from device.control.rules import advance, decide, power_kw
from device.control.state import Thermostat
from hil.plant import houses as plant
from hil.plant.houses import read_sensor, step_house
from hil.plant.rows import Rows
from shared import band as offsets
from shared import clipping
from shared.clipping import clip_answer
from shared.programs import POWER
from shared.wire import MAX_SLOTS

_RULES = (band, guard, room, rules, offsets, clipping)
_TYPES = {float: "f8", int: "i8", bool: "?"}

THERMOSTAT = np.dtype(
    [(name, _TYPES[type(value)]) for name, value in vars(Thermostat()).items()], align=True
)

Kernel = Callable[..., None]


@cache
def _register(module: ModuleType) -> None:
    for function in vars(module).values():
        if inspect.isfunction(function) and function.__module__ == module.__name__:
            register_jitable(error_model="numpy", forceinline=True, _nrt=False)(function)


@cache
def kernel(program: str) -> Kernel:
    """The fleet's step function with this program's firmware in it."""
    firmware = import_module(f"device.programs.{program}")
    for module in (*_RULES, firmware):
        _register(module)
    follow, answer = firmware.follow, firmware.answer
    # numba's cache watches one file but keys on a closure's contents: this makes it watch all.
    sources = b"".join(
        Path(module.__file__ or "").read_bytes() for module in (*_RULES, firmware, plant)
    )
    version = int.from_bytes(hashlib.sha256(sources).digest()[:7])

    def run(
        thermostats: Rows,
        houses: Rows,
        noise_c: Floats,
        weather: Floats,
        step_s: float,
        valid_s: float,
        values: Floats,
        chances: Floats,
        fields: NDArray[np.int64],
        sums: NDArray[np.int64],
        fleet_kw: Floats,
    ) -> int:
        """Run a step for each row of `weather`. A signal, if `valid_s`, comes in the first."""
        out: Rows = np.zeros(MAX_SLOTS)
        for step in range(len(weather)):
            total_kw = 0.0
            for home in range(len(houses)):
                t, house = thermostats[home], houses[home]
                advance(t, read_sensor(house, noise_c), step_s)
                decide(t)
                if valid_s and step == 0:
                    t.signal_left_s = valid_s if len(values) else 0.0
                    if len(values):
                        follow(t, values, chances[home])
                    decide(t)
                    at = 0
                    for field in range(len(fields)):
                        kind, slots = fields[field, 0], fields[field, 1]
                        for slot in range(slots):
                            out[slot] = 0.0
                        if kind == POWER:
                            out[0] = power_kw(t)
                        else:
                            answer(t, kind, slots, out)
                        clip_answer(out, slots, fields[field, 2])  # type: ignore[arg-type]
                        for slot in range(slots):
                            sums[at + slot] += int(out[slot])
                        at += slots
                total_kw += step_house(house, t.running, weather[step, 0], weather[step, 1], step_s)
            fleet_kw[step] = total_kw
        return version

    compiled: Kernel = njit(cache=True, nogil=True, error_model="numpy")(run)
    return compiled
